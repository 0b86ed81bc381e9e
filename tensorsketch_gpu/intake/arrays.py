"""Take in users' arrays, and give results back as the same kind of array."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, SupportsInt

import numpy as np

from ..backends import Array, Backend, DType, home_of, is_on_device, resolve, use_backend
from ..backends.dispatch import driver_sees_a_gpu, requested, why_unavailable
from .warning import warn


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of a package that is not ours to import."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


_UNCHUNKED_READ = 2**14  # entries, which take about as long to read as to ask for


class LazyArray:
    """A dense array that stays in its file, from which `read` takes a tuple of slices."""

    def __init__(
        self,
        shape: Sequence[int],
        dtype: DType,
        read: Callable[[Any], Array],
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.chunks = tuple(chunks) if chunks else None  # the shape of the least that is read
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read
        self.ndim, self.size = len(self.shape), math.prod(shape)

    @classmethod
    def of(cls, stored: Any) -> "LazyArray":
        """An HDF5 dataset or a Zarr array. One without chunks is best read some rows at a time."""
        chunks, room = list[int](), _UNCHUNKED_READ
        for size in stored.shape[::-1]:
            chunks.insert(0, max(min(size, room), 1))
            room //= max(size, 1)
        return cls(stored.shape, stored.dtype, stored.__getitem__, stored.chunks or chunks)

    def __getitem__(self, window: Any) -> Array:
        window = window if isinstance(window, tuple) else (window,)
        if not all(isinstance(part, slice | int | np.integer) or part is ... for part in window):
            return self[()][window]
        gap = next((n for n, part in enumerate(window) if part is ...), len(window))
        before, after = window[:gap], window[gap + 1 :]
        whole = [slice(None)] * (self.ndim - len(before) - len(after))
        return np.asarray(self._read((*before, *whole, *after)))

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> Array:
        return np.asarray(self[()], dtype)


class Origin(NamedTuple):
    """The kind of array that came in."""

    device: int | None = None  # the GPU that holds it
    is_torch: bool = False
    stranded: int | None = None  # the GPU that it was copied from, as we cannot compute there

    @classmethod
    def on_gpu(cls, device: int, is_torch: bool = False) -> "Origin":
        return cls(None, is_torch, device) if why_unavailable("cuda") else cls(device, is_torch)

    @property
    def gpu(self) -> int | None:
        return self.stranded if self.device is None else self.device

    def restore(self, array: Array) -> Array:
        """A result, wherever it was computed, as this kind of array."""
        if self.device is None:
            array = home_of(array).to_host(array)
        elif not is_on_device(array):
            cuda = resolve("cuda")
            with cuda.running(self.device):
                array = cuda.asarray(array)
        if self.is_torch:
            tensor = sys.modules["torch"].from_dlpack(array)
            return tensor if self.stranded is None else tensor.cuda(self.stranded)
        if self.stranded is None:
            return array
        with sys.modules["cupy"].cuda.Device(self.stranded):
            return sys.modules["cupy"].asarray(array)

    def restore_copy(self, array: Array) -> Array:
        """CuPy copies to the current GPU, whichever holds the array."""
        with home_of(array).running(self.device):
            return self.restore(array.copy())


_told: set[str] = set()


def _tell_of_an_idle_gpu(backend: str | None, origin: Origin) -> None:
    name, has_input_there = requested(backend), origin.stranded is not None
    is_meant = (
        has_input_there
        if name is None
        else name == "auto" and (has_input_there or driver_sees_a_gpu())
    )
    if is_meant and (reason := why_unavailable("cuda")) and reason not in _told:
        _told.add(reason)
        warn(f"computing on the CPU, as the GPU cannot be used: {reason}")


@contextmanager
def computing(
    backend: str | None, origin: Origin, dense_entries: float = math.inf
) -> Iterator[Backend]:
    """The backend for one public call, with its device made current. See `resolve`."""
    ops = resolve(backend, on_device=origin.device is not None, dense_entries=dense_entries)
    if ops.name != "cuda":
        _tell_of_an_idle_gpu(backend, origin)
    # As the default too, which is how Dask workers learn that a backend was named.
    with use_backend(backend) if backend else nullcontext(), ops.running(origin.device):
        yield ops


@contextmanager
def where_it_lies(array: Any) -> Iterator[Backend]:
    """The backend that holds a user's array, with its device made current."""
    with (ops := home_of(array)).running(array.device.id if is_on_device(array) else None):
        yield ops


def needs_gradient(value: Any) -> bool:
    is_tracked = is_instance(value, "torch", "Tensor") and value.requires_grad
    return is_tracked and sys.modules["torch"].is_grad_enabled()


def _from_torch(tensor: Any) -> tuple[Array, Origin]:
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()  # NumPy has no bfloat16
    origin = Origin.on_gpu(tensor.device.index, True) if tensor.is_cuda else Origin(None, True)
    if origin.device is None:
        return tensor.cpu().numpy(), origin
    with (cuda := resolve("cuda")).running(origin.device):  # whose stream torch is to wait for
        return cuda.xp.from_dlpack(tensor), origin


def _unmasked(array: Any, name: str) -> Array:
    if np.ma.is_masked(array):
        position = tuple(np.argwhere(np.ma.getmaskarray(array))[0].tolist())
        raise ValueError(
            f"{name} has a masked entry at {position}, which only the X of a CP, Tucker, ring or "
            "train decomposition may have; fill them in first"
        )
    return array.data


def unwrap(value: Any, name: str) -> tuple[Array, Origin]:
    """`value` as a NumPy or CuPy array of any dtype, without a copy, and what it was."""
    if is_instance(value, "torch", "Tensor"):
        if needs_gradient(value):
            warn(
                f"no gradient will flow back to {name}; pass it detached to say that none is needed"
            )
        return _from_torch(value)
    if is_instance(value, "pyttb", "tensor"):
        value = value.data
    elif is_instance(value, "numpy.ma", "MaskedArray"):
        value = _unmasked(value, name)
    elif hasattr(value, "__cuda_array_interface__") and not is_on_device(value):
        value = resolve("cuda").xp.asarray(value)
    if is_on_device(value):
        origin = Origin.on_gpu(value.device.id)
        return value.get() if origin.device is None else value, origin
    try:
        return np.asarray(value), Origin()
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name} cannot be read as a dense array: {error}") from None


def working_dtype(dtype: DType, name: str) -> DType:
    """The floating-point type in which data of `dtype` is computed."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, which is not supported; pass its real and imaginary parts "
            "separately, or stacked along a mode"
        )
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not values of dtype {dtype}")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def with_known_chunks(array: Any) -> Any:
    """A Dask array whose shape is known. The user's own is left as it is."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def not_finite(name: str, value: float, position: Iterable[SupportsInt]) -> ValueError:
    return ValueError(
        f"{name} holds {value} at position {tuple(map(int, position))}; if it stands for a missing "
        "value, pass mask='finite' to a CP or Tucker fit by ALS, or else replace it"
    )


def first_false(flags: Array) -> int | None:
    """The first flat position at which `flags` is False."""
    ops = home_of(flags)
    return None if ops.count_true(flags) == flags.size else int(ops.xp.flatnonzero(~flags)[0])


def require_finite(array: Array, name: str) -> None:
    """Name the first NaN or infinity."""
    flat = first_false(home_of(array).xp.isfinite(array))
    if flat is not None:
        position = np.unravel_index(flat, array.shape)
        raise not_finite(name, float(array[position]), position)


def require_usable_norm(squared_norm: float, is_zero: bool, dtype: DType, name: str) -> None:
    """Refuse finite data whose squares, or products with a model, leave the range of `dtype`."""
    low, high = (1e-30, 1e34) if dtype == np.float32 else (1e-140, 1e140)
    if not is_zero and not low < math.sqrt(squared_norm) < high:
        size = "large" if squared_norm > 1 else "small"
        raise ValueError(
            f"{name} is too {size} to compute with in {dtype}: its norm must lie between "
            f"{low:g} and {high:g}. Divide it by its largest magnitude first"
        )


def take_array(value: Any, name: str, ndim: int | None = None) -> tuple[Array, Origin]:
    """A small dense argument, finite and in floating point; it may share the user's memory."""
    array, origin = unwrap(value, name)
    dtype = working_dtype(array.dtype, name)
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimensions, but has shape {array.shape}")
    with home_of(array).running(origin.device):
        array = array.astype(dtype, copy=False)
        require_finite(array, name)
    return array, origin


def contiguous(ops: Backend, array: Array, dtype: DType = None) -> Array:
    """`array` as operators take it: on the backend, in C order, and of `dtype`."""
    return ops.xp.ascontiguousarray(ops.asarray(array), dtype=dtype)


def common_origin(origins: Sequence[Origin]) -> Origin:
    """What several arguments give back together: a GPU array if any is one."""
    return max(origins, key=lambda origin: (origin.gpu is not None, origin.is_torch))


def on_host(value: Any) -> Array:
    """Any dense array that we take, as NumPy's."""
    return Origin().restore(unwrap(value, "the array")[0])


def require_log_domain(values: Array) -> None:
    if values.size and (lowest := float(values.min())) <= -1:
        raise ValueError(
            f"log1p needs values above -1, but one is {lowest:g}; it is meant for counts"
        )
