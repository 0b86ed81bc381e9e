"""Lead a ring or train out of a bad optimum: add what the residual holds, and round it back."""

from collections.abc import Callable, Sequence

from ...backends import Array, Backend
from ...solvers.als.quality import Quality
from ...solvers.linear.subspace import leading_subspace
from ...solvers.methods.factors import FactorState
from ...solvers.methods.residual import ResidualProbe, Terms, is_promising
from ...tensors.ring import RingForm
from .gauge import right_orthogonal


def _with_terms(ops: Backend, cores: Sequence[Array], terms: Terms) -> list[Array]:
    """Each term takes a new index of every bond but the one that closes the ring."""
    xp, count, grown = ops.xp, len(terms.weights), []
    for mode, (core, factor) in enumerate(zip(cores, terms.factors)):
        (size, a, b), is_first, is_last = core.shape, mode == 0, mode == len(cores) - 1
        wider = xp.zeros((size, a + count * (not is_first), b + count * (not is_last)), core.dtype)
        wider[:, :a, :b] = core
        for term, weight in enumerate(terms.weights.tolist()):
            place = 0 if is_first else a + term, 0 if is_last else b + term
            wider[:, place[0], place[1]] = factor[:, term] * (weight if is_first else 1)
        grown.append(wider)
    return grown


def _rounded(
    ops: Backend, cores: Sequence[Array], ranks: Sequence[int]
) -> tuple[list[Array], float]:
    """Oseledets's rounding of the ring cut open, and the sum of squares that it drops."""
    cores, loss = right_orthogonal(ops, cores), 0.0
    for mode, rank in enumerate(ranks[1:]):
        matrix = cores[mode].reshape(-1, cores[mode].shape[2])
        basis = ops.xp.zeros((len(matrix), rank), matrix.dtype)
        basis[:, : len(matrix)] = leading_subspace(ops, matrix, min(rank, len(matrix)))
        carried = ops.matmul(basis.T, matrix)
        loss += ops.squared_norm(ops.xp.ascontiguousarray(matrix - ops.matmul(basis, carried)))
        cores[mode] = basis.reshape(*cores[mode].shape[:2], rank)
        cores[mode + 1] = carried @ cores[mode + 1]
    return cores, loss


class Enrichment:
    def __init__(
        self,
        probe: ResidualProbe,
        form_of: Callable[[FactorState], RingForm],
        state_from: Callable[[Sequence[Array]], FactorState],
    ) -> None:
        self._probe, self._form_of, self._state_from = probe, form_of, state_from

    def __call__(self, state: FactorState, quality: Quality) -> FactorState | None:
        ops, form = self._probe.ops, self._form_of(state)
        terms, ranks = self._probe(form), [core.shape[1] for core in form.slices]
        cores, loss = _rounded(ops, _with_terms(ops, form.slices, terms), ranks)
        return self._state_from(cores) if is_promising(terms, loss) else None
