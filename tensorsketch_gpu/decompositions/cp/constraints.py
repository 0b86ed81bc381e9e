"""What a CP model may be held to."""

from collections.abc import Iterable

import numpy as np

from ...data.source import Source
from ...intake import checks
from ...objectives.objective import LOSSES, Objective
from ...objectives.penalties import NonNegative, Penalty, WeightRidge
from ..options import Options


def _modes(name: str, value: object, source: Source) -> frozenset[int]:
    if not isinstance(value, Iterable) or isinstance(value, str):
        raise TypeError(f"{name} must be a list of modes, not {value!r}")
    return frozenset(
        checks.mode_number(f"each of {name}", mode, len(source.shape), source.labelling.mode_names)
        for mode in value
    )


def checked_fixed_modes(fixed_modes: object, source: Source, init: object) -> frozenset[int]:
    fixed = _modes("fixed_modes", () if fixed_modes is None else fixed_modes, source)
    if len(fixed) == len(source.shape):
        raise ValueError("fixed_modes holds every mode, which leaves nothing to solve for")
    if fixed and isinstance(init, str):
        raise ValueError("fixed_modes needs a model as init, whose factors they keep")
    return fixed


def checked_objective(
    loss_name: str,
    nonnegative: object,
    ridge: float | Penalty,
    fixed: frozenset[int],
    source: Source,
    options: Options,
) -> Objective:
    """A drop-in may pass its own kind of `ridge`, as a `Penalty`."""
    modes = range(len(source.shape))
    loss = LOSSES[checks.choice("loss", loss_name, tuple(LOSSES))]
    if not isinstance(ridge, Penalty):
        ridge = WeightRidge(checks.non_negative("ridge", ridge))
    if not loss.is_quadratic:
        options.require_exact(f"loss={loss_name!r}")
        source.require_no_function(f"loss={loss_name!r}")
        if ridge.has_value:
            raise ValueError(
                f"ridge is a penalty on the squared loss; leave it out for loss={loss_name!r}"
            )
    if loss.lower_bound == 0:
        nonnegative = True
    if isinstance(nonnegative, bool | np.bool_):
        nonnegative = modes if nonnegative else ()
    bounded = _modes("nonnegative", nonnegative, source) - fixed
    if options.method == "tucker" and (bounded or fixed):
        raise ValueError(
            "method 'tucker' changes the basis of each mode, so it cannot keep nonnegative or "
            "fixed_modes; choose another method"
        )
    return Objective(loss, [NonNegative(ridge) if mode in bounded else ridge for mode in modes])
