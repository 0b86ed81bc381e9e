"""Masks and completion."""

import dask.array
import dask.dataframe
import numpy as np
import pandas
import pytest

import tensorsketch_gpu as tsg
from bench import generators
from tensorsketch_gpu.backends.algebra import packed_squares
from tensorsketch_gpu.backends.protocol import Step
from tensorsketch_gpu.data import computed
from tensorsketch_gpu.decompositions.cp import completion
from tensorsketch_gpu.distributed import PartitionedTensor
from tests.oracles import assert_close, host, low_rank, peak_bytes

X = low_rank((12, 11, 10), 2)
KNOWN = np.random.default_rng(0).random(X.shape) < 0.7
HOLED = np.where(KNOWN, X, np.nan)
DRIVERS = [tsg.cp_als, tsg.tucker_als, tsg.tensor_train_als, tsg.tensor_ring_als]


def stored(array, known):
    return tsg.SparseTensor(np.array(np.nonzero(known)), array[known], array.shape)


def hidden_error(model):
    return np.linalg.norm(host(model.at(np.nonzero(~KNOWN))) - X[~KNOWN]) / np.linalg.norm(
        X[~KNOWN]
    )


@pytest.mark.parametrize("count", [0, 2, 30])
def test_solve_rows_gives_the_least_norm(ops, dtype, count):
    rng = np.random.default_rng(0)
    designs, targets = rng.standard_normal((300, count, 4)), rng.standard_normal((300, count, 1))
    grams = packed_squares(ops, ops.asarray(designs.reshape(-1, 4))).reshape(300, count, 10)
    product = ops.asarray((designs * targets).sum(axis=1).astype(dtype))
    solution = host(ops.solve_rows(grams.sum(axis=1), product, product, Step()))
    assert solution.dtype == dtype
    assert solution == pytest.approx((np.linalg.pinv(designs) @ targets)[:, :, 0], abs=2e-4)


@pytest.mark.parametrize("driver", DRIVERS[:3])
def test_hidden_entries_are_recovered(backend, driver):
    model = driver(HOLED, 2, mask="finite", rng=0, backend=backend, max_iter=25)
    assert hidden_error(model) < 1e-3


@pytest.mark.parametrize("driver", DRIVERS)
def test_every_way_to_give_a_mask_agrees_and_never_reads_under_it(
    driver, dtype, tmp_path, monkeypatch
):
    monkeypatch.setattr(computed, "BLOCK_ENTRIES", 500)
    holed, options = HOLED.astype(dtype), {"rng": 0, "max_iter": 2, "method": "full"}
    expected = driver(holed, 2, mask="finite", **options)
    np.save(tmp_path / "X.npy", holed)
    for tensor, mask in [
        (np.nan_to_num(holed, nan=np.inf, posinf=np.inf), KNOWN.astype(float)),
        (np.ma.masked_array(np.nan_to_num(holed, nan=1e9), ~KNOWN), None),
        (np.load(tmp_path / "X.npy", mmap_mode="r"), "finite"),
        (dask.array.from_array(holed, 7), dask.array.from_array(KNOWN, 5)),
    ]:
        model = driver(tensor, 2, mask=mask, **options)
        assert_close(model.to_dense(), expected.to_dense(), dtype, slack=1e3)
        error = np.linalg.norm((model.to_dense() - X)[KNOWN]) / np.linalg.norm(X[KNOWN])
        assert [model.report.error, tsg.relative_error(model, tensor, mask=mask)] == pytest.approx(
            [error] * 2, rel=1e-3
        )


def test_a_mask_broadcasts_and_empty_slices_are_warned_of():
    with pytest.warns(UserWarning, match=r"2 slices of mode 2 .*first is 8"):
        model = tsg.cp_als(X, 2, mask=np.arange(10) < 8, rng=0)
    assert_close(model.to_dense()[:, :, :8], X[:, :, :8], slack=1e5)
    assert not model.factors[2][8:].any()


@pytest.mark.parametrize("cheap_rank", [0, 10])
def test_constraints_hold_under_a_mask(monkeypatch, cheap_rank):
    monkeypatch.setattr(completion, "_CHEAP_RANK", cheap_rank)
    truth = tsg.CPTensor(None, [np.random.default_rng(n).random((n, 2)) ** 2 for n in X.shape])
    data, options = truth.to_dense(), {"mask": KNOWN, "rng": 0}
    model = tsg.cp_als(data, 2, nonnegative=True, **options)
    assert min(factor.min() for factor in model.factors) >= 0
    assert tsg.factor_match_score(model, truth) > 0.999
    assert tsg.cp_als(data, 2, ridge=0.5, **options).norm() < 0.8 * model.norm()
    kept = tsg.cp_als(data, 2, init=truth, fixed_modes=[1], **options).factors[1]
    assert np.array_equal(kept, truth.factors[1])


def test_a_slice_with_one_observation_gets_the_least_row():
    known = KNOWN.copy()
    known[:, :, 9] = False
    known[3, 4, 9] = True
    model = tsg.cp_als(X, 2, mask=known, method="full", rng=0)
    (a, b, c), weights = model.factors, model.weights
    design = a[3] * b[4]
    assert c[9] * weights == pytest.approx(design * X[3, 4, 9] / (design @ design), rel=1e-4)


def test_stored_zeros_are_observations(backend):
    data = X * (np.arange(12) > 1)[:, None, None]
    model = tsg.cp_als(stored(data, KNOWN), 2, mask="stored", rng=0, backend=backend, max_iter=15)
    assert abs(host(model.to_dense()) - data).max() < 1e-3


def test_completion_from_one_entry_in_fifty():
    for seed in range(3):
        sample, truth = generators.sampled_low_rank((150, 125, 75), 5, 30_000, seed)
        model = tsg.cp_als(sample, 5, mask="stored", rng=seed)
        assert tsg.relative_error(model, truth.to_dense()) < 0.01


def test_completion_holds_no_more_than_the_entries_need():
    sample = generators.sampled_low_rank((3000, 3000, 3000), 1, 100_000, 0)[0]
    assert peak_bytes(lambda: tsg.cp_als(sample, 3, mask="stored", max_iter=2)) < 400 * sample.nnz


def test_a_memory_map_stays_out_of_core(tmp_path, monkeypatch):
    monkeypatch.setattr(computed, "BLOCK_ENTRIES", 2**15)
    big = low_rank((150, 150, 150), 2)
    big[::3, ::2, 1::5] = np.nan
    np.save(tmp_path / "X.npy", big)
    mapped = tsg.load(tmp_path / "X.npy")
    assert peak_bytes(lambda: tsg.tucker_als(mapped, 2, mask="finite", max_iter=1)) < big.nbytes / 4


@pytest.mark.parametrize("options", [{"mask": "stored"}, {"loss": "poisson"}])
def test_a_partitioned_tensor_gives_the_same(options):
    whole = stored(abs(X), KNOWN)
    frame = dask.dataframe.from_pandas(pandas.DataFrame(whole.coords.T).assign(x=whole.values), 3)
    parts = PartitionedTensor.from_frame(frame.rename(columns=str), list("012"), "x", shape=X.shape)
    models = [tsg.cp_als(tensor, 2, max_iter=3, rng=0, **options) for tensor in (parts, whole)]
    assert_close(models[0].to_dense(), models[1].to_dense(), slack=1e4)


@pytest.mark.parametrize("driver", DRIVERS[:3])
def test_projection_takes_a_mask(driver):
    model = driver(X, 2, rng=0)
    expected = model.project(X, 1)
    assert_close(model.project(HOLED, 1, mask="finite"), expected, slack=1e4)
    assert_close(model.project(X[:, 0] * KNOWN[:, 0], 1, mask=KNOWN[:, 0]), expected[:1], slack=1e4)


@pytest.mark.parametrize("kind", ["dense", "stored", "sparse"])
def test_holdout_finds_the_rank(kind):
    noisy = low_rank((14, 15, 16), 3, noise=0.3)
    tensor = noisy if kind == "dense" else stored(noisy, noisy != 0)
    mask = "stored" if kind == "stored" else None
    options = {"holdout": 0.2, "restarts": 1, "init": "auto", "rng": 0}
    sweep = tsg.rank_sweep(tensor, [1, 2, 3, 6], mask=mask, **options)
    assert sweep.best_rank == 3
    assert sweep.holdout_errors[3] > sweep.holdout_errors[2] > 1 - sweep.fits[2, 0]
    assert len(tsg.plot.rank_sweep(sweep).axes) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tsg.cp_als(HOLED, 2), "mask='finite'"),
        (lambda: tsg.cp_als(HOLED, 2, mask=np.ones(10)), "holds nan"),
        (lambda: tsg.cp_als(X, 2, mask=np.ones(11)), "does not broadcast"),
        (lambda: tsg.cp_als(X, 2, mask=KNOWN / 2), "weights"),
        (lambda: tsg.cp_als(X, 2, mask=False), "no entry is observed"),
        (lambda: tsg.cp_als(X, 2, mask="stored"), "is dense"),
        (lambda: tsg.cp_als(stored(X, KNOWN), 2, mask=KNOWN), "is sparse"),
        (lambda: tsg.cp_als(X, 2, mask=KNOWN, method="exact-leverage"), "cannot honour a mask"),
        (lambda: tsg.tucker_als(X, 2, mask=KNOWN, method="tensorsketch"), "cannot honour a mask"),
        (lambda: tsg.tucker_als(X, max_error=0.1, mask=KNOWN), "give a rank"),
        (lambda: tsg.tensor_ring_als(stored(X, KNOWN), 2, mask="stored"), "only cp_als"),
        (lambda: tsg.cp_als(X, 2, max_iter=1).at([[0], [0], [10]]), "outside mode 2"),
        (lambda: tsg.rank_sweep(X, [1], holdout=10), "share"),
    ],
)
def test_what_cannot_be_done_is_said(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_unused_option_is_warned_of(driver):
    with pytest.warns(UserWarning, match="'auto' does not use samples"):
        driver(X, 2, samples=100, max_iter=1)
    with pytest.warns(UserWarning, match="does not use sketch_size"):
        driver(X, 2, method="exact-leverage", samples=100, sketch_size=100, max_iter=1)
