"""CP of counts by maximum likelihood, in time that follows the nonzeros."""

from typing import Any

from ...backends.algebra import reciprocal, replaced
from ...backends.keys import derive
from ...data.base import TensorData
from ...data.observed import Observed
from ...sampling.rows import unit_columns
from ...solvers.extrapolation import Extrapolation
from ...solvers.factor_methods import ExactALS
from ...solvers.family import FactorState
from ...solvers.method import Attempt, Method, Stage
from ...solvers.quality import Quality
from ...tensors.projection import exposure
from ..options import Options
from ..plan import Planner
from .family import CPFamily
from .split_merge import SplitMerge

_START_SWEEPS = 8
# A multiplicative update cannot leave zero. These are shares of a column's mean.
_START_FLOOR, _FLOOR = 0.05, 1e-7


class PoissonAPR(Method[FactorState]):
    """Chi and Kolda's multiplicative update, once for each mode; `auto` raises it to a power."""

    name = "apr"

    def __init__(
        self, data: TensorData, observed: Observed | None, family: CPFamily, is_auto: bool
    ) -> None:
        self.data, self._observed, self._family, self.modes = data, observed, family, family.modes
        self._extrapolation = Extrapolation() if is_auto else None
        ones = [data.ops.xp.ones((size, 1), data.dtype) for size in data.shape]
        self._total = float(data.mttkrp(ones, 0).sum())

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
        data, ops, form = self.data, self.data.ops, self._family.form_of(state)
        factors = form.factors
        ratios = data.misfit_mttkrp(form, "poisson", factors, mode)
        ratios *= reciprocal(ops, exposure(factors, self._observed, mode))
        if self._extrapolation and self._extrapolation.step:
            ratios *= ops.xp.minimum(ratios, 2) ** self._extrapolation.step
        solution = factors[mode] * form.weights * ratios
        floor = solution.sum(axis=0) * (_FLOOR / len(solution))
        factor, weights = unit_columns(ops, ops.xp.maximum(solution, floor * (ratios > 0)))
        return FactorState(replaced(state.factors, mode, factor), weights)

    def measure(self, state: FactorState) -> Quality:
        data, observed, form = self.data, self._observed, self._family.form_of(state)
        shortfall, inner = data.poisson_sums(form)
        mass = (exposure(form.factors, observed, 0) * form.factors[0]).sum(axis=0) @ state.weights
        deviance = max(2 * float(shortfall + mass), 0.0)
        if observed:
            residual = observed.squared_residual(form)
        else:
            residual = data.squared_norm + float(self._family.squared_norm(state) - 2 * inner)
        score = 1 - deviance / (deviance + 2 * self._total) if deviance else 1.0
        return Quality(Quality.of(residual, data.squared_norm).fit, score, deviance=deviance)

    def learn(self, quality: Quality) -> bool:
        return self._extrapolation is not None and self._extrapolation.learn(quality)

    def forget(self) -> None:
        self._extrapolation = self._extrapolation and Extrapolation()


class PoissonPlanner(Planner):
    """Starts from a few non-negative least-squares sweeps, which part the components cheaply."""

    _family: CPFamily

    def __init__(
        self,
        data: TensorData,
        observed: Observed | None,
        family: CPFamily,
        options: Options,
        init: Any,
    ) -> None:
        super().__init__(data, family, options, init)
        self._observed = observed

    def _positive(self, state: FactorState, share: float) -> FactorState:
        ops, factors, weights = self._data.ops, list(state.factors), state.weights
        for mode in self._family.modes:
            matrix = factors[mode].matrix
            factors[mode] = unit_columns(ops, matrix + share * matrix.sum(axis=0) / len(matrix))[0]
        return FactorState(tuple(factors), ops.xp.maximum(weights, share * weights.max() + 1e-20))

    def _attempt(self, restart: int) -> Attempt:
        data, family = self._data, self._family
        is_auto = self._options.method == "auto"
        method, search = PoissonAPR(data, self._observed, family, is_auto), None
        if is_auto and len(family.modes) == len(data.shape) and family.widths[0] > 1:
            search = SplitMerge(data.ops, method, derive(self._key, restart, "search"))
        stages = [Stage(method, search=search)]
        if self._given and restart == 0:
            return Attempt(stages, self._positive(self._given, _FLOOR), start_competes=True)
        state, squares = self._fresh_start(data, restart), ExactALS(data, family)
        for mode in [*family.modes] * (1 if self._starts.is_random else _START_SWEEPS):
            state = squares.update(state, mode, 0)
        return Attempt(stages, self._positive(state, _START_FLOOR))
