"""What must hold of every fitted model, whatever was planted. Each audit yields what does not."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

import tensorsketch_gpu as tsg

from .judges import wide

# One more step may gain this much fit, which is ten times the default `tol`.
LITTLE = 1e-3


class Run(NamedTuple):
    """A call and its result. `weights` are those of a dense `X`'s entries, and 0 in its gaps."""

    model: Any
    X: Any
    weights: Any
    options: dict[str, Any]
    again: Callable[..., Any] | None  # the same call, with other options
    allowed_gain: float = LITTLE


def parts(model):
    if isinstance(model, tsg.TensorRing):
        return list(map(wide, model.cores))
    return [wide(model[0]), *map(wide, model.factors)]


def _in_float64(model):
    arrays = parts(model)
    if isinstance(model, tsg.TensorRing):
        return tsg.TensorRing(arrays)
    return type(model)(arrays[0], arrays[1:])


class Sums(NamedTuple):
    """Weighted sums over the entries X and the model's entries M."""

    data: float  # X²
    residual: float  # (X − M)²
    overlap: float  # (X − M) M, which is 0 if least squares chose the model's scale

    @classmethod
    def of(cls, run, model):
        model = _in_float64(model)
        if isinstance(run.X, tsg.SparseTensor):
            values, squares = wide(run.X.values), model.norm() ** 2
            data, inner = values @ values, values @ model.at(run.X.coords)
            return cls(data, max(data - 2 * inner + squares, 0), inner - squares)
        X, M = wide(run.X), model.to_dense()
        return cls(*(np.sum(run.weights * terms) for terms in (X * X, (X - M) ** 2, (X - M) * M)))


def _deviance(run, model):
    model = _in_float64(model)
    if not isinstance(run.X, tsg.SparseTensor):
        rates = np.maximum(model.to_dense(), 1e-30)
        return 2 * np.sum(run.weights * scipy.special.kl_div(run.X, rates))
    rates = np.maximum(model.at(run.X.coords), 1e-30)
    mass = model.weights @ np.prod([factor.sum(axis=0) for factor in model.factors], axis=0)
    return 2 * (scipy.special.kl_div(wide(run.X.values), rates).sum() + mass - rates.sum())


def _penalised_squares(model):
    """The sums of squares that a ridge multiplies: of CP's weights, or of each core."""
    arrays = parts(model)
    return [np.sum(a * a) for a in (arrays[:1] if isinstance(model, tsg.CPTensor) else arrays)]


def _loss(run, model):
    """The objective, on the scale that `tol` applies to."""
    if run.options.get("loss") == "poisson":
        counts = run.X.values if isinstance(run.X, tsg.SparseTensor) else run.weights * run.X
        return _deviance(run, model) / (2 * wide(counts).sum())
    sums = Sums.of(run, model)
    penalty = run.options.get("ridge", 0) * sum(_penalised_squares(model))
    return math.sqrt((sums.residual + penalty) / sums.data)


def true_report(run):
    """The model's entries give the error and the deviance that it reports."""
    report, sums = run.model.report, Sums.of(run, run.model)
    error = math.sqrt(sums.residual / sums.data)
    is_sketched = run.again is None
    rounding = 1e-3 if is_sketched else 2e-6
    if not abs(report.error - error) <= (0.5 if is_sketched else 0.01) * error + rounding:
        yield f"the error is {error:.4g}, but the report says {report.error:.4g}"
    is_poisson = run.options.get("loss") == "poisson"
    if is_poisson and not math.isclose(report.deviance, _deviance(run, run.model), rel_tol=1e-4):
        yield f"the deviance is not the {report.deviance:.6g} that is reported"


def constraints(run):
    """Nothing is negative that must not be. Otherwise a Tucker model's bases are orthonormal."""
    arrays = parts(run.model)
    if run.options.get("nonnegative") or run.options.get("loss") == "poisson":
        if (least := min(array.min() for array in arrays)) < 0:
            yield f"the model holds {least:.2g}"
    elif isinstance(run.model, tsg.TuckerTensor):
        off = max(abs(f.T @ f - np.eye(f.shape[1])).max() for f in arrays[1:])
        if not off < 1e-4:
            yield f"the factors are {off:.1e} from orthonormal"


def penalty_shows(run):
    """At the best scale, the pull of the residual just balances that of the ridge."""
    if ridge := run.options.get("ridge"):
        balance = Sums.of(run, run.model).overlap / ridge / np.mean(_penalised_squares(run.model))
        if not 0.7 < balance < 1.4:
            yield f"the model is shrunk {balance:.2f} times as much as the ridge asks"


def little_left_to_gain(run):
    """From one more exact sweep. Under a mask, that is a sweep of the default, which shrinks."""
    if run.again is None:
        return
    method = run.options.get("method", "auto") if "mask" in run.options else "full"
    further = run.again(init=run.model, method=method, max_iter=1)
    if not (gain := _loss(run, run.model) - _loss(run, further)) <= run.allowed_gain:
        yield f"one more sweep gains {gain:.2g}"


def stays_if_settled(run):
    """A CP model that is said to have settled stays where it is. An exact one has nowhere to go,
    and under a mask a new run would begin its priors anew."""
    model = run.model
    is_judged = isinstance(model, tsg.CPTensor) and "mask" not in run.options
    if is_judged and model.report.settled and model.report.error > 1e-4:
        further = run.again(init=model, tol=1e-8, max_iter=15)
        if not (match := tsg.factor_match_score(model, further)) >= 0.99:
            yield f"it is said to have settled, but more steps leave a match of {match:.3f}"


def audit(run):
    for check in true_report, constraints, penalty_shows, little_left_to_gain, stays_if_settled:
        yield from check(run)
