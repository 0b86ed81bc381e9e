"""The one way to start a kernel. CuPy would pass any bytes at all, so everything is checked."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from ..protocol import Array
from .sources import TEMPLATE_TYPES, Parameter, signatures, source

# These four repeat kernels/common.cuh.
BLOCK, WARP, MAX_ORDER, CHUNK = 256, 32, 32, 64
# Enough to fill a multiprocessor; grid-stride loops take care of the rest of the work.
_BLOCKS_PER_MULTIPROCESSOR = 8
# What every card offers without opting in.
SHARED_BYTES = 48 * 1024

_DTYPES: dict[str, np.dtype[Any]] = {
    name: np.dtype(code)
    for name, code in {
        "float": "f4",
        "double": "f8",
        "int": "i4",
        "i64": "i8",
        "u64": "u8",
        "i8": "i1",
        "bool": "?",
    }.items()
}


@functools.cache
def _function(file: str, expression: str, device: int) -> Any:
    """Each instantiation is a module of its own, so only those in use are ever compiled."""
    return cupy.RawModule(code=source(file), name_expressions=(expression,)).get_function(
        expression
    )


@functools.cache
def _most_blocks(device: int) -> int:
    return _BLOCKS_PER_MULTIPROCESSOR * cupy.cuda.Device(device).attributes["MultiProcessorCount"]


def _by_value(numbers: Sequence[int]) -> Array:
    """A Table or Sizes: CuPy passes a NumPy array of one element as a struct."""
    if len(numbers) > MAX_ORDER:
        raise ValueError(f"has {len(numbers)} items, but at most {MAX_ORDER} fit")
    struct = np.zeros(1, dtype=[("at", np.uint64, (MAX_ORDER,))])
    struct["at"][0, : len(numbers)] = numbers
    return struct


class _Binding:
    """Converts the arguments of one launch, learning its template types and device from them."""

    def __init__(self) -> None:
        self.types: dict[str, str] = {}
        self.device: int | None = None

    def _array(self, array: Any, type_name: str) -> Array:
        if not isinstance(array, cupy.ndarray):
            raise TypeError(f"must be a CuPy array, not {type(array).__name__}")
        if type_name in self.types:
            allowed: Sequence[str] = [self.types[type_name]]
        else:
            allowed = TEMPLATE_TYPES.get(type_name, [type_name])
        matching = [name for name in allowed if _DTYPES[name] == array.dtype]
        if not matching:
            raise TypeError(f"must hold {' or '.join(allowed)}, not {array.dtype}")
        if not array.flags.c_contiguous:
            raise ValueError("must be C-contiguous")
        if self.device not in (None, array.device.id):
            raise ValueError(f"is on GPU {array.device.id}, and the others on GPU {self.device}")
        self.types[type_name], self.device = matching[0], array.device.id
        return array

    def _scalar(self, value: Any, type_name: str) -> Any:
        dtype = _DTYPES[type_name]
        if not isinstance(value, (float, np.floating) if dtype.kind == "f" else (int, np.integer)):
            raise TypeError(
                f"must be a host scalar of type {type_name}, not {type(value).__name__}"
            )
        if dtype.kind != "f" and not np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max:
            raise ValueError(f"is {value}, which does not fit in {type_name}")
        return dtype.type(value)

    def convert(self, parameter: Parameter, argument: Any) -> Any:
        if parameter.kind == "array":
            return self._array(argument, parameter.type)
        if parameter.kind == "table":
            return _by_value([self._array(item, parameter.type).data.ptr for item in argument])
        if parameter.type == "Sizes":
            return _by_value([self._scalar(item, "i64") for item in argument])
        return self._scalar(argument, parameter.type)


def launch(name: str, threads: float, *arguments: Any, shared_bytes: int = 0) -> None:
    """Run a kernel on its arrays' device and the current stream, with up to `threads` threads."""
    signature, binding, converted = signatures()[name], _Binding(), []
    if len(arguments) != len(signature.parameters):
        raise TypeError(f"{name} takes {len(signature.parameters)} arguments, not {len(arguments)}")
    for parameter, argument in zip(signature.parameters, arguments):
        try:
            converted.append(binding.convert(parameter, argument))
        except (TypeError, ValueError) as error:
            raise type(error)(f"argument {parameter.name!r} of kernel {name} {error}") from None
    if threads == 0:  # CuPy would run a block all the same
        return
    with cupy.cuda.Device(binding.device) as device:
        function = _function(signature.file, signature.expression(binding.types), device.id)
        blocks = math.ceil(min(threads / BLOCK, _most_blocks(device.id)))
        function((blocks,), (BLOCK,), tuple(converted), shared_mem=shared_bytes)


def launch_summing(name: str, threads: float, *arguments: Any, out: Array, tile: int = 0) -> Array:
    """Launch a kernel that ends in ``(staged, out)`` and adds into `out` through an Accumulator.

    `tile` is the number of entries that one Accumulator covers, if not all of them.
    """
    tile_bytes = (tile or out.size) * out.itemsize
    staged = tile_bytes <= SHARED_BYTES
    launch(name, threads, *arguments, staged, out, shared_bytes=tile_bytes if staged else 0)
    return out


def team_for(width: int) -> int:
    """Lanes to a row: the power of two that covers `width`, up to a warp."""
    return min(1 << (max(width, 1) - 1).bit_length(), WARP)


def chunk_threads(entries: int, width: int) -> int:
    """``ChunkWork::count``."""
    team = team_for(width)
    return math.ceil(entries / CHUNK) * math.ceil(width / team) * team
