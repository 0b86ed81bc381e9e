"""Find one set of labels among another, however each spells its numbers and times."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from ..backends import Array
from .label_choice import as_numbers
from .label_order import possible_times

Keys = Sequence[Any]


def _as_written(labels: Array) -> list[str]:
    if labels.dtype.kind == "M":
        return [str(text).replace("T", " ") for text in np.datetime_as_string(labels, "auto")]
    whole = labels.dtype.kind == "f" and bool((labels == np.floor(labels)).all())
    return [str(int(label) if whole else label) for label in labels]


def _meanings(texts: list[str]) -> list[Keys]:
    """The texts as numbers or times, in each way that they can be read."""
    if (numbers := as_numbers(texts)) is not None:
        return [numbers.tolist()]
    times: list[Sequence[datetime]] = list(possible_times(texts))
    return [reading for reading in times if len(set(reading)) == len(set(texts))]


def _places(keys: Keys, wanted: Keys) -> tuple[int, ...]:
    place_of = {key: place for place, key in enumerate(wanted)}
    return tuple(place_of.get(key, -1) for key in keys)


def _matches(places: Sequence[int]) -> int:
    return len(places) - places.count(-1)


def _best_places(keys: list[str], wanted: list[str], name: str) -> tuple[int, ...]:
    """By the text if that finds as much as its meaning would."""
    written = _places(keys, wanted)
    if _matches(written) == min(len(keys), len(wanted)):
        return written
    meant = {_places(mine, theirs) for mine in _meanings(keys) for theirs in _meanings(wanted)}
    most = max(map(_matches, meant), default=0)
    if most <= _matches(written):
        return written
    best = [places for places in meant if _matches(places) == most]
    if len(best) > 1:
        raise ValueError(
            f"the dates of {name} may have the day or the month first, so they cannot be matched; "
            "write them as 2013-01-31"
        )
    return best[0]


def _exact_places(mine: Array, theirs: Array) -> Array | None:
    """For labels of one kind that are spelt alike."""
    kinds = {mine.dtype.kind, theirs.dtype.kind}
    if mine.dtype.kind == "O" and theirs.dtype.kind == "U" and max(map(len, map(str, mine))) < 256:
        mine, kinds = mine.astype(str), {"U"}
    if len(kinds) > 1 or kinds == {"O"}:
        return None
    if len(mine) <= 16:  # which is quicker than the sort
        places = np.array([(theirs == label).argmax() for label in mine])
        return np.where(theirs[places] == mine, places, -1)
    order = np.argsort(theirs, kind="stable")
    places = order[np.minimum(np.searchsorted(theirs, mine, sorter=order), len(order) - 1)]
    return np.where(theirs[places] == mine, places, -1)


def indices_among(mine: Array, theirs: Array, name: str) -> Array:
    """For each of my labels, its first index among theirs or -1. There may be none in common."""
    if not len(mine):
        return np.empty(0, np.int64)
    places = _exact_places(mine, theirs)
    if places is not None and (theirs.dtype.kind != "U" or (places >= 0).all()):
        return places
    return np.array(_best_places(_as_written(mine), _as_written(theirs), name), np.int64)


def matched(mine: Array, theirs: Array, name: str) -> Array | None:
    """For each of my labels, its index among theirs or -1; None if they are the same."""
    if mine.dtype == theirs.dtype and np.array_equal(mine, theirs):
        return None
    if (keys := _as_written(mine)) == (wanted := _as_written(theirs)):
        return None
    if len(set(wanted)) < len(wanted) or len(set(keys)) < len(keys):
        raise ValueError(
            f"the labels of {name} differ and repeat, so they cannot be matched; "
            "make them distinct, or pass a bare array to go by position"
        )
    places = _best_places(keys, wanted, name)
    if not _matches(places):
        raise ValueError(
            f"the two have no label of {name} in common ({keys[0]!r} and "
            f"{wanted[0]!r} are the first); pass a bare array to go by position"
        )
    return None if places == tuple(range(len(wanted))) else np.array(places, np.int64)
