"""The objective that a model keeps, in the saved form."""

from collections.abc import Mapping
from typing import Any

from ..backends import Array
from ..objectives.objective import LOSSES, Objective
from ..objectives.penalties import NonNegative, Penalty, Ridge, WeightRidge
from ..objectives.prior import Prior

_PRIOR_ARRAYS = ("centre", "precision", "variance")


def _pack_penalty(penalty: Penalty) -> dict[str, Any]:
    kind = "ridge" if penalty.depends_on_scale else "weight_ridge"
    return {"nonnegative": penalty.is_nonnegative, kind: penalty.ridge}


def _unpack_penalty(fields: Mapping[str, Any]) -> Penalty:
    ridge = Ridge(fields["ridge"]) if "ridge" in fields else WeightRidge(fields["weight_ridge"])
    return NonNegative(ridge) if fields["nonnegative"] else ridge


def pack_objective(objective: Objective) -> tuple[dict[str, Any], dict[str, Array]]:
    priors = {mode: prior for mode, prior in enumerate(objective.priors) if prior}
    arrays = {
        f"prior_{mode}_{name}": part
        for mode, prior in priors.items()
        for name in _PRIOR_ARRAYS
        if (part := getattr(prior, name)) is not None
    }
    fields = {
        "loss": objective.loss.name,
        "penalties": list(map(_pack_penalty, objective.penalties)),
        "pseudocount": max((prior.pseudocount for prior in priors.values()), default=0.0),
    }
    return fields, arrays


def unpack_objective(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Objective:
    def prior_of(mode: int) -> Prior | None:
        centre, precision, variance = (arrays.get(f"prior_{mode}_{n}") for n in _PRIOR_ARRAYS)
        return None if centre is None else Prior(centre, precision, variance, fields["pseudocount"])

    penalties = list(map(_unpack_penalty, fields["penalties"]))
    return Objective(LOSSES[fields["loss"]], penalties, list(map(prior_of, range(len(penalties)))))
