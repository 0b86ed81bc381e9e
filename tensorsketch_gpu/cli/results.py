"""Deliver a command's result: to a file, as a picture, and as text or JSON."""

import argparse
import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

from .. import plot
from ..intake.labels import labelling_of
from ..io import save
from ..io.atomic import replacing
from ..io.save import format_of
from ..tensors.components import leaders
from ..tensors.cp import CPTensor
from ..tensors.interpolative import InterpolativeDecomposition
from ..tensors.solutions import SVD, as_components
from .output import describe_tensor


def _leading(model: Any, mode: int, number: int, top: int) -> dict[str, Any]:
    labelling = labelling_of(model)
    entries = leaders(model.factors[mode][:, number], labelling, mode, top)
    return {"mode": labelling.name_of(mode), "leading": [entry._asdict() for entry in entries]}


def _components(model: CPTensor, top: int) -> list[dict[str, Any]]:
    return [
        {
            "weight": float(weight),
            "modes": [_leading(model, mode, number, top) for mode in range(len(model.shape))],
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
    if fields["deviance"] is None:
        del fields["deviance"]
    fields["fit"] = None if math.isnan(fields["fit"]) else fields["fit"]  # never measured
    if isinstance(result, CPTensor):
        fields["components"] = _components(result, arguments.top)
    elif hasattr(result, "core"):
        fields["factors"] = [
            [_leading(result, mode, n, arguments.top) for n in range(rank)]
            for mode, rank in enumerate(result.rank)
        ]
    if isinstance(result, InterpolativeDecomposition):
        fields["indices"] = result.indices.tolist()
        fields["labels"] = None if result.labels is None else list(map(str, result.labels))
    return json.dumps(fields)


def _picture(result: Any, arguments: argparse.Namespace) -> Any:
    if isinstance(result, InterpolativeDecomposition):
        return plot.coefficients(result)
    return (
        plot.components(result, top=arguments.top)
        if hasattr(result, "factors")
        else plot.convergence(result)
    )


def write_files(result: Any, draw: Callable[[], Any], arguments: argparse.Namespace) -> None:
    if arguments.output:
        save(result, arguments.output)
    if arguments.plot:
        with replacing(arguments.plot) as stream:
            draw().savefig(stream, format=arguments.plot.suffix[1:].lower(), dpi=120)


def deliver(result: Any, tensor: Any, lines: Sequence[str], arguments: argparse.Namespace) -> None:
    """A closed pipe must not lose the file, nor a full disk the text."""
    whole, result = result, as_components(result) if isinstance(result, SVD) else result
    is_table = arguments.output and format_of(arguments.output) == "csv"
    try:
        write_files(result if is_table else whole, lambda: _picture(result, arguments), arguments)
    finally:
        text = [describe_tensor(tensor), *lines]
        print(_as_json(result, tensor, arguments) if arguments.json else "\n".join(text))
