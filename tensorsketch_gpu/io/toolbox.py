"""The text of the Tensor Toolbox, pyttb and GenTen: a keyword, sizes, and then numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..backends import Array
from ..tensors.cp import CPTensor
from ..tensors.sparse import SparseTensor
from .headers import all_entries, all_values, some_values, whole_numbers
from .limits import require_shape
from .options import LoadOptions, option
from .text import NumberText

BASE_TAGS = {"indices-start-at-zero": 0, "indices-start-at-one": 1}


def _shape(text: NumberText) -> list[int]:
    (order,) = whole_numbers(text, 1, "the number of modes")
    require_shape([0] * min(order, 1000))
    shape = whole_numbers(text, order, "the sizes")
    require_shape(shape)
    return shape


def _tensor(text: NumberText, base: int | None) -> Array:
    shape = _shape(text)
    return all_values(text, math.prod(shape)).reshape(shape, order="F")


def _matrix(text: NumberText, base: int | None) -> Array:
    """Row by row, as pyttb and GenTen write it."""
    shape = _shape(text)
    return all_values(text, math.prod(shape)).reshape(shape)


def _index_base(coords: Array, shape: Sequence[int]) -> int:
    """The Toolbox counts from 1 and GenTen from 0, so only an index at either end can tell."""
    if coords.size == 0 or coords.min() == 0:
        return 0
    if (coords.max(axis=1) >= shape).any():
        return 1
    raise ValueError(
        f"no index is 0 or as large as its mode, so they may start at either; pass "
        f"{option('index_base', 1)} for the Tensor Toolbox and pyttb, or 0 for GenTen"
    )


def _sptensor(text: NumberText, base: int | None) -> SparseTensor:
    shape = _shape(text)
    (count,) = whole_numbers(text, 1, "the number of nonzeros")
    coords, values = all_entries(text, count, len(shape))
    coords -= _index_base(coords, shape) if base is None else base
    return SparseTensor._adopt(coords, values, shape)


def _factor(text: NumberText, expected: list[int]) -> Array:
    keyword = text.take()[:1]
    if keyword not in (["matrix"], ["facmatrix"]) or _shape(text) != expected:
        raise ValueError(
            f"line {text.line}: a matrix of shape {tuple(expected)} should follow here"
        )
    return some_values(text, math.prod(expected)).reshape(expected)


def _ktensor(text: NumberText, base: int | None) -> CPTensor:
    shape = _shape(text)
    (rank,) = whole_numbers(text, 1, "the rank")
    model = CPTensor(some_values(text, rank), [_factor(text, [size, rank]) for size in shape])
    if text.peek():
        raise ValueError(
            f"line {text.line + 1}: there is more after the last factor; its header is wrong"
        )
    text.dialect.require_settled()
    return model


READERS: dict[str, Callable[[NumberText, int | None], Any]] = {
    "tensor": _tensor,
    "sptensor": _sptensor,
    "ktensor": _ktensor,
    "matrix": _matrix,
    "facmatrix": _matrix,
}


def read_toolbox(text: NumberText, options: LoadOptions) -> Any:
    keyword, *tags = (field.lower() for field in text.take())
    stated = next((BASE_TAGS[tag] for tag in tags if tag in BASE_TAGS), None)
    return READERS[keyword](text, stated if options.index_base is None else options.index_base)
