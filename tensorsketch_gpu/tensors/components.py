"""Describe the columns of a model's factors by their leading labels."""

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array
from ..intake.arrays import on_host
from ..intake.labels import Labelling

# Entries below this share of the column's largest say nothing about it.
_NEGLIGIBLE = 0.05


class Leader(NamedTuple):
    label: str
    value: float


def leaders(column: Array, labelling: Labelling, mode: int, count: int) -> list[Leader]:
    """Up to `count` entries of a host vector, largest magnitude first."""
    sizes = np.abs(column)
    order = np.argsort(-sizes, kind="stable")[:count]
    order = order[sizes[order] > _NEGLIGIBLE * sizes.max()]
    return [Leader(labelling.label_of(mode, index), float(column[index])) for index in order]


def shortened(text: str, length: int) -> str:
    """One line of at most `length` characters. The end is kept too, as paths differ there."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return (
        text
        if len(text) <= length
        else f"{text[: length // 2]}…{text[-(length - length // 2 - 1) :]}"
    )


def host_factors(model: Any) -> list[Array]:
    """The factors of a CP or Tucker model as NumPy arrays."""
    return [f.toarray() if hasattr(f, "toarray") else on_host(f) for f in model.factors]
