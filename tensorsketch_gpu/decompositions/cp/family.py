"""The CP model as the ALS methods see it: unit columns, with the scale in the weights."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import hadamard, normal_matrix, reciprocal, replaced
from ...backends.memory import require_memory
from ...data.base import Form, Searchable, TensorData
from ...objectives.objective import Objective
from ...objectives.prior import Prior
from ...sampling.designs import KhatriRaoDesign
from ...sampling.rows import Factor, unit_columns
from ...solvers.als.stages import Search
from ...solvers.linear.subspace import Directions
from ...solvers.methods.factors import FactorFamily, FactorState
from ...solvers.methods.residual import ResidualProbe
from ...solvers.methods.starts import Starts
from ...tensors.cp import CPForm
from .degeneracy import warn_if_degenerate
from .search import ComponentSwap, removal_costs

_TILT = 0.1  # the length of what is added to a start's unit vectors: enough to leave a saddle


def _matrices(state: FactorState) -> list[Array]:
    return [factor.matrix for factor in state.factors]


class CPFamily(FactorFamily):
    def __init__(
        self,
        ops: Backend,
        shape: Sequence[int],
        rank: int,
        objective: Objective,
        fixed: Collection[int],
        first_mode: int,
        given: CPForm | None,
    ) -> None:
        """`given` has the factors of the fixed modes, if there are any."""
        needed = 8 * rank * (5 * sum(shape) + (len(shape) + 6) * rank)
        require_memory(ops, needed, f"rank {rank} on shape {shape}", "lower the rank")
        turns = [(first_mode + step) % len(shape) for step in range(len(shape))]
        modes = [mode for mode in turns if mode not in fixed]
        super().__init__(ops, KhatriRaoDesign(ops), [rank] * len(shape), modes)
        self.objective = objective
        self._fixed = fixed
        self._given = given

    def fresh_factor(self, starts: Starts, mode: int, restart: int) -> Array:
        if self._given and mode in self._fixed:
            return self._given.factors[mode].astype(starts.data.dtype, copy=False)
        return super().fresh_factor(starts, mode, restart)

    def state_of(self, form: Form) -> FactorState:
        """Made feasible, with the weights' signs moved to a mode that is solved for."""
        weights, *matrices = form.arrays
        unbound = [mode for mode in self.modes if mode not in self.objective.nonnegative]
        signed = (unbound or self.modes)[0]
        matrices[signed] = matrices[signed] * self.ops.xp.where(weights < 0, -1, 1).astype(
            matrices[0].dtype
        )
        matrices = [
            abs(m) if n in self.objective.nonnegative else m for n, m in enumerate(matrices)
        ]
        factors, norms = zip(*(unit_columns(self.ops, matrix) for matrix in matrices))
        return FactorState(factors, abs(weights).astype(np.float64) * hadamard(norms))

    def start_from(self, directions: Directions, mode: int, key: int) -> Array:
        """Exact singular vectors can be a saddle, so they are tilted; any more are mixtures."""
        vectors, rank = directions.vectors, self.widths[0]
        mixer = normal_matrix(self.ops, key, (vectors.shape[1], rank), vectors.dtype)
        mixer[:, : len(mixer)] *= _TILT / math.sqrt(len(mixer))
        return self.ops.matmul(vectors, mixer + self.ops.xp.eye(*mixer.shape, dtype=mixer.dtype))

    def search(self, data: Searchable, squared_norm: float, key: int) -> Search[FactorState] | None:
        if self._fixed:  # their columns say what each component is
            return None
        probe = ResidualProbe(data, squared_norm, key, self.objective.nonnegative)
        return ComponentSwap(probe, self.form_of, self.state_of)

    def weakest(self, state: FactorState) -> float:
        grams = [self.ops.to_host(factor.gram) for factor in state.factors]
        return float(removal_costs(self.ops.to_host(state.weights), grams).min())

    def state_from(self, matrices: Sequence[Array]) -> FactorState:
        return self.state_of(CPForm([self.ops.xp.zeros(self.widths[0]), *matrices]))

    def result_of(self, state: FactorState, is_final: bool) -> CPForm:
        form = self._tidied(state)
        if is_final:
            warn_if_degenerate(self.ops, form)
        return form

    def priors_of(self, state: FactorState, result: Form) -> Sequence[Prior | None]:
        if not state.pseudocount:
            return super().priors_of(state, result)
        factors = map(self.ops.to_host, result.arrays[1:])
        means = (factor.mean(axis=0, dtype=np.float64) for factor in factors)
        return [Prior(mean, pseudocount=state.pseudocount) for mean in means]

    def changes_of_basis(
        self, state: FactorState, old: Form, new: Form, mode: int
    ) -> tuple[Array, Array]:
        """Columns are only scaled and sorted. A solve could not tell faded components apart."""
        ops, xp, rank = self.ops, self.ops.xp, self.widths[0]
        order = xp.arange(rank) if self._given else xp.argsort(-state.weights, kind="stable")
        before, after = old.rows(mode).take(order, axis=1), new.rows(mode)
        inner, squares = (xp.einsum("ir,ir->r", before, other) for other in (after, before))
        scales = inner * reciprocal(ops, squares, 1e-150)
        sorter = xp.eye(rank).take(order, axis=1)
        return sorter * scales, (sorter * scales * reciprocal(ops, scales * scales)).T

    def _tidied(self, state: FactorState) -> CPForm:
        """Fixed factors come back as given, so with those nothing is reordered."""
        ops, form = self.ops, self.form_of(state)
        if (given := self._given) is None:
            return form.normalised(ops, turn=not self.objective.nonnegative)
        weights, factors = state.weights, list(form.factors)
        for mode in self._fixed:
            factors[mode] = given.factors[mode].copy()
            weights = weights * reciprocal(ops, unit_columns(ops, factors[mode])[1])
        return CPForm([weights.astype(form.weights.dtype), *factors])

    def form_of(self, state: FactorState) -> CPForm:
        return CPForm([state.weights.astype(state.factors[0].matrix.dtype), *_matrices(state)])

    def product(self, data: TensorData, state: FactorState, mode: int) -> Array:
        return data.mttkrp(_matrices(state), mode)

    def scales(self, state: FactorState, mode: int) -> Array:
        """What multiplies the unit columns of a mode, to give the factor that its penalty sees."""
        is_shared = self.objective.penalties[mode].depends_on_scale
        return state.weights ** (1 / len(self.widths)) if is_shared else state.weights

    def _unfused_solution(
        self, state: FactorState, mode: int, gram: Array, product: Array
    ) -> Array:
        """The factor times the weights. The other modes hold what is not this one's share."""
        ops, penalty, scales = self.ops, self.objective.penalties[mode], self.scales(state, mode)
        rest = ops.xp.where(state.weights > 0, state.weights * reciprocal(ops, scales), 1)
        start = state.factors[mode].matrix * scales
        solution = penalty.solve(ops, gram * rest * rest[:, None], product * rest, start)
        return (solution * rest).astype(product.dtype)

    def solved(
        self, state: FactorState, mode: int, grams: list[Array], product: Array, step: float = 0.0
    ) -> FactorState:
        xp, penalty = self.ops.xp, self.objective.penalties[mode]
        if not penalty.is_fused:
            solution = self._unfused_solution(state, mode, hadamard(grams), product)
            factor, weights = unit_columns(self.ops, solution)
            return FactorState(replaced(state.factors, mode, factor), weights)
        how = penalty.fused_step(step)
        if penalty.depends_on_scale:
            rest = xp.where(state.weights > 0, state.weights, 1) ** (2 - 2 / len(self.widths))
            grams = [hadamard(grams) + xp.diag(how.ridge / rest)]
            how = how._replace(ridge=0)
        new = self.ops.cp_update(grams, product, state.factors[mode].matrix, state.weights, how)
        factors = replaced(state.factors, mode, Factor(new.matrix, new.gram))
        return FactorState(
            factors, new.weights, None if penalty.depends_on_scale else new.explained
        )

    def squared_norm(self, state: FactorState) -> Array:
        return state.weights @ hadamard(factor.gram for factor in state.factors) @ state.weights

    def penalty(self, state: FactorState) -> float:
        total = 0.0
        for mode, penalty in enumerate(self.objective.penalties):
            if penalty.has_value:
                value = penalty.value(
                    self.ops, state.factors[mode].matrix * self.scales(state, mode)
                )
                total += value if penalty.depends_on_scale else value / len(self.widths)
        return total
