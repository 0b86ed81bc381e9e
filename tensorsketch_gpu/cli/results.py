"""Deliver a command's result: to a file, as a picture, and as text or JSON."""

import argparse
import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

from .. import plot
from ..intake.labels import labelling_of
from ..io import save
from ..io.atomic import replacing
from ..tensors.components import leaders
from ..tensors.cp import CPTensor
from ..tensors.interpolative import InterpolativeDecomposition
from .output import describe_tensor


def _components(model: CPTensor, top: int) -> list[dict[str, Any]]:
    labelling = labelling_of(model)

    def leading(mode: int, number: int) -> dict[str, Any]:
        entries = leaders(model.factors[mode][:, number], labelling, mode, top)
        return {"mode": labelling.name_of(mode), "leading": [entry._asdict() for entry in entries]}

    return [
        {
            "weight": float(weight),
            "modes": [leading(mode, number) for mode in range(len(model.shape))],
        }
        for number, weight in enumerate(model.weights)
    ]


def _as_json(result: Any, tensor: Any, arguments: argparse.Namespace) -> str:
    fields = {
        "shape": tuple(map(int, tensor.shape)),
        "rank": result.rank,
        **dataclasses.asdict(result.report),
    }
    del fields["kept_terms"]
    fields["fit"] = None if math.isnan(fields["fit"]) else fields["fit"]  # never measured
    if isinstance(result, CPTensor):
        fields["components"] = _components(result, arguments.top)
    if isinstance(result, InterpolativeDecomposition):
        fields["indices"] = result.indices.tolist()
    return json.dumps(fields)


def _picture(result: Any, arguments: argparse.Namespace) -> Any:
    if isinstance(result, InterpolativeDecomposition):
        return plot.coefficients(result)
    return (
        plot.components(result, top=arguments.top)
        if hasattr(result, "factors")
        else plot.convergence(result)
    )


def deliver(result: Any, tensor: Any, lines: Sequence[str], arguments: argparse.Namespace) -> None:
    """The file comes first: it is what a long run must not lose."""
    if arguments.output:
        save(result, arguments.output)
    if arguments.plot:
        with replacing(arguments.plot) as stream:
            _picture(result, arguments).savefig(
                stream, format=arguments.plot.suffix[1:].lower(), dpi=120
            )
    if arguments.json:
        print(_as_json(result, tensor, arguments))
    else:
        print(describe_tensor(tensor), *lines, sep="\n")
