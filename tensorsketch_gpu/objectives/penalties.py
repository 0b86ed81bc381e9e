"""What a model pays for the shape of one factor."""

from ..backends import Array, Backend
from ..backends.protocol import Step

# Of coordinate descent in each non-negative solve. They read no data, and more of them would gain
# less than another sweep.
DESCENT_SWEEPS = 8
_PROXIMAL_STEPS = 30  # of a solve that no fused operator can do


class Penalty:
    """This one costs nothing. The others override what they change."""

    has_value = False  # a constraint has none, as the factor always meets it
    is_nonnegative = False
    ridge = 0.0  # the multiple of the factor's squared norm that it holds
    is_fused = True  # those two say all, so the backend's fused solves can honour it
    # Whether it matters how a CP component's scale is shared among the modes. If so, each factor is
    # given an even share. If not, each is given all of it, and the modes' values are averaged.
    depends_on_scale = False

    def value(self, ops: Backend, factor: Array) -> float:
        """What it adds to the loss."""
        return self.ridge and self.ridge * ops.squared_norm(factor)

    def proximal(self, ops: Backend, factor: Array, step: Array | float) -> Array:
        """The A that minimises ``step * value(A) + ‖A - factor‖²``."""
        return factor / (1 + step * self.ridge) if self.ridge else factor

    def fused_step(self, beyond: float = 0.0) -> Step:
        """As the backend's fused solves take it."""
        return Step(self.ridge, beyond, DESCENT_SWEEPS * self.is_nonnegative)

    def solve(self, ops: Backend, gram: Array, product: Array, start: Array) -> Array:
        """Penalised least squares for ``A @ gram = product``, by ADMM from `start`."""
        xp = ops.xp
        coupling = xp.diag(gram).sum() / len(gram) + 1e-300
        inverse = ops.gram_power([gram + coupling * xp.eye(len(gram))], -1, 0.0)
        # With this dual variable, a start that is the solution stays where it is.
        factor, dual = start, (product - start @ gram) / coupling
        for _ in range(_PROXIMAL_STEPS):
            unpenalised = (product + coupling * (factor - dual)) @ inverse
            factor = self.proximal(ops, unpenalised + dual, 1 / coupling)
            dual = dual + unpenalised - factor
        return factor


class WeightRidge(Penalty):
    """`ridge` times the sum of a CP model's squared weights."""

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge
        self.has_value = ridge > 0


class Ridge(WeightRidge):
    """`ridge` times the squared norm of the factor."""

    depends_on_scale = True


class NonNegative(Penalty):
    """No entry is below zero. `rest` applies too, and must treat each entry by itself."""

    is_nonnegative = True

    def __init__(self, rest: Penalty | None = None) -> None:
        self.rest = rest or Penalty()
        self.has_value = self.rest.has_value
        self.ridge = self.rest.ridge
        self.is_fused = self.rest.is_fused
        self.depends_on_scale = self.rest.depends_on_scale

    def value(self, ops: Backend, factor: Array) -> float:
        return self.rest.value(ops, factor)

    def proximal(self, ops: Backend, factor: Array, step: Array | float) -> Array:
        return ops.xp.maximum(self.rest.proximal(ops, factor, step), 0)
