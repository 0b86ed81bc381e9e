"""A device array that is no more forgiving than CuPy's, and in places less."""

import operator
import sys
import types
import weakref

import numpy as np

from .state import Device, EmulationError, device

# The extent behind each address that has been handed out, for pointers that travel in structs.
addressed = weakref.WeakValueDictionary()


def wrap(value, parent=None, launches=1):
    """NumPy results as device arrays; as in CuPy, a reduction gives a 0-d array.

    Whatever is not a view counts as made by a launch.
    """
    if isinstance(value, tuple | list):
        return tuple(wrap(item, None, launches * (n == 0)) for n, item in enumerate(value))
    array = ndarray.__new__(ndarray)
    array.host = np.asarray(value)
    if parent is not None and np.may_share_memory(array.host, parent.host):
        array.device, array.base = parent.device, parent
        return array
    array.device, array.base = Device(), None
    device.counts["launches"] += launches * (array.size > 0)
    if array.host.nbytes >= 1024:
        device.allocate(array.host.nbytes)
        weakref.finalize(array, device.release, array.host.nbytes)
    return array


def unwrap(value):
    """An argument for NumPy. Host arrays, and arrays of another GPU, are refused."""
    if isinstance(value, ndarray):
        if value.device.id != device.current.id:
            raise EmulationError(
                f"an array of GPU {value.device.id} is used on GPU {device.current.id}"
            )
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def operand(value):
    if isinstance(value, tuple | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
        device.counts["waits"] += 1
    return tuple(map(operand, parts))


def _in_range(action):
    try:
        return action()
    except IndexError as error:
        raise EmulationError(f"CuPy would wrap this index around: {error}") from None


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_function__(self, function, *args):
        """Dask calls NumPy's functions on its chunks, and CuPy takes them with its own arrays."""
        if not sys._getframe(1).f_globals["__name__"].startswith("dask."):
            raise EmulationError(f"numpy.{function.__name__} is called on a device array")
        _, arguments, options = args
        return wrap(function(*unwrap(arguments), **options))

    @property
    def T(self):
        return wrap(self.host.T, self)

    @property
    def real(self):
        return wrap(self.host.real, self)

    @property
    def imag(self):
        return wrap(self.host.imag, self)

    def conj(self):
        return wrap(unwrap(self).conj(), self)

    @property
    def flags(self):
        names = ("c_contiguous", "f_contiguous")
        return types.SimpleNamespace(**{name: getattr(self.host.flags, name) for name in names})

    @property
    def data(self):
        addressed[self.host.ctypes.data] = self
        return types.SimpleNamespace(ptr=self.host.ctypes.data)

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        key = _index(key)
        return wrap(
            _in_range(lambda: self.host[key if Ellipsis in map(_plain, key) else (*key, ...)]), self
        )

    def __setitem__(self, key, value):
        device.counts["launches"] += 1
        _in_range(lambda: unwrap(self).__setitem__(_index(key), operand(value)))

    def __dlpack__(self, stream=None):
        return self

    def get(self):
        device.counts.update({"waits": 1, "downloads": 1, "downloaded bytes": self.nbytes})
        return self.host.copy()

    def astype(self, dtype, copy=True):
        return self if not copy and self.dtype == dtype else wrap(unwrap(self).astype(dtype))

    def set(self, arr):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("the shapes and dtypes must be equal")
        if not (self.flags.c_contiguous or self.flags.f_contiguous):
            raise RuntimeError("Cannot set to non-contiguous array")
        device.counts.update({"uploads": 1, "uploaded bytes": arr.nbytes})
        unwrap(self)[...] = arr

    def copy(self):
        """To the current device, whichever holds the array."""
        return wrap(self.host.copy())

    def reshape(self, *shape):
        return wrap(self.host.reshape(*shape), self)

    def transpose(self, *axes):
        return wrap(self.host.transpose(*axes), self)

    def view(self, dtype):
        return wrap(self.host.view(dtype), self)

    def take(self, indices, axis=None):
        return wrap(_in_range(lambda: unwrap(self).take(operand(indices), axis)))

    def sort(self):
        device.counts["launches"] += 1
        device.require(self.nbytes)  # a radix sort's second buffer
        unwrap(self).sort()

    def sum(self, axis=None, dtype=None):
        return wrap(_quick_to_reduce(self, axis, dtype).sum(axis, dtype))

    def max(self, axis=None):
        return wrap(_quick_to_reduce(self, axis).max(axis))

    def min(self, axis=None):
        return wrap(_quick_to_reduce(self, axis).min(axis))

    def argmax(self, axis=None):
        return wrap(unwrap(self).argmax(axis))

    def argmin(self, axis=None):
        return wrap(unwrap(self).argmin(axis))


def _quick_to_reduce(array, axis, dtype=None):
    """CuPy has no ready kernel for these, and builds one from CUB, which takes seconds."""
    is_contiguous = axis is None or array.ndim - 1 in np.mod(axis, array.ndim).flat
    if is_contiguous and (array.dtype == bool or dtype is not None):
        raise EmulationError("this reduction is slow to compile; use count_true, or cast first")
    return unwrap(array)


def _plain(part):
    return None if isinstance(part, np.ndarray) else part


def elementwise(function, *operands):
    """A GPU raises no floating-point warnings, and need not keep its operands' memory order."""
    with np.errstate(all="ignore"):
        return wrap(np.asarray(function(*map(operand, operands)), order="C"))


def _in_place(function):
    def method(self, other):
        device.counts["launches"] += 1
        with np.errstate(all="ignore"):
            function(unwrap(self), operand(other))
        return self

    return method


def _to_python(kind):
    def method(self):
        device.counts["waits"] += 1
        return kind(self.host.item())

    return method


def _define():
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides"):
        setattr(ndarray, name, property(operator.attrgetter(f"host.{name}")))
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", _to_python(kind))
    arithmetic = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow"]
    arithmetic += ["and", "or", "lshift", "rshift"]
    comparisons = ["lt", "le", "gt", "ge", "eq", "ne"]
    for name in [*arithmetic, *comparisons, "matmul", "neg", "abs", "invert"]:
        function = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__{name}__", lambda *both, f=function: elementwise(f, *both))
        if name in arithmetic:
            setattr(ndarray, f"__r{name}__", lambda a, b, f=function: elementwise(f, b, a))
            setattr(ndarray, f"__i{name}__", _in_place(getattr(operator, f"__i{name}__")))


_define()
