"""The equations for one part of a model under a mask, less the term that reads the data.

Each row of a factor has its own Gram matrix, from the entries observed in its slice. Those are
never formed. Their mean, times the row's share of the observations, preconditions an iteration that
applies them by a pass over the data.
"""

from abc import ABC, abstractmethod

from ...backends import Array, Backend
from ...backends.algebra import reciprocal, upper_triangle, whitener
from ...backends.conjugate_gradients import Map, conjugate_gradients, row_products
from ...objectives.penalties import NonNegative
from ...objectives.prior import Prior

# Passes over the data for each solve. More gain less than another sweep would.
_STEPS = 2
# A row with so few observations has directions that only the prior decides, and the preconditioner
# does not know which. That matters once it gives the prior less than _LEAST_PRIOR of a direction.
FEW_OBSERVATIONS, _LEAST_PRIOR = 9, 0.1


def scaled_whitener(ops: Backend, matrix: Array) -> Array:
    """`whitener`, with the rank decided whatever the scale of each row and column."""
    scales = reciprocal(ops, ops.xp.sqrt(abs(ops.xp.diag(matrix))))[:, None]
    return scales * whitener(ops, matrix * scales * scales.T)


class System(ABC):
    """The unknowns are float64, with a row for each independent system."""

    ops: Backend
    steps = _STEPS

    @abstractmethod
    def penalty(self, unknowns: Array) -> Array:
        """What shrinkage adds to the Gram matrices, times `unknowns`."""

    def pull(self, unknowns: Array) -> Array:
        """What shrinkage adds to the residual of the equations."""
        return -self.penalty(unknowns)

    @abstractmethod
    def precondition(self, residual: Array) -> Array: ...

    @abstractmethod
    def best_nonnegative(self, unknowns: Array, residual: Array) -> Array:
        """The solution that is not negative, were the preconditioner the true matrix."""

    def change(self, unknowns: Array, misfit: Array, times: Map, is_nonnegative: bool) -> Array:
        """Towards the solution. `misfit` is the data's part of the residual, and `times` applies
        its part of the matrices."""
        ops, residual = self.ops, misfit + self.pull(unknowns)

        def whole(direction: Array) -> Array:
            return times(direction) + self.penalty(direction)

        if not is_nonnegative:
            return conjugate_gradients(
                ops, whole, self.precondition, residual, self.steps, misfit.dtype
            )
        found = unknowns
        for _ in range(self.steps):  # each goes no further than a feasible point
            image = whole(direction := self.best_nonnegative(found, residual) - found)
            length = row_products(residual, direction) * reciprocal(
                ops, row_products(direction, image)
            )
            length = ops.xp.minimum(ops.xp.maximum(length, 0), 1)
            found, residual = found + length * direction, residual - length * image
        return found - unknowns


class RowSystem(System):
    """Row i's matrix is about ``weights[i] * gram + precision``.

    `gram` is the mean over the observations, of which `variance` is the part that is due to the
    other factors' posterior variance. The prior has that `precision`, relative to the noise, about
    `centre`. Any `ridge` is small, and is left out of the preconditioner.
    """

    def __init__(
        self,
        ops: Backend,
        weights: Array,
        gram: Array,
        variance: Array,
        precision: Array,
        centre: Array,
        ridge: Array | None = None,
    ) -> None:
        self.ridge = ridge
        self.prior = Prior(centre, precision, variance)
        self.ops, self._weights, self._gram, self._variance = ops, weights[:, None], gram, variance
        self.precision, self.centre = precision, centre
        root = scaled_whitener(ops, weights.sum() / len(weights) * gram + precision)
        # Both matrices are diagonal in this basis, so it inverts that of every row.
        self.basis = root @ ops.xp.linalg.eigh(root.T @ gram @ root)[1]
        of_data, self.of_prior = (
            abs((self.basis * (matrix @ self.basis)).sum(axis=0)) for matrix in (gram, precision)
        )
        self._scales = self.inverses = reciprocal(ops, self._weights * of_data + self.of_prior)

    def start_for(self, rows: Array, is_scarce: Array) -> Array:
        """Where it matters, rows with few observations are solved for anew, from the centre.

        With the prior as their preconditioner, that takes a step for each observation, and no step
        goes further from the centre than the solution lies.
        """
        xp, least_shares = self.ops.xp, (self.inverses * self.of_prior).min(axis=1)
        is_anew = (is_scarce & (least_shares < _LEAST_PRIOR))[:, None]
        if not self.ops.count_true(is_anew):
            return rows
        self.steps = min(len(self._gram), FEW_OBSERVATIONS)
        self._scales = xp.where(is_anew, reciprocal(self.ops, self.of_prior), self.inverses)
        return xp.where(is_anew, self.centre, rows)

    def _beside_the_prior(self, unknowns: Array) -> Array:
        product = self._weights * (unknowns @ self._variance)
        return product if self.ridge is None else product + unknowns @ self.ridge

    def penalty(self, unknowns: Array) -> Array:
        return self._beside_the_prior(unknowns) + unknowns @ self.precision

    def pull(self, unknowns: Array) -> Array:
        return (self.centre - unknowns) @ self.precision - self._beside_the_prior(unknowns)

    def precondition(self, residual: Array) -> Array:
        return (residual @ self.basis * self._scales) @ self.basis.T

    def best_nonnegative(self, unknowns: Array, residual: Array) -> Array:
        places = upper_triangle(self.ops, len(self._gram))
        grams = self._weights * self._gram[places] + self.precision[places]
        targets = residual + self._weights * (unknowns @ self._gram) + unknowns @ self.precision
        return self.ops.solve_rows(grams, targets, unknowns, NonNegative().fused_step())
