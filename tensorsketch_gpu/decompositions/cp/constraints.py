"""What a CP model may be held to."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...data.source import Source
from ...intake import checks


def _modes(name: str, value: object, source: Source) -> frozenset[int]:
    if not isinstance(value, Iterable) or isinstance(value, str):
        raise TypeError(f"{name} must be a list of modes, not {value!r}")
    return frozenset(
        checks.mode_number(f"each of {name}", mode, len(source.shape), source.labelling.mode_names)
        for mode in value
    )


class FactorRidge(float):
    """A `ridge` on the factors' squared norms, as TensorLy's is, and not on the weights'."""


class Constraints(NamedTuple):
    nonnegative: frozenset[int] = frozenset()
    fixed: frozenset[int] = frozenset()
    ridge: float = 0.0
    ridge_is_on_factors: bool = False

    @classmethod
    def checked(
        cls,
        nonnegative: object,
        ridge: float,
        fixed_modes: object,
        source: Source,
        method: str,
        init: object,
    ) -> "Constraints":
        order = len(source.shape)
        if isinstance(nonnegative, bool | np.bool_):
            nonnegative = range(order) if nonnegative else ()
        fixed = _modes("fixed_modes", () if fixed_modes is None else fixed_modes, source)
        if len(fixed) == order:
            raise ValueError("fixed_modes holds every mode, which leaves nothing to solve for")
        if fixed and isinstance(init, str):
            raise ValueError("fixed_modes needs a model as init, whose factors they keep")
        held = cls(
            _modes("nonnegative", nonnegative, source) - fixed,
            fixed,
            checks.non_negative("ridge", ridge),
            isinstance(ridge, FactorRidge),
        )
        if method == "tucker" and (held.nonnegative or fixed):
            raise ValueError(
                "method 'tucker' changes the basis of each mode, so it cannot keep nonnegative or "
                "fixed_modes; choose another method"
            )
        return held
