"""What the commands print."""

from typing import Any

from ..intake.labels import labelling_of
from ..tensors.components import leaders
from ..tensors.cp import CPTensor
from ..tensors.model import Model, arrays_of
from ..tensors.report import Report


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that none steers the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def describe_tensor(tensor: Any) -> str:
    shape = " x ".join(map(str, tensor.shape))
    names = getattr(tensor, "mode_names", None)
    nonzeros = f", {tensor.nnz:,} nonzeros" if hasattr(tensor, "nnz") else ""
    return printable(shape + (f" ({' x '.join(names)})" if names else "") + nonzeros)


def describe_run(report: Report) -> str:
    fit = f"fit {report.fit:.4f}{' (estimated)' if report.fit_is_estimate else ''}"
    return (
        f"{fit} after {report.iterations} sweeps ({report.stop_reason}) in {report.seconds:.2f} s; "
        f"method {report.method}, backend {report.backend}"
    )


def describe_components(model: CPTensor, count: int) -> list[str]:
    labelling, lines = labelling_of(model), []
    names = [printable(labelling.name_of(mode)) for mode in range(len(model.shape))]
    for component, weight in enumerate(model.weights):
        lines += ["", f"Component {component}, weight {weight:.4g}"]
        for mode, factor in enumerate(model.factors):
            top = leaders(factor[:, component], labelling, mode, count)
            entries = ", ".join(f"{printable(label)} ({value:.2f})" for label, value in top)
            lines.append(f"  {names[mode]:{max(map(len, names))}}  {entries}")
    return lines


def describe_model(model: Model, count: int) -> list[str]:
    if isinstance(model, CPTensor):
        return describe_components(model, count)
    arrays = arrays_of(model)
    shapes = ", ".join(" x ".join(map(str, array.shape)) for array in arrays)
    return [
        f"rank {model.rank}: {sum(array.size for array in arrays):,} numbers in arrays of {shapes}"
    ]
