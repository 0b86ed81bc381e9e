"""Find a peak of a function, or of what a train leaves of it, from an entry on its slope."""

from collections.abc import Callable

import numpy as np

from ...backends import Array
from ...data.probes import Probe, train_values, uniform_entries
from ...data.trains import Cores

Read = Callable[[Array], Array]

# Entries in which to look for a first slope: at first, and if those were all zero.
_SURVEYS = 64, 4096
_MOST_STEPS = 3
_TOWERING = 100  # times any miss that a probe has met


def _climbed(read: Read, shape: tuple[int, ...], entry: Array) -> tuple[Array, float]:
    """A step reads the fibres through the entry, and goes to the best of one or of all."""
    modes, ends = np.repeat(np.arange(len(shape)), shape), np.cumsum(shape)
    indices, height = np.concatenate([np.arange(size) for size in shape]), 0.0
    for _ in range(_MOST_STEPS):
        around = entry[:, None].repeat(len(modes), axis=1)
        around[modes, np.arange(len(modes))] = indices
        heights = abs(read(around))
        leap = np.array([fibre.argmax() for fibre in np.split(heights, ends[:-1])])
        options = (around[:, heights.argmax()], heights.max()), (leap, abs(read(leap[:, None])[0]))
        before, (entry, height) = height, max(options, key=lambda option: option[1])
        if height <= 2 * max(before, float(np.median(heights))):
            break
    return entry[:, None], height


def first_pivot(read: Read, shape: tuple[int, ...], key: int) -> Array:
    for count in _SURVEYS:
        coords = uniform_entries(shape, count, key)
        if (sizes := abs(read(coords))).any():
            break
    entry = coords[:, sizes.argmax()]
    is_on_a_slope = sizes.max() > _TOWERING * np.median(sizes)
    return _climbed(read, shape, entry)[0] if is_on_a_slope else entry[:, None]


def missed_peak(read: Read, cores: Cores, probe: Probe) -> Array | None:
    """A narrow peak adds little to a probe's error, even if some entries lie on its far slopes.
    But the train is wrong at those by their whole value, which shows them."""
    misses = abs(probe.values - train_values(cores, probe.coords))
    suspects = misses * (misses > abs(probe.values) / 2)
    if not suspects.any():
        return None
    shape, entry = tuple(core.shape[1] for core in cores), probe.coords[:, suspects.argmax()]
    summit, height = _climbed(lambda at: read(at) - train_values(cores, at), shape, entry)
    return summit if height > _TOWERING * misses.max() else None
