import inspect

import numpy as np
import pytest
import tensorly.decomposition

import tensorsketch_gpu as tsg
from tensorsketch_gpu.compat import tensorly as ours
from tests.oracles import low_rank

X = low_rank((9, 10, 11), 2, noise=0.1)
ARGUMENTS = {
    "parafac": (2,),
    "randomised_parafac": (2, 300),
    "tucker": ([2, 2, 2],),
    "tensor_ring_als": (2,),
    "tensor_ring_als_sampled": (2, 300),
}
names = pytest.mark.parametrize("name", ours.__all__)


def parameters(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


@names
def test_signature_type_and_accuracy_are_tensorlys(name):
    mine, theirs = getattr(ours, name), getattr(tensorly.decomposition, name)
    assert list(parameters(mine).items()) == list(parameters(theirs).items())
    result, reference = (f(X, *ARGUMENTS[name], random_state=0) for f in (mine, theirs))
    assert type(result) is type(reference)
    assert np.linalg.norm(result.to_tensor() - X) < 1.05 * np.linalg.norm(reference.to_tensor() - X)


@names
def test_no_option_is_ignored(name):
    """Each either changes what happens, as the next test shows, or raises."""
    supported = {"n_iter_max", "tol", "random_state", "verbose", "callback", "return_errors"}
    supported |= {"normalize_factors", "tensor", "rank", "n_samples"}
    for option in set(parameters(getattr(ours, name))) - supported:
        value = (
            [0] if option.startswith("fixed") else "other" if option in ("init", "ls_solve") else 7
        )
        with pytest.raises((NotImplementedError, ValueError), match=option):
            getattr(ours, name)(X, *ARGUMENTS[name], **{option: value})


def test_supported_options(capsys):
    result, errors = ours.parafac(
        X, 2, 3, tol=0, return_errors=True, random_state=np.random.RandomState(0)
    )
    assert (len(errors), result.weights.tolist()) == (3, [1, 1])
    assert errors[-1] == pytest.approx(tsg.relative_error(result, X))
    assert np.allclose(
        np.linalg.norm(ours.parafac(X, 2, normalize_factors=True).factors[2], axis=0), 1
    )
    kept = ours.parafac(X, 2, init=result, fixed_modes=[2], verbose=True)
    assert np.array_equal(kept.factors[2], result.factors[2])
    assert "cp_als" in capsys.readouterr().err
    seen = []
    ours.tensor_ring_als(X, 2, callback=lambda ring, error: seen.append(type(ring)) or True)
    assert seen == [tensorly.tr_tensor.TRTensor]
    with pytest.warns(UserWarning, match="exceeds"):
        assert ours.tucker(X, [20, 2, 2]).core.shape == (9, 2, 2)
