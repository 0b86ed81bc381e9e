"""The one way to start a kernel. CuPy would pass any bytes at all, so everything is checked."""

import functools
import math
import time
from typing import Any

import cupy

from ..compiling import on_compiling
from ..protocol import Array
from .arguments import planned, template_types
from .sources import signatures, source

# These repeat kernels/common.cuh and by_row.cuh.
BLOCK, WARP, CHUNK = 256, 32, 128
# Enough to fill a multiprocessor; grid-stride loops take care of the rest of the work.
_BLOCKS_PER_MULTIPROCESSOR = 8
# What every card offers without opting in.
SHARED_BYTES = 48 * 1024
# One block gets through a matrix this small sooner than a launch for each step would.
ONE_BLOCK_BYTES = 2**16
# Only an output this small is fought over so hard that summing in shared memory first pays.
_MOST_STAGED_ENTRIES = 2**10
_LOADING_SECONDS = 0.03  # a kernel from CuPy's cache takes less

# By kernel, device and template dtypes: the converter, the compiled function, and the most blocks.
_ready: dict[tuple[Any, ...], tuple[Any, Any, int]] = {}


@functools.cache
def _telling_places(name: str) -> list[tuple[int, bool]]:
    """Where to find an array of each template type, or any array; and whether in a table."""
    signature = signatures()[name]
    arrays = [(n, p) for n, p in enumerate(signature.parameters) if p.kind != "value"]
    arrays.sort(key=lambda pair: pair[1].kind == "table")
    found = [next(pair for pair in arrays if pair[1].type == t) for t in signature.templates]
    return [(place, p.kind == "table") for place, p in found or arrays[:1]]


def _prepared(name: str, arguments: tuple[Any, ...], device: int) -> tuple[Any, Any, int]:
    """Each instantiation is a module of its own, so only those in use are ever compiled."""
    signature = signatures()[name]
    expression = signature.expression(types := template_types(signature, arguments))
    with cupy.cuda.Device(device) as current:
        module = cupy.RawModule(code=source(signature.file), name_expressions=(expression,))
        most = _BLOCKS_PER_MULTIPROCESSOR * current.attributes["MultiProcessorCount"]
        started, function = time.perf_counter(), module.get_function(expression)
    if time.perf_counter() - started > _LOADING_SECONDS:
        on_compiling.get()()
    return planned(signature, types), function, most


def launch(name: str, threads: float, *arguments: Any, shared_bytes: int = 0) -> None:
    """Run a kernel on its arrays' device and the current stream, with up to `threads` threads."""
    try:
        key: Any = name
        for place, is_table in _telling_places(name):
            array = arguments[place][0] if is_table else arguments[place]
            key = key, array.dtype
        key = key, (device := array.device.id)
        if key not in _ready:
            _ready[key] = _prepared(name, arguments, device)
        convert, function, most_blocks = _ready[key]
        converted = convert(device, *arguments)
    except Exception as error:
        try:
            template_types(signatures()[name], arguments)
        except (TypeError, ValueError) as explained:
            raise explained from None
        raise error
    if threads == 0:  # CuPy would run a block all the same
        return
    grid = (math.ceil(min(threads / BLOCK, most_blocks)),)
    if device == cupy.cuda.runtime.getDevice():
        return function(grid, (BLOCK,), converted, shared_mem=shared_bytes)
    with cupy.cuda.Device(device):
        return function(grid, (BLOCK,), converted, shared_mem=shared_bytes)


def launch_summing(name: str, threads: float, *arguments: Any, out: Array, tile: int = 0) -> Array:
    """Launch a kernel that ends in ``(staged, out)`` and adds into `out` through an Accumulator.

    `tile` is the number of entries that one block's Accumulator covers, if not all of them.
    """
    tile_bytes = (tile or out.size) * out.itemsize
    staged = tile_bytes <= SHARED_BYTES if tile else out.size <= _MOST_STAGED_ENTRIES
    launch(name, threads, *arguments, staged, out, shared_bytes=tile_bytes if staged else 0)
    return out


def team_for(width: int) -> int:
    """Lanes to a row: the power of two that covers `width`, up to a warp."""
    return min(1 << (max(width, 1) - 1).bit_length(), WARP)
