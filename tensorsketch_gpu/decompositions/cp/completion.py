"""CP of a tensor with missing entries, where each row of a factor has its own normal equations."""

from ...backends.algebra import packed_squares, replaced, upper_triangle
from ...backends.memory import require_memory
from ...backends.protocol import Step
from ...data.observed import Masked, Observed
from ...sampling.rows import Factor, PerFactor
from ...solvers.als.quality import Quality
from ...solvers.als.stages import Stage
from ...solvers.methods.factors import ExactALS, FactorState
from ...solvers.methods.filling import masked_search, observed_quality
from ...solvers.methods.starts import CompletionStarts
from ..job import AlsRoute, Attempts, Job
from .family import CPFamily

# A sweep by rows costs (rank + 1) / 2 plain ones. Filling in is cheaper, but crawls where most
# entries are missing.
_CHEAP_RANK, _SCARCE = 10, 0.35


class RowALS(ExactALS):
    """A row's Gram matrix sums products of the other factors' squares: it is an MTTKRP."""

    family: CPFamily

    def __init__(self, observed: Observed, family: CPFamily, is_auto: bool) -> None:
        super().__init__(observed.values, family, extrapolate=is_auto)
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
        beyond = self._extrapolation.step
        onward = Step(0.0, beyond, min(step.descents, 1))
        new = ops.cp_update([self._identity], solution, previous, state.weights, onward)
        return FactorState(replaced(state.factors, mode, Factor(new.matrix, new.gram)), new.weights)

    def measure(self, state: FactorState) -> Quality:
        residual = self._observed.squared_residual(self.family.form_of(state))
        return observed_quality(self._observed, residual, self.family.penalty(state))

    def sharpen(self) -> bool:
        return False


class ByRows(AlsRoute[FactorState]):
    def applies(self, job: Job[FactorState]) -> bool:
        return job.observed is not None and job.options.loss == "squared"

    def cost(self, job: Job[FactorState]) -> float:
        assert job.observed is not None
        least = min(counts[counts > 0].min() for counts in job.observed.counts)
        is_filled = job.observed.share >= _SCARCE and _CHEAP_RANK < job.family.widths[0] <= least
        return super().cost(job) * (2 if is_filled else 0.5)

    def follow(self, job: Job[FactorState]) -> Attempts[FactorState]:
        observed, family, is_auto, rank = (
            job.observed,
            job.family,
            job.options.is_auto,
            job.family.widths[0],
        )
        assert observed is not None
        assert isinstance(family, CPFamily)
        needed = 16 * rank**2 * sum(job.data.shape)
        require_memory(family.ops, needed, f"completion at rank {rank}", "lower the rank")
        if isinstance(observed, Masked) and observed.share < _SCARCE and observed.is_held:
            observed = observed.as_stored()
        if isinstance(observed, Masked):
            starts = job.starts_on(observed.filled_with_mean())
        else:
            starts = job.starts_on(observed.values, CompletionStarts)

        def stages(key: int) -> list[Stage[FactorState]]:
            search = masked_search(observed, family, key) if is_auto else None
            return [Stage(RowALS(observed, family, is_auto), search=search)]

        return job.attempts(stages, starts)
