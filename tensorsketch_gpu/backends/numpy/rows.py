"""A small symmetric system for each row of a factor."""

import numpy as np

from ..protocol import Array, Step
from .arrays import pieces

# Directions with less than this share of the trace are not determined, and get nothing.
DAMPING = 1e-9


def _least_norm(grams: Array, traces: Array, targets: Array) -> Array:
    """With M the damped inverse, M G M is nearly the pseudo-inverse; a second pass refines it."""
    shifts = np.where(traces > 0, DAMPING * traces, 1)[:, None, None] * np.eye(grams.shape[1])
    inverses, solution = np.linalg.inv(grams + shifts), np.zeros_like(targets)
    for _ in range(2):
        solution += inverses @ (grams @ (inverses @ (targets - grams @ solution)))
    return solution[:, :, 0]


def _descended(grams: Array, targets: Array, solution: Array, sweeps: int) -> Array:
    for r in [*range(grams.shape[1])] * sweeps:
        slack, curvature = (
            targets[:, r] - np.einsum("ik,ik->i", grams[:, r], solution),
            grams[:, r, r],
        )
        moved = solution[:, r] + slack / np.where(curvature > 0, curvature, 1)
        solution[:, r] = np.maximum(moved, 0) * (curvature > 0)
    return solution


def solve_rows(grams: Array, product: Array, start: Array, step: Step) -> Array:
    rank, out = product.shape[1], np.empty(product.shape, product.dtype)
    places = np.zeros((rank, rank), np.int64)
    places[np.triu_indices(rank)] = np.arange(grams.shape[1])
    for piece in pieces(len(out), 4 * rank * rank):
        whole, targets = grams[piece][:, np.maximum(places, places.T)], product[piece].astype(float)
        traces = np.einsum("irr->i", whole)
        whole += step.ridge * np.eye(rank)
        if step.descents:
            out[piece] = _descended(whole, targets, start[piece].astype(float), step.descents)
        else:
            out[piece] = _least_norm(whole, traces, targets[:, :, None])
    return out
