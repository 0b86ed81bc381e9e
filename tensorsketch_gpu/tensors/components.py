"""Describe the columns of a model's factors by their leading labels."""

from typing import NamedTuple

import numpy as np

from ..backends import Array
from .labels import Labelling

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
