"""A complex FFT of several signals at once, one in each lane, for lengths made of 2, 3 and 5.

It exists to be fused with other loops, which pocketfft cannot be. Entry k of a signal is in rows
2k (real) and 2k + 1 (imaginary) of a panel. It works in place, by decimation in frequency, and
leaves the spectrum in the order that `Plan.places` gives.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..protocol import Array, DType
from .lanes import Width, load, splat, store
from .threads import jit

Complex = tuple[Any, Any]
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


class Plan(NamedTuple):
    radices: Array
    turns: Array  # (length, 2): the roots of unity
    places: Array  # where each frequency ends up


@functools.lru_cache(maxsize=8)
def plan_for(length: int, dtype: DType) -> Plan | None:
    radices, rest = [], length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return None
    angles = np.arange(length) * (-2 * np.pi / length)
    turns = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return Plan(np.array(radices, np.int64), turns, np.arange(length).reshape(radices).T.ravel())


@register_jitable(_nrt=False)
def get(panel: Array, k: int, width: Width) -> Complex:
    return load(panel, 2 * k, width), load(panel, 2 * k + 1, width)


@register_jitable(_nrt=False)
def put(panel: Array, k: int, z: Complex) -> None:
    store(panel, 2 * k, z[0])
    store(panel, 2 * k + 1, z[1])


@register_jitable
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@register_jitable
def _sum_and_difference(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@register_jitable
def _minus_and_plus_i(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """``a - ib`` and ``a + ib``."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@register_jitable
def _plus_scaled(a: Complex, scale: Any, b: Complex) -> Complex:
    return a[0] + scale * b[0], a[1] + scale * b[1]


@register_jitable(_nrt=False)
def _put_turned(panel: Array, k: int, z: Complex, turns: Array, turn: int, width: Width) -> None:
    if turn:
        row = np.uint64(turn)
        z = times(z, (splat(turns[row, 0], panel, width), splat(turns[row, 1], panel, width)))
    put(panel, k, z)


# A butterfly takes the entries k, k + gap and so on, and turns its j-th result by j * turn.


@register_jitable(_nrt=False)
def _two(panel: Array, k: int, gap: int, turns: Array, turn: int, width: Width) -> None:
    first, second = _sum_and_difference(get(panel, k, width), get(panel, k + gap, width))
    put(panel, k, first)
    _put_turned(panel, k + gap, second, turns, turn, width)


@register_jitable(_nrt=False)
def _three(panel: Array, k: int, gap: int, turns: Array, turn: int, width: Width) -> None:
    a, sine = get(panel, k, width), splat(_SIN_THIRD, panel, width)
    even, odd = _sum_and_difference(get(panel, k + gap, width), get(panel, k + 2 * gap, width))
    middle = _plus_scaled(a, splat(-0.5, panel, width), even)
    second, third = _minus_and_plus_i(middle, (sine * odd[0], sine * odd[1]))
    put(panel, k, (a[0] + even[0], a[1] + even[1]))
    _put_turned(panel, k + gap, second, turns, turn, width)
    _put_turned(panel, k + 2 * gap, third, turns, 2 * turn, width)


@register_jitable(_nrt=False)
def _four(panel: Array, k: int, gap: int, turns: Array, turn: int, width: Width) -> None:
    a, b = _sum_and_difference(get(panel, k, width), get(panel, k + 2 * gap, width))
    c, d = _sum_and_difference(get(panel, k + gap, width), get(panel, k + 3 * gap, width))
    (first, third), (second, fourth) = _sum_and_difference(a, c), _minus_and_plus_i(b, d)
    put(panel, k, first)
    _put_turned(panel, k + gap, second, turns, turn, width)
    _put_turned(panel, k + 2 * gap, third, turns, 2 * turn, width)
    _put_turned(panel, k + 3 * gap, fourth, turns, 3 * turn, width)


@register_jitable(_nrt=False)
def _five(panel: Array, k: int, gap: int, turns: Array, turn: int, width: Width) -> None:
    a = get(panel, k, width)
    b, c = _sum_and_difference(get(panel, k + gap, width), get(panel, k + 4 * gap, width))
    d, e = _sum_and_difference(get(panel, k + 2 * gap, width), get(panel, k + 3 * gap, width))
    c1, c2 = splat(_COS_FIFTH, panel, width), splat(_COS_TWO_FIFTHS, panel, width)
    s1, s2 = splat(_SIN_FIFTH, panel, width), splat(_SIN_TWO_FIFTHS, panel, width)
    second, fifth = _minus_and_plus_i(
        _plus_scaled(_plus_scaled(a, c1, b), c2, d), (s1 * c[0] + s2 * e[0], s1 * c[1] + s2 * e[1])
    )
    third, fourth = _minus_and_plus_i(
        _plus_scaled(_plus_scaled(a, c2, b), c1, d), (s2 * c[0] - s1 * e[0], s2 * c[1] - s1 * e[1])
    )
    put(panel, k, (a[0] + b[0] + d[0], a[1] + b[1] + d[1]))
    _put_turned(panel, k + gap, second, turns, turn, width)
    _put_turned(panel, k + 2 * gap, third, turns, 2 * turn, width)
    _put_turned(panel, k + 3 * gap, fourth, turns, 3 * turn, width)
    _put_turned(panel, k + 4 * gap, fifth, turns, 4 * turn, width)


@jit
def transform(panel: Array, radices: Array, turns: Array, width: Width) -> None:
    length = span = len(turns)
    for radix in radices:
        gap, stride = span // radix, length // span
        for start in range(0, length, span):
            for j in range(gap):
                if radix == 4:
                    _four(panel, start + j, gap, turns, j * stride, width)
                elif radix == 5:
                    _five(panel, start + j, gap, turns, j * stride, width)
                elif radix == 2:
                    _two(panel, start + j, gap, turns, j * stride, width)
                else:
                    _three(panel, start + j, gap, turns, j * stride, width)
        span = gap
