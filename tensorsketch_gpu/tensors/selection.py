"""Which indices of a mode a user's key stands for, by position or by label."""

from typing import Any

import numpy as np

from ..backends import Array
from ..intake.label_order import dates_of
from ..intake.labels import Labelling
from .lookup import indices_of

# One index drops its mode. A slice needs no copy.
Choice = int | slice | Array


def by_position(key: Any, size: int, name: str) -> Choice:
    chosen = key if isinstance(key, slice) else np.asarray(key)
    if isinstance(chosen, slice):
        count = len(range(size)[chosen])
    elif chosen.dtype.kind == "b" and chosen.shape == (size,):
        count = len(chosen := np.flatnonzero(chosen))
    elif chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} takes an index, a slice, a list of indices or {size} booleans, not {key!r}; "
            "for labels, use sel"
        )
    elif (count := chosen.size) and not -size <= chosen.min() <= chosen.max() < size:
        raise IndexError(f"{key!r} lies outside {name}, which has {size} indices")
    if not count:
        raise ValueError(f"{key!r} selects nothing of {name}, and a model cannot be empty")
    return chosen if isinstance(chosen, slice) or chosen.ndim else int(chosen) % size


def _times_of(labels: Array) -> Array | None:
    if labels.dtype.kind in "OU":
        return dates_of(list(map(str, labels)))
    return labels if labels.dtype.kind == "M" else None


def _compared(times: Array, key: Any) -> tuple[Array, np.datetime64]:
    """In the key's own unit, so that "2020-01" equals every day of that month."""
    moment = np.datetime64(key)
    return times.astype(moment.dtype) if isinstance(key, str) else times, moment


def _range(key: slice, labels: Array, labelling: Labelling, mode: int) -> Array:
    """Both ends count, as in pandas. Numbers and times need not be labels themselves."""
    is_inside, times = np.ones(len(labels), bool), _times_of(labels)
    for end, test in (key.start, np.greater_equal), (key.stop, np.less_equal):
        if end is None:
            continue
        if times is not None:
            is_inside &= test(*_compared(times, end))
        elif labels.dtype.kind in "iuf":
            is_inside &= test(labels, end)
        else:
            index = np.array(by_label(end, labelling, mode, len(labels)))
            is_inside &= test(np.arange(len(labels)), index)
    return np.flatnonzero(is_inside)[:: key.step]


def _period(key: Any, labels: Array) -> Array | None:
    """The indices within a month or the like, if the key is the text of one."""
    if not isinstance(key, str) or (times := _times_of(labels)) is None:
        return None
    try:
        coarse, moment = _compared(times, key)
    except ValueError:
        return None
    is_coarser = np.result_type(times.dtype, moment.dtype) != moment.dtype
    return np.flatnonzero(coarse == moment) if is_coarser else None


def by_label(key: Any, labelling: Labelling, mode: int, size: int) -> Choice:
    own, name = labelling.labels_of(mode), labelling.name_of(mode)
    labels = np.arange(size) if own is None else own
    found = _range(key, labels, labelling, mode) if isinstance(key, slice) else None
    if found is None:
        wanted = np.atleast_1d(key)
        indices = indices_of(wanted, labelling, mode, size)
        if (indices >= 0).all():
            return by_position(indices if np.ndim(key) else indices[0], size, name)
        found, key = _period(key, labels), wanted[indices < 0].tolist()[0]
    if found is None or not len(found):
        raise KeyError(
            f"{name} has no label {key!r}; its first is {labelling.label_of(mode, 0)}. For a "
            "position, use isel"
        )
    return found


def selected_labels(labelling: Labelling, choices: dict[int, Choice], order: int) -> Labelling:
    kept = [mode for mode in range(order) if not isinstance(choices.get(mode), int)]

    def labels_of(mode: int) -> Array | None:
        if mode not in choices:
            return labelling.labels_of(mode)
        labels = labelling.labels_of(mode)
        labels = labelling.numbers_of(mode) if labels is None else labels
        return None if labels is None else labels[choices[mode]]

    labels = tuple(map(labels_of, kept))
    names = labelling.mode_names and tuple(labelling.mode_names[mode] for mode in kept)
    has_any = names or any(own is not None for own in labels)
    numbered = labelling.numbered and tuple(
        None if mode in choices else labelling.numbered[mode] for mode in kept
    )
    return Labelling(labels if has_any else None, names, numbered)
