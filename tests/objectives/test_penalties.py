"""Losses and penalties against dense oracles, and a new penalty by the manual's recipe."""

import numpy as np
import pytest
import scipy.special

import tensorsketch_gpu as tsg
from tensorsketch_gpu.data.masks import take_masked
from tensorsketch_gpu.objectives.objective import LOSSES
from tensorsketch_gpu.objectives.penalties import NonNegative, Penalty, Ridge
from tensorsketch_gpu.tensors.model import form_of
from tests.oracles import host


class L1(Penalty):
    has_value = depends_on_scale = True
    is_fused = False

    def value(self, ops, factor):
        return 0.5 * float(abs(factor).sum())

    def proximal(self, ops, factor, step):
        return ops.xp.copysign(ops.xp.maximum(abs(factor) - 0.25 * step, 0), factor)


@pytest.mark.parametrize("penalty", [Penalty(), Ridge(3.0), NonNegative(Ridge(3.0)), L1()])
def test_a_solve_finds_the_least_penalised_squares(ops, penalty):
    rng = np.random.default_rng(0)
    design, targets = rng.standard_normal((30, 3)), rng.standard_normal((30, 4))

    def objective(rows):
        return np.sum((design @ rows.T - targets) ** 2) + penalty.value(ops, ops.asarray(rows))

    equations = design.T @ design, targets.T @ design, np.zeros((4, 3))
    best = host(penalty.solve(ops, *map(ops.asarray, equations)))
    others = best + 1e-3 * rng.standard_normal((50, 4, 3))
    others = np.maximum(others, 0) if penalty.is_nonnegative else others
    assert objective(best) < min(map(objective, others))
    assert (best.min() >= 0) == penalty.is_nonnegative


def test_cp_takes_a_penalty_that_no_kernel_knows(backend):
    rng = np.random.default_rng(0)
    truth = tsg.CPTensor([9.0, 6.0], [np.eye(8, 2) + np.eye(8, 2, -2)] * 3)
    X = truth.to_dense() + 0.004 * rng.standard_normal(truth.shape)
    model = tsg.cp_als(X, 2, ridge=L1(), rng=0, backend=backend)
    assert tsg.factor_match_score(model, truth) > 0.98
    assert [np.count_nonzero(factor) for factor in model.factors] == [4, 4, 4]


@pytest.mark.parametrize(
    ("name", "each"),
    [("squared", lambda x, m: (x - m) ** 2), ("poisson", lambda *p: 2 * scipy.special.kl_div(*p))],
)
def test_a_loss_is_the_weighted_sum_of_its_formula(ops, name, each):
    rng = np.random.default_rng(0)
    model = tsg.CPTensor([2.0, 3.0], list(rng.random((3, 5, 2))))
    X, weights = rng.poisson(1, model.shape), rng.integers(3, size=model.shape)
    evidence = LOSSES[name].open(take_masked(X, None, weights), ops)
    expected = np.sum(weights * each(X, model.to_dense()))
    assert LOSSES[name].value(evidence, form_of(model, ops)) == pytest.approx(expected)
