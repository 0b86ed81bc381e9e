"""Lead CP out of a bad optimum: swap its cheapest components for what the residual holds."""

from collections.abc import Callable, Sequence

import numpy as np

from ...backends.algebra import hadamard, without
from ...solvers.als.fit import is_nearer_than
from ...solvers.als.quality import Quality
from ...solvers.methods.factors import FactorState
from ...solvers.methods.residual import ResidualProbe, Terms
from ...tensors.cp import CPForm
from .pencil import by_pencil, has_pencil

# A term is tried if it gains this share of what a removal costs. Sweeps then raise the one and
# lower the other, as the remaining components adapt.
_PROMISE = 0.5
# The pencil tolerates little noise, so it is tried only above this fit. Sweeps on an exact tensor
# with positive factors can stall at 0.9.
_NEARLY_EXACT = 0.7


def _designs(grams: Sequence[np.ndarray]) -> np.ndarray:
    jitter = 1e-10 * np.eye(len(grams[0]))
    return np.array([hadamard(without(grams, mode)) for mode in range(len(grams))]) + jitter


def _costs(weights: np.ndarray, designs: np.ndarray) -> np.ndarray:
    return weights**2 / abs(np.linalg.inv(designs).diagonal(axis1=1, axis2=2)).max(axis=0)


def removal_costs(weights: np.ndarray, grams: Sequence[np.ndarray]) -> np.ndarray:
    """What the squared residual rises by without each component, if one factor is solved again."""
    return _costs(weights, _designs(grams))


def _cheapest(weights: np.ndarray, designs: np.ndarray, gains: np.ndarray) -> list[int]:
    """Components to give up for terms of these gains. Of two twins, only the first is cheap."""
    kept, removed = np.arange(len(weights)), []
    for gain in gains[: len(weights)]:
        costs = _costs(weights[kept], designs[:, kept[:, None], kept])
        if gain < _PROMISE * costs.min():
            break
        removed.append(int(kept[costs.argmin()]))
        kept = kept[kept != removed[-1]]
    return removed


class ComponentSwap:
    def __init__(
        self,
        probe: ResidualProbe,
        form_of: Callable[[FactorState], CPForm],
        state_of: Callable[[CPForm], FactorState],
    ) -> None:
        self._probe, self._ops, self._form_of, self._state_of = probe, probe.ops, form_of, state_of

    def _swapped(self, form: CPForm, removed: Sequence[int], terms: Terms) -> FactorState:
        ops, rank = self._ops, len(form.weights)
        order = np.arange(rank)
        order[removed] = rank + np.arange(len(removed))
        extra = [ops.asarray(terms.weights).astype(form.weights.dtype), *terms.factors]
        columns = ops.asarray(order)
        joined = (ops.xp.concatenate(pair, axis=-1) for pair in zip(form.arrays, extra))
        return self._state_of(CPForm([array.take(columns, axis=-1) for array in joined]))

    def _shortcut(self, form: CPForm, quality: Quality) -> FactorState | None:
        probe, data = self._probe, self._probe.data
        if quality.fit < _NEARLY_EXACT or not has_pencil(data.shape, len(form.weights)):
            return None
        state = self._state_of(by_pencil(data, form.factors, probe.next_key()))
        return (
            state
            if is_nearer_than(data, self._form_of(state), probe.most_to_gain(quality))
            else None
        )

    def __call__(self, state: FactorState, quality: Quality) -> FactorState | None:
        ops, form = self._ops, self._form_of(state)
        if shortcut := self._shortcut(form, quality):
            return shortcut
        weights = ops.to_host(state.weights)
        designs = _designs([ops.to_host(factor.gram) for factor in state.factors])
        if self._probe.most_to_gain(quality) < _PROMISE * _costs(weights, designs).min():
            return None  # the whole residual is worth less than any component
        terms = self._probe(form, quality)
        removed = _cheapest(weights, designs, terms.weights**2)
        return self._swapped(form, removed, terms) if removed else None
