"""CP of a tensor with missing entries, where each row of a factor has its own normal equations."""

from typing import Any

from ...backends.algebra import packed_squares, replaced, upper_triangle
from ...backends.keys import derive
from ...backends.memory import require_memory
from ...backends.protocol import Step
from ...data.observed import Masked, Observed
from ...intake.labels import Labelling
from ...sampling.rows import Factor, PerFactor
from ...solvers.factor_methods import ExactALS
from ...solvers.family import FactorState
from ...solvers.linear.range_finder import hollow_directions
from ...solvers.method import Stage
from ...solvers.missing import least_slice_count, observed_quality
from ...solvers.quality import Quality
from ...solvers.starts import Starts
from ..options import Options
from ..plan import ImputingPlanner, Planner, search_observed
from .family import CPFamily

# A sweep by rows costs (rank + 1) / 2 plain ones. Filling in is cheaper, but crawls where most
# entries are missing.
_CHEAP_RANK, _SCARCE = 10, 0.35


class RowALS(ExactALS):
    """A row's Gram matrix sums products of the other factors' squares: it is an MTTKRP."""

    family: CPFamily

    def __init__(self, observed: Observed, start_on: Any, family: CPFamily, is_auto: bool) -> None:
        super().__init__(start_on, family, extrapolate=is_auto)
        ops, rank = self.ops, family.widths[0]
        self._observed, self._identity, places = (
            observed,
            ops.xp.eye(rank),
            upper_triangle(ops, rank),
        )
        self._squares = PerFactor(lambda factor: packed_squares(ops, factor.matrix, places))

    def update(self, state: FactorState, mode: int, sweep: int) -> FactorState:
        ops, previous, step = self.ops, state.factors[mode].matrix, self.family.step(mode)
        grams = self._observed.pattern_mttkrp(self._squares(dict(enumerate(state.factors))), mode)
        product = self.family.product(self._observed.values, state, mode)
        start = previous * state.weights.astype(previous.dtype) if step.descents else previous
        solution = ops.solve_rows(grams, product, start, step)
        beyond = self._extrapolation.step if self._extrapolation else 0.0
        onward = Step(0.0, beyond, min(step.descents, 1))
        new = ops.cp_update([self._identity], solution, previous, state.weights, onward)
        return FactorState(replaced(state.factors, mode, Factor(new.matrix, new.gram)), new.weights)

    def measure(self, state: FactorState) -> Quality:
        residual = self._observed.squared_residual(self.family.form_of(state))
        return observed_quality(self._observed, residual, self.family.penalty(state))

    def sharpen(self) -> bool:
        return False


class RowPlanner(Planner):
    _family: CPFamily

    def __init__(self, observed: Observed, family: CPFamily, options: Options, init: Any) -> None:
        data, rank = observed.values, family.widths[0]
        needed = 16 * rank**2 * sum(data.shape)
        require_memory(data.ops, needed, f"completion at rank {rank}", "lower the rank")
        start_on = observed.filled_with_mean() if isinstance(observed, Masked) else data
        super().__init__(start_on, family, options, init)
        self._observed = observed
        if data.is_sparse:
            self._starts = Starts(derive(self._key, "start"), init, hollow_directions)

    def _stages(self, is_fresh: bool, key: int) -> list[Stage]:
        is_auto = self._options.method == "auto"
        search = search_observed(self._observed, self._family, key) if is_auto else None
        return [Stage(RowALS(self._observed, self._data, self._family, is_auto), search=search)]


def completion_planner(
    observed: Observed, labelling: Labelling, family: CPFamily, options: Options, init: Any
) -> Planner:
    rank, least = family.widths[0], least_slice_count(observed, labelling)
    if isinstance(observed, Masked):
        if observed.share < _SCARCE and observed.is_held:
            observed = observed.as_stored()
        elif observed.share >= _SCARCE and _CHEAP_RANK < rank <= least:
            return ImputingPlanner(observed, family, options, init)
    return RowPlanner(observed, family, options, init)
