"""The steps that settle a CP model under the squared loss: Gauss-Newton, and then a sweep.

The sweep corrects what the step's quadratic model got wrong, and lets entries leave their bounds.
"""

import functools
import math

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import gram
from ...backends.moving import moved
from ...solvers.als.quality import Quality
from ...solvers.als.stages import Method, StandIn
from ...solvers.methods.beliefs import Slices, in_float64
from ...solvers.methods.completion import Completion
from ...solvers.methods.factors import FactorState
from ...tensors.cp import CPForm
from ..job import Finisher, Job
from .family import CPFamily
from .gauss_newton import CG_STEPS, ModeTerms, Problem, Visit, stepped_factors
from .movement import movement
from .poisson import PoissonAPR, RowNewton

# The damping starts here. It is divided by the next after a gain, and multiplied by its square
# after a loss. From 1 on, a step is hardly more than a sweep, which needs no check.
_FIRST_DAMPING, _DAMPING_RATIO = 1e-3, 4


class GaussNewton(StandIn[FactorState]):
    """`solver` may be the host, for a model on which a GPU would spend its time launching."""

    def __init__(self, inner: Method[FactorState], family: CPFamily, solver: Backend) -> None:
        super().__init__(inner, "gauss-newton")
        self.is_estimating = inner.is_estimating
        self._family = family
        self._solver = solver
        self._damping = _FIRST_DAMPING
        self._score = -math.inf
        self._last: Visit | None = None
        self._is_corrected = False

    def _descent(self, form: CPForm, mode: int) -> Array:
        """Of the loss alone."""
        ops, weights = self._family.ops, in_float64(form.weights)
        if self.observed:
            misfit = self.observed.misfit(form, self._family.objective.loss.derivative)
            return misfit.mttkrp(form.factors, mode) * weights
        grams = [gram(ops, factor) for factor in form.factors]
        own = ops.matmul(in_float64(form.factors[mode]), form.design_gram(ops, grams, mode))
        return self.data.mttkrp(form.factors, mode) * weights - own

    def _terms(self, state: FactorState, form: CPForm, mode: int) -> ModeTerms:
        penalty, rows = self._family.objective.penalties[mode], in_float64(form.factors[mode])
        if isinstance(self.inner, Completion) and state.beliefs:
            system = self.inner.row_system(state.beliefs, rows, mode)
            pull, curvature = system.pull(rows), system.precision
            curvature = curvature if system.ridge is None else curvature + system.ridge
        else:
            ridges = penalty.ridge * self._family.scales(state, mode) ** 2
            pull, curvature = -rows * ridges, self._family.ops.xp.diag(ridges)
        return ModeTerms(self._descent(form, mode) + pull, curvature, penalty.is_nonnegative)

    def _problem(self, state: FactorState, form: CPForm) -> Problem:
        # Backwards, so that the first products use what the last sweep left in the tensor's cache.
        terms = {mode: self._terms(state, form, mode) for mode in self._family.modes[::-1]}
        weights, *factors = form.widened().arrays
        problem = Problem(weights, factors, [terms.get(mode) for mode in range(len(factors))])
        if self.observed is None:
            return problem
        slice_weights = self.observed.slice_weights
        shares = [Slices.of(weights).by_weight[:, None] for weights in slice_weights]
        return problem._replace(shares=shares, total_weight=float(slice_weights[0].sum()))

    def step(self, state: FactorState) -> FactorState:
        family = self._family
        beliefs = (
            state.beliefs if isinstance(self.inner, Completion) and self.inner.shrinks else None
        )
        form = CPForm(beliefs.form.arrays) if beliefs else family.form_of(state)
        problem = moved(self._solver, self._problem(state._replace(beliefs=beliefs), form))
        self._is_corrected = self._last is not None
        factors, self._last = stepped_factors(self._solver, problem, self._damping, self._last)
        factors = moved(family.ops, [factor.astype(form.weights.dtype) for factor in factors])
        form = CPForm([form.weights, *factors])
        trial = family.state_of(form)._replace(beliefs=beliefs and beliefs._replace(form=form))
        self.inner.forget()  # so that it does not extrapolate
        return self.inner.step(trial)

    def measure(self, state: FactorState) -> Quality:
        return self.inner.measure(state)

    def sharpen(self) -> bool:
        self._score = -math.inf
        return self.inner.sharpen()

    def continues(self, previous: Method[FactorState]) -> bool:
        return previous in (self, self.inner)

    def expand(self, state: FactorState) -> FactorState:
        return self.inner.expand(state)

    def learn(self, quality: Quality) -> bool:
        if quality.score < self._score - quality.rounding and self._damping < 1:
            # The correction is the first to be blamed.
            self._damping *= 1 if self._is_corrected else _DAMPING_RATIO**2
            self._last = None
            return True
        self._damping = max(self._damping / _DAMPING_RATIO, float(np.finfo(float).eps) ** 0.5)
        self._score = quality.score
        return False


def finisher(job: Job[FactorState], method: Method[FactorState]) -> Finisher[FactorState]:
    family, rank, sweep = job.family, job.family.widths[0], job.sweep_cost(method)
    assert isinstance(family, CPFamily)
    moves = functools.partial(movement, family.ops)
    if isinstance(method, PoissonAPR):
        return Finisher(RowNewton(method), moves, sweep * (2 + rank / 8))
    if not all(penalty.is_fused for penalty in family.objective.penalties):
        return Finisher(method, moves, sweep)
    solver = (job.host_family or family).ops
    # The gradient takes about half of a sweep's passes, and half of the iterations are usual.
    cost = 1.5 * sweep + job.costs.conjugate_gradients(method.data.shape, rank, CG_STEPS / 2)
    return Finisher(GaussNewton(method, family, solver), moves, cost)
