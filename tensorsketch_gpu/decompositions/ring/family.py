"""The tensor ring as the ALS methods see it: each factor holds a core's flattened slices."""

import math
from collections.abc import Iterable, Sequence

from ...backends import Array, Backend
from ...backends.algebra import reciprocal, replaced, solve_normal
from ...backends.memory import require_memory
from ...data.base import Form, Searchable, TensorData
from ...objectives.objective import Objective
from ...objectives.penalties import Ridge
from ...sampling.designs import SubchainDesign
from ...sampling.rows import Factor
from ...solvers.als.stages import Search
from ...solvers.linear.range_finder import mixtures
from ...solvers.linear.subspace import Directions
from ...solvers.methods.factors import FactorFamily, FactorState
from ...solvers.methods.residual import ResidualProbe
from ...tensors.ring import RingForm, as_slices, closed_gram
from .gauge import left_orthogonal, right_orthogonal
from .search import Enrichment

# The length of the part that all columns of a start share, where the rest has about length 1.
_COMMON = 2.5


class RingFamily(FactorFamily):
    """Cores are kept orthogonal on the way to the one being solved for.

    That changes no entry of the model, and makes a train's design matrix orthonormal. A ridge
    penalty depends on how the cores are scaled, so with one they are only kept equal in norm.
    """

    design: SubchainDesign
    _bytes_per_squared_width = 64

    def __init__(
        self, shape: Sequence[int], ranks: Sequence[int], ridge: float, ops: Backend
    ) -> None:
        design = SubchainDesign(ops, ranks)
        super().__init__(ops, design, [a * b for a, b in design.shapes], range(len(ranks)))
        sizes = zip(shape, self.widths)
        needed = sum(w * (48 * size + self._bytes_per_squared_width * w) for size, w in sizes)
        require_memory(ops, needed, f"ranks {ranks} on shape {shape}", "lower the rank")
        self.objective = Objective.uniform(len(ranks), Ridge(ridge))
        self.ridge = ridge
        self._no_weights = ops.xp.empty(0)

    def _state(self, factors: Iterable[Factor]) -> FactorState:
        return FactorState(tuple(factors), self._no_weights)

    def _cores(self, state: FactorState) -> list[Array]:
        return [self.design.slices(factor.matrix, n) for n, factor in enumerate(state.factors)]

    def _factor(self, core: Array) -> Factor:
        return Factor.of(self.ops, self.ops.xp.ascontiguousarray(core).reshape(len(core), -1))

    def state_of(self, form: Form) -> FactorState:
        return self.state_from(RingForm(form.arrays).slices)

    def canonical(self, form: Form) -> FactorState:
        cores = RingForm(form.arrays).slices
        for mode in range(0 if self.ridge else len(cores) - 1):
            cores[mode : mode + 2] = left_orthogonal(self.ops, *cores[mode : mode + 2])
        return self.state_from(cores)

    def start_from(self, directions: Directions, mode: int, key: int) -> Array:
        """Mixtures about the leading direction, which ties every index of a bond to every other.

        Cores with no such common part settle on unrelated loops, if the data has a large mean.
        """
        flattened = directions._replace(energies=directions.energies**0.25)
        spread = mixtures(self.ops, flattened, self.widths[mode], key)
        return directions.vectors[:, :1] * _COMMON + spread

    def search(self, data: Searchable, squared_norm: float, key: int) -> Search[FactorState]:
        return Enrichment(ResidualProbe(data, squared_norm, key), self.form_of, self.state_from)

    def state_from(self, matrices: Sequence[Array]) -> FactorState:
        return self._state(map(self._factor, matrices))

    def form_of(self, state: FactorState) -> RingForm:
        return RingForm([core.transpose(1, 0, 2).copy() for core in self._cores(state)])

    def _balanced(self, state: FactorState) -> FactorState:
        xp, order = self.ops.xp, len(self.modes)
        norms = [xp.sqrt(xp.diag(factor.gram).sum()) for factor in state.factors]
        mean = math.prod(norm ** (1 / order) for norm in norms)
        scales = [xp.where(mean > 0, mean * reciprocal(self.ops, norm), 1.0) for norm in norms]
        factors = (
            Factor(factor.matrix * scale.astype(factor.matrix.dtype), factor.gram * scale**2)
            for factor, scale in zip(state.factors, scales)
        )
        return self._state(factors)

    def prepared(self, state: FactorState, mode: int) -> FactorState:
        if self.ridge:
            return self._balanced(state) if mode == 0 else state
        cores = self._cores(state)
        if mode == 0:
            return self.state_from(right_orthogonal(self.ops, cores))
        previous, core = left_orthogonal(self.ops, cores[mode - 1], cores[mode])
        factors = replaced(state.factors, mode - 1, self._factor(previous))
        # The core is about to be replaced, so its Gram matrix may stay out of date.
        moved = factors[mode]._replace(matrix=core.reshape(len(core), -1))
        return self._state(replaced(factors, mode, moved))

    def product(self, data: TensorData, state: FactorState, mode: int) -> Array:
        return data.ring_product(self._cores(state), mode)

    def solved(
        self, state: FactorState, mode: int, grams: list[Array], product: Array, step: float = 0.0
    ) -> FactorState:
        ops, (gram,), (z, a) = self.ops, grams, self.design.shapes[mode]
        solution = solve_normal(ops, gram, product, self.ridge)
        if step:
            slices = solution.reshape(-1, a, z)
            slices += step * (slices - self._cores(state)[mode].transpose(0, 2, 1))
            solution = slices.reshape(solution.shape)
        factor = self._factor(as_slices(solution, a, z))
        state = self._state(replaced(state.factors, mode, factor))
        if mode != self.modes[-1]:
            return state
        wide = solution.astype(gram.dtype, copy=False)
        return state._replace(explained=(2 * product - wide @ gram).reshape(-1) @ wide.reshape(-1))

    def squared_norm(self, state: FactorState) -> Array:
        return closed_gram(self.design.gram(dict(enumerate(state.factors))))

    def penalty(self, state: FactorState) -> float:
        if not self.ridge:
            return 0.0
        return self.ridge * float(sum(self.ops.xp.diag(f.gram).sum() for f in state.factors))
