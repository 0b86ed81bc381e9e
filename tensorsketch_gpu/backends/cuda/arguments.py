"""Check a kernel's arguments, and convert them to the bytes that it reads."""

import functools
import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from ..protocol import Array
from .sources import TEMPLATE_TYPES, Parameter, Signature

MAX_ORDER = 32  # as in kernels/common.cuh

DTYPES: dict[str, np.dtype[Any]] = {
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


_STRUCT = np.dtype([("at", np.int64, (MAX_ORDER,))])
_PACKERS = [struct.Struct(f"{n}q{8 * (MAX_ORDER - n)}x").pack for n in range(MAX_ORDER + 1)]


def by_value(numbers: Sequence[int]) -> Array:
    """A Table or Sizes: CuPy passes a NumPy array of one element as a struct."""
    if len(numbers) > MAX_ORDER:
        raise ValueError(f"has {len(numbers)} items, but at most {MAX_ORDER} fit")
    return np.frombuffer(_PACKERS[len(numbers)](*numbers), _STRUCT)


def signed(number: int) -> int:
    """64 bits as Sizes holds them."""
    return number - (number >> 63 << 64)


class _Binding:
    """Goes through arguments one by one, learning their template types, or what is wrong."""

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
        matching = [name for name in allowed if DTYPES[name] == array.dtype]
        if not matching:
            raise TypeError(f"must hold {' or '.join(allowed)}, not {array.dtype}")
        if not array.flags.c_contiguous:
            raise ValueError("must be C-contiguous")
        if self.device not in (None, array.device.id):
            raise ValueError(f"is on GPU {array.device.id}, and the others on GPU {self.device}")
        self.types[type_name], self.device = matching[0], array.device.id
        return array

    def _scalar(self, value: Any, type_name: str) -> Any:
        dtype = DTYPES[type_name]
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
            arrays: list[cupy.ndarray] = [self._array(item, parameter.type) for item in argument]
            return by_value([array.data.ptr for array in arrays])
        if parameter.type == "Sizes":
            return by_value([self._scalar(item, "i64") for item in argument])
        return self._scalar(argument, parameter.type)


def template_types(signature: Signature, arguments: Sequence[Any]) -> dict[str, str]:
    """The slow check, which names a wrong argument."""
    name, binding = signature.name, _Binding()
    if len(arguments) != len(signature.parameters):
        raise TypeError(f"{name} takes {len(signature.parameters)} arguments, not {len(arguments)}")
    for parameter, argument in zip(signature.parameters, arguments):
        try:
            binding.convert(parameter, argument)
        except (TypeError, ValueError) as error:
            raise type(error)(f"argument {parameter.name!r} of kernel {name} {error}") from None
    return binding.types


# Most of a kernel's numbers recur from one launch to the next.
_remembered = functools.lru_cache(4096, typed=True)
_sizes = functools.lru_cache(4096)(by_value)


def _integer(kind: type) -> Callable[[Any], Any]:
    return _remembered(lambda value: kind(operator.index(value)))  # NumPy refuses an overflow


_CONVERTERS = {name: _integer(DTYPES[name].type) for name in ("int", "i64", "u64")}


def planned(signature: Signature, types: dict[str, str]) -> Callable[..., tuple[Any, ...]]:
    """The quick check, as a function of the device and arguments of the types that were found.

    It is written out for the kernel, as a loop over the parameters takes twice as long. At any
    fault it raises some exception, for the slow check to explain.
    """
    lines, results = [], []
    for place, (_, kind, type_name) in enumerate(signature.parameters):
        name, dtype = f"a{place}", f"dtype_{types.get(type_name)}"
        test = f"if a.dtype != {dtype} or not a.flags.c_contiguous or a.device.id != device:"
        test += " raise TypeError"
        if kind == "array":
            lines.append(test.replace(" a.", f" {name}."))
            results.append(name)
        elif kind == "table":
            lines += ["at = []", f"for a in {name}:", f"  {test}", "  at.append(a.data.ptr)"]
            lines.append(f"{name} = sizes(tuple(at))")
            results.append(name)
        else:
            forms = {"Sizes": "sizes(tuple({}))", "double": "float.__float__({})"}
            results.append(forms.get(type_name, f"to_{type_name}({{}})").format(name))
    names = ", ".join(f"a{place}" for place in range(len(results)))
    body = "\n  ".join([*lines, f"return {', '.join(results)},"])
    scope: dict[str, Any] = {f"dtype_{name}": dtype for name, dtype in DTYPES.items()}
    scope |= {f"to_{name}": convert for name, convert in _CONVERTERS.items()}
    exec(f"def convert(device, {names}):\n  {body}", scope := scope | {"sizes": _sizes})
    return scope["convert"]
