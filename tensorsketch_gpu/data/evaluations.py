"""Ask a user's function for entries: in batches, within a budget, and for none twice."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend
from ..intake.arrays import on_host

_BATCH_INDICES = 2**22  # in one call of the function, whose coordinates then take 32 MB
_CACHED_ENTRIES = 2**24  # of 16 bytes each


class OutOfEvaluations(ValueError):
    """A run that has a model ends with it. Otherwise this reaches the user."""


def needs_every_entry(feature: str) -> ValueError:
    return ValueError(
        f"{feature} needs every entry, and X is a function; make a model of it with "
        "tensor_train_als, and work with that"
    )


class Part(NamedTuple):
    """Some of the modes, and a table with a row of their indices for each choice."""

    modes: Sequence[int]
    indices: Array

    def keys(self) -> Array:
        """The sum of a 64-bit hash of each index, by SplitMix64's mixer.

        An entry's key is the sum of its parts' keys. The chance that any two entries of a full
        cache have the same one is below 1e-5.
        """
        words = (self.indices + (np.array(self.modes, np.int64) + 1 << 32)).astype(np.uint64)
        words *= np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
        return (words ^ (words >> np.uint64(31))).sum(axis=1, dtype=np.uint64)


class Cache:
    """Values by key, in sorted runs. Runs of like length are merged, so there are few."""

    def __init__(self) -> None:
        self._runs: list[tuple[Array, Array]] = []

    def find(self, keys: Array) -> Array:
        """NaN for a key that is not held."""
        found = np.full(len(keys), np.nan)
        for held, values in self._runs:
            places = held[:-1].searchsorted(keys)
            np.copyto(found, values[places], where=held[places] == keys)
        return found

    def add(self, keys: Array, values: Array) -> None:
        """The keys are sorted and new. When the cache is full, its oldest run goes."""
        runs = list(self._runs)
        while runs and len(runs[-1][0]) < min(4 * len(keys), _CACHED_ENTRIES // 4):
            keys, values = map(np.concatenate, zip(runs.pop(), (keys, values)))
            order = keys.argsort(kind="stable")
            keys, values = keys[order], values[order]
        runs.append((keys, values))
        self._runs = runs[sum(len(held) for held, _ in runs) > _CACHED_ENTRIES :]


class Function(NamedTuple):
    """What a `FunctionTensor` holds."""

    f: Callable[[Array], Any]
    shape: tuple[int, ...]
    max_evaluations: int | None
    start: Array  # (order, count), on the host
    cache: Cache


def _entry(coords: Array, column: int) -> tuple[int, ...]:
    return tuple(coords[:, column].tolist())


def _checked_values(result: Any, coords: Array) -> Array:
    values, count = on_host(np.nan if result is None else result), coords.shape[1]
    if values.shape not in ((count,), (count, 1)) or values.dtype.kind not in "biuf":
        given = "None" if result is None else f"{values.dtype} of shape {values.shape}"
        raise ValueError(
            f"f must return one real number for each column of coords, but for coords of shape "
            f"{coords.shape}, from the indices {_entry(coords, 0)} on, it returned {given}; "
            "coords[n] holds the indices along mode n"
        )
    return values.astype(np.float64).reshape(count)


class Evaluations:
    """A function during one public call. It gets the arrays of `ops`; all here is on the host."""

    def __init__(self, function: Function, ops: Backend) -> None:
        self.function = function
        self.ops = ops
        self.count = 0
        self.reserved = 0  # of the budget, for later

    @property
    def left(self) -> float:
        return (self.function.max_evaluations or math.inf) - self.reserved - self.count

    def _call(self, keys: Array, coords: Array) -> Array:
        """If the function raises, the batch is halved until the entry to blame is found."""
        self.count += len(keys)
        try:
            result = self.function.f(self.ops.asarray(coords.copy()))
        except Exception as error:
            failure = error
        else:
            return self._kept(keys, coords, _checked_values(result, coords))
        where = f"at the indices {_entry(coords, 0)}"
        if (half := len(keys) // 2) > 0:
            self._call(keys[:half], coords[:, :half])
            self._call(keys[half:], coords[:, half:])
            where = f"on {len(keys):,} entries, the first {where}, but on neither half of them"
        raise RuntimeError(f"f raised {failure!r} {where}") from failure

    def _kept(self, keys: Array, coords: Array, values: Array) -> Array:
        if (is_finite := np.isfinite(values)).any():
            self.function.cache.add(keys[is_finite], values[is_finite])
        if not is_finite.all():
            first = int(is_finite.argmin())
            raise ValueError(
                f"f returned {values[first]} at the indices {_entry(coords, first)}; it must be "
                "finite everywhere, so narrow the grid or give a value there"
            )
        return values

    def _coords(self, parts: Sequence[Part], places: Array) -> Array:
        coords = np.empty((len(self.function.shape), len(places)), np.int64)
        for part, rows in zip(parts, np.unravel_index(places, [len(p.indices) for p in parts])):
            coords[list(part.modes)] = part.indices.T.take(rows, axis=1)
        return coords

    def grid(self, *parts: Part) -> Array:
        """The entries at every combination of the parts' rows, with an axis for each part."""
        every = functools.reduce(np.add.outer, map(Part.keys, parts))
        keys, places, inverse = np.unique(every.reshape(-1), True, True)
        values = self.function.cache.find(keys)
        new = np.flatnonzero(np.isnan(values))
        if len(new) > self.left:
            raise OutOfEvaluations(
                f"max_evaluations={self.function.max_evaluations} is too few: {self.count:,} are "
                f"spent, and the next step needs {len(new):,}; allow more"
            )
        step = _BATCH_INDICES // len(self.function.shape)
        for batch in (new[first : first + step] for first in range(0, len(new), step)):
            values[batch] = self._call(keys[batch], self._coords(parts, places[batch]))
        return values[inverse].reshape(every.shape)

    def at(self, coords: Array) -> Array:
        return self.grid(Part(range(len(coords)), coords.T))
