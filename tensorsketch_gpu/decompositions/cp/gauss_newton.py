"""A damped Gauss-Newton step on all the factors of a CP model at once.

After Tomasi and Bro (2006), Sorber et al. (2013) and Singh et al. (2021). The matrix of its
equations is never formed: conjugate gradients apply it through the factors' Gram matrices, and read
no data. Under a mask that matrix is approximate, as each entry's weight is taken to be the product
of its slices' shares. The gradient is exact, and so the limit is too.

Where much is left unexplained, that matrix overstates the curvature along a valley, and steps
creep. So it is corrected by how the gradient changed in the last step, as in L-BFGS.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends import Array, Backend
from ...backends.algebra import hadamard, lengths, reciprocal
from ...backends.conjugate_gradients import conjugate_gradients
from ...solvers.methods.systems import scaled_whitener

# Conjugate gradients stop after so many steps, or when the residual has fallen by this factor.
CG_STEPS, _CG_TOLERANCE = 25, 1e-2
_LONGEST = 3  # the most that a step may go on along the last one, in lengths of that


class ModeTerms(NamedTuple):
    """What the step needs to know of a mode that is solved for. The arrays are float64."""

    descent: Array  # half the objective's gradient by the factor, negated
    curvature: Array  # what a penalty or prior adds to each row's Gram matrix
    is_nonnegative: bool


class Problem(NamedTuple):
    weights: Array  # which stay as they are
    factors: Sequence[Array]
    terms: Sequence[ModeTerms | None]  # None for a fixed mode
    shares: Sequence[Array] | None = None  # of each slice in the total weight, as columns
    total_weight: float = 1.0


class Visit(NamedTuple):
    """A point and the descent there, each as one vector of all the unknowns."""

    point: Array
    descent: Array


class _Equations:
    """The unknowns are the changes of the free factors, one below another."""

    def __init__(self, ops: Backend, problem: Problem, damping: float) -> None:
        xp, factors = ops.xp, problem.factors
        self._ops = ops
        self._shares = problem.shares
        self._terms = {n: terms for n, terms in enumerate(problem.terms) if terms}
        ends = itertools.accumulate(len(factors[n]) for n in self._terms)
        self.spans = {n: slice(end - len(factors[n]), end) for n, end in zip(self._terms, ends)}
        self._weighted = [self._weighed(factor, n) for n, factor in enumerate(factors)]
        grams = [ops.matmul(weighted.T, f) for weighted, f in zip(self._weighted, factors)]
        scale = problem.total_weight * problem.weights[:, None] * problem.weights

        def product_without(*modes: int) -> Array:
            return hadamard([scale, *(gram for n, gram in enumerate(grams) if n not in modes)])

        self._couplings = xp.stack(
            [xp.stack([product_without(n, m) * (n != m) for m in self.spans]) for n in self.spans]
        )
        identity = xp.eye(len(scale))
        self._blocks = {n: product_without(n) * (1 + damping * identity) for n in self.spans}
        self._inverses = {n: self._inverse(n, len(factors[n])) for n in self.spans}
        self.is_free = self._free_entries(factors)

    def _weighed(self, rows: Array, mode: int) -> Array:
        return rows if self._shares is None else rows * self._shares[mode]

    def _inverse(self, mode: int, size: int) -> Array:
        """Of the block of a row of average weight."""
        share = 1 if self._shares is None else 1 / size
        root = scaled_whitener(self._ops, share * self._blocks[mode] + self._terms[mode].curvature)
        return root @ root.T

    def _free_entries(self, factors: Sequence[Array]) -> Array | None:
        """All but the active set: the entries at their bound, which the gradient holds there."""
        if not any(terms.is_nonnegative for terms in self._terms.values()):
            return None
        flags = [
            (factors[n] > 0) | (terms.descent > 0) | (not terms.is_nonnegative)
            for n, terms in self._terms.items()
        ]
        return self._ops.xp.concatenate(flags).astype(np.float64)

    def joined(self, parts: Sequence[Array]) -> Array:
        """As the one row that `conjugate_gradients` works on."""
        whole = self._ops.xp.concatenate(parts)
        return (whole if self.is_free is None else whole * self.is_free).reshape(1, -1)

    def parted(self, row: Array) -> dict[int, Array]:
        whole = row.reshape(-1, self._couplings.shape[-1])
        return {mode: whole[span] for mode, span in self.spans.items()}

    def times(self, row: Array) -> Array:
        xp, changes = self._ops.xp, self.parted(row)
        overlaps = xp.stack([change.T @ self._weighted[n] for n, change in changes.items()])
        mixers = (self._couplings * overlaps).sum(axis=1)
        images = []
        for (mode, change), mixer in zip(changes.items(), mixers):
            image = self._weighted[mode] @ mixer
            if self._shares is None:
                image += change @ (self._blocks[mode] + self._terms[mode].curvature)
            else:
                image += self._weighed(change @ self._blocks[mode], mode)
                image += change @ self._terms[mode].curvature
            images.append(image)
        return self.joined(images)

    def precondition(self, row: Array) -> Array:
        return self.joined([part @ self._inverses[n] for n, part in self.parted(row).items()])


def _with_even_scales(ops: Backend, problem: Problem) -> tuple[Problem, Array]:
    """The free factors share the weights, which makes points of different steps comparable."""
    weights, free = problem.weights, sum(terms is not None for terms in problem.terms)
    scales = ops.xp.where(weights > 0, weights, 1) ** (1 / free)
    factors = [f * scales if terms else f for f, terms in zip(problem.factors, problem.terms)]
    terms = [
        t
        and t._replace(descent=t.descent / scales, curvature=t.curvature / scales / scales[:, None])
        for t in problem.terms
    ]
    return problem._replace(weights=weights / scales**free, factors=factors, terms=terms), scales


def _corrected_step(ops: Backend, equations: _Equations, here: Visit, last: Visit | None) -> Array:
    """One BFGS update, around a solve with the Gauss-Newton matrix."""
    is_free = 1 if equations.is_free is None else equations.is_free.reshape(-1)

    def solved(descent: Array) -> Array:
        maps = equations.times, equations.precondition
        return conjugate_gradients(ops, *maps, descent[None], CG_STEPS, np.float64, _CG_TOLERANCE)[
            0
        ]

    descent = here.descent * is_free
    if last is None:
        return solved(descent)
    move = (here.point - last.point) * is_free
    change = (last.descent - here.descent) * is_free
    slope = move @ descent
    # Where the curvature is small or negative, it is raised until the step is not too long.
    inverse = reciprocal(ops, ops.xp.maximum(move @ change, abs(slope) / _LONGEST))
    step = solved(descent - slope * inverse * change)
    return step + (slope - change @ step) * inverse * move


def stepped_factors(
    ops: Backend, problem: Problem, damping: float, last: Visit | None
) -> tuple[list[Array], Visit]:
    """Also this visit, for the next step. `damping` is relative to each component's own curvature,
    so that weak ones move as freely."""
    even, scales = _with_even_scales(ops, problem)
    equations = _Equations(ops, even, damping)
    free = [(factor, terms.descent) for factor, terms in zip(even.factors, even.terms) if terms]
    visit = Visit(*(ops.xp.concatenate(parts).reshape(-1) for parts in zip(*free)))
    changes = equations.parted(_corrected_step(ops, equations, visit, last))
    # No column changes by more than its length, as the linear model means nothing that far out.
    ratios = [
        lengths(ops, c) * reciprocal(ops, lengths(ops, even.factors[n])) for n, c in changes.items()
    ]
    trusted = 1 / ops.xp.maximum(ops.xp.stack(ratios).max(axis=0), 1)
    factors = list(problem.factors)
    for mode, terms in enumerate(problem.terms):
        if terms:
            moved = factors[mode] + changes[mode] * (trusted / scales)
            factors[mode] = ops.xp.maximum(moved, 0) if terms.is_nonnegative else moved
    return factors, visit
