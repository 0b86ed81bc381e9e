"""Decide a mode's labels from the distinct values in all the parts of a data set."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from .label_order import WHOLE_DATES, instants, places_in_order, readings
from .labels import readable, text_array
from .warning import warn

# Without leading zeros, which mark a code such as 007.
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,18})([.,]0)?", re.A)
_ROUND = re.compile(r"-?[1-9](\.\d+)?e\+\d\d", re.A)  # as R writes 100000
_DECIMAL = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e-\d\d)?", re.A)


class Distinct(NamedTuple):
    """The values that occur in one part of a column."""

    values: Array
    is_written: bool = False  # whether they are a file's text, which may spell numbers
    order: Array | None = None  # all that may occur, if the user has put them in order


def _is_text(values: Array) -> bool:
    return values.dtype.kind in "OUT" and all(isinstance(value, str) for value in values)


def as_numbers(texts: Sequence[str]) -> Array | None:
    """The numbers that the texts spell, unless that would lose anything, as from version 1.10."""
    texts = [f"{Decimal(text):f}" if _ROUND.fullmatch(text) else text for text in texts]
    if all(map(_WHOLE.fullmatch, texts)):
        whole = [int(text[:-2] if text[-2:] in (".0", ",0") else text) for text in texts]
        return np.array(whole) if max(map(abs, whole), default=0) < 2**63 else None
    if all(map(_DECIMAL.fullmatch, texts)):
        numbers = np.array(texts, float)
        spellings = {text.removesuffix(".0") for text in texts}
        return numbers if len(np.unique(numbers)) == len(spellings) else None
    return None


def _respelled(texts: list[str], name: Any) -> list[str]:
    """Dates that can be read only one way go year first, and an instant gets one spelling."""
    if len(found := readings(texts, WHOLE_DATES)) == 1:
        return [time.date().isoformat() for time in found.pop()]
    if (times := instants(texts)) is None or len(set(times)) == len(set(texts)):
        return texts
    warn(f"column {name!r} spells some times in several ways, and each became one label")
    spelling = dict(sorted(zip(times, texts), reverse=True))
    return [spelling[time] for time in times]


def _of_texts(texts: list[str], is_written: bool, name: Any) -> tuple[Array, Array]:
    if is_written and (numbers := as_numbers(texts)) is not None:
        return np.unique(numbers, return_inverse=True)
    places, labels = places_in_order(_respelled(texts, name), name)
    return text_array(labels), places


def _in_given_order(values: Array, order: Array) -> tuple[Array, Array]:
    place_of = {value: place for place, value in enumerate(order.tolist())}
    used, places = np.unique([place_of[value] for value in values.tolist()], return_inverse=True)
    return order[used], places


def _of_parts(parts: Sequence[Distinct], name: Any) -> tuple[Array, Array]:
    """The labels, and the place among them of every part's values in turn."""
    arrays, order = [part.values for part in parts], parts[0].order
    if order is not None and all(np.array_equal(order, np.asarray(p.order)) for p in parts):
        return _in_given_order(np.concatenate(arrays), order)
    are_texts = list(map(_is_text, arrays))
    if not any(are_texts):
        try:
            return np.unique(np.concatenate(arrays), return_inverse=True)
        except TypeError:  # values of several types are compared as text
            pass
    texts = [str(value) for array in arrays for value in readable(array)]
    return _of_texts(texts, not all(are_texts) or any(part.is_written for part in parts), name)


def decided(parts: Sequence[Distinct], name: Any) -> tuple[Array, list[Array]]:
    """The labels in their order, and for each part the places of its values among them."""
    labels, places = _of_parts([part for part in parts if len(part.values)], name)
    ends = np.cumsum([len(part.values) for part in parts])
    return readable(labels), np.split(places, ends[:-1])
