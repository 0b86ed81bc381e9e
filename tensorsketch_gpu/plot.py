"""Pictures of models and runs (extra ``plot``). Each function returns a Matplotlib figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .backends import Array
from .decompositions.cp.rank_sweep import RankSweep
from .intake import checks
from .intake.arrays import on_host
from .intake.labels import Labelling, labelling_of
from .tensors.components import host_factors, leaders, shortened
from .tensors.cp import CPTensor
from .tensors.interpolative import InterpolativeDecomposition
from .tensors.models import as_model

__all__ = ["coefficients", "components", "convergence", "rank_sweep"]

_MOST_COMPONENTS = 8
_POSITIVE, _NEGATIVE = "#2166ac", "#d6604d"
_TEXT = {"parse_math": False, "usetex": False}  # labels are users' text, dollar signs and all


def _figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need Matplotlib: pip install matplotlib (extra 'plot')") from None
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(width, height), squeeze=False, layout="constrained"
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def _runs_in_order(labels: Array | None) -> bool:
    """Indices, numbers, dates and clock times are a line; other labels are categories."""
    if labels is None or labels.dtype.kind in "iufMm":
        return labels is None or bool((labels[1:] > labels[:-1]).all())
    return all(any(character.isdigit() for character in str(label)) for label in labels[:50]) and (
        len(labels) <= 1000
    )


def _line(axis: Any, column: Array, labelling: Labelling, mode: int) -> None:
    axis.plot(column, color=_POSITIVE, linewidth=1)
    axis.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    ticks = np.unique(np.linspace(0, len(column) - 1, 3).round().astype(int))
    axis.set_xticks(ticks, [shortened(labelling.label_of(mode, i), 12) for i in ticks], **_TEXT)


def _bars(axis: Any, column: Array, labelling: Labelling, mode: int, top: int) -> None:
    entries = leaders(column, labelling, mode, top)
    colours = [_POSITIVE if entry.value > 0 else _NEGATIVE for entry in entries]
    axis.barh(range(len(entries)), [entry.value for entry in entries], color=colours)
    axis.set_yticks(range(len(entries)), [shortened(entry.label, 22) for entry in entries], **_TEXT)
    axis.set_ylim(top - 0.5, -0.5)


def components(model: Any, which: Iterable[int] | None = None, *, top: int = 5) -> Any:
    """One row for each component, and one column for each mode.

    Modes that run in order are drawn as lines, and others as bars for their leading labels.

    Parameters
    ----------
    model : CPTensor or TuckerTensor
    which : iterable of int, optional
        The components, or columns of a Tucker model's factors; by default the first eight.
    top : int
        Bars in each panel.

    Examples
    --------
    >>> len(tsg.plot.components(tsg.cp_als(np.arange(24.0).reshape(2, 3, 4), 2)).axes)
    6
    """
    model, top = as_model(model, "model"), checks.integer("top", top)
    if not hasattr(model, "factors"):
        raise TypeError("a ring has no components to draw; see convergence, or its project method")
    factors, labelling = host_factors(model), labelling_of(model)
    count = max(factor.shape[1] for factor in factors)
    which = range(min(count, _MOST_COMPONENTS)) if which is None else which
    rows = [checks.integer("each of which", number, 0, count - 1) for number in which]
    figure, axes = _figure(
        len(rows), len(factors), 3 * len(factors) + 0.5, (0.17 * top + 0.45) * len(rows) + 0.4
    )
    for (row, mode), axis in np.ndenumerate(axes):
        if rows[row] >= factors[mode].shape[1]:
            axis.set_axis_off()
        elif _runs_in_order(labelling.labels[mode] if labelling.labels else None):
            _line(axis, factors[mode][:, rows[row]], labelling, mode)
        else:
            _bars(axis, factors[mode][:, rows[row]], labelling, mode, top)
    for mode, axis in enumerate(axes[0]):
        axis.set_title(shortened(labelling.name_of(mode), 30), **_TEXT)
    for number, axis in zip(rows, axes[:, 0]):
        weight = (
            f"\nweight {float(model.weights[number]):.3g}" if isinstance(model, CPTensor) else ""
        )
        axis.set_ylabel(f"#{number}{weight}", fontsize=9)
    return figure


def convergence(*models: Any) -> Any:
    """The fit each time it was measured, for one or more results of a decomposition.

    Examples
    --------
    >>> figure = tsg.plot.convergence(tsg.cp_als(np.arange(24.0).reshape(2, 3, 4), 2))
    >>> figure.axes[0].get_ylabel()
    'fit'
    """
    reports = [getattr(model, "report", None) for model in models]
    if not reports or not all(reports):
        raise ValueError("convergence needs results of a decomposition, which carry a report")
    figure, ((axis,),) = _figure(1, 1, 6, 3.6)
    for report in filter(None, reports):
        label = f"{report.method}, {report.seconds:.2g} s"
        axis.plot(report.measured_after, report.history, marker=".", label=label)
    axis.set(xlabel="sweeps", ylabel="fit")
    axis.xaxis.get_major_locator().set_params(integer=True)
    for text in axis.legend(frameon=False).get_texts():
        text.set(**_TEXT)
    return figure


def rank_sweep(sweep: RankSweep) -> Any:
    """Fit, agreement between restarts, and any holdout error, against rank.

    Examples
    --------
    >>> len(tsg.plot.rank_sweep(tsg.rank_sweep(np.arange(24.0).reshape(2, 3, 4), [1, 2])).axes)
    2
    """
    panels = 2 + (sweep.holdout_errors is not None)
    figure, ((fit, agreement, *others),) = _figure(1, panels, 4 * panels, 3.2)
    for axis in others:
        axis.plot(sweep.ranks, sweep.holdout_errors, "o-", color=_POSITIVE)
        axis.axvline(sweep.best_rank, color=_NEGATIVE, linewidth=1, zorder=0)
        axis.set(xlabel="rank", ylabel="error on hidden entries")
    fit.plot(sweep.ranks, sweep.fits, ".", color="0.65")
    fit.plot(sweep.ranks, sweep.fits[:, 0], "o-", color=_POSITIVE)
    fit.set(xlabel="rank", ylabel="fit (line: best restart)")
    agreement.plot(sweep.ranks, sweep.agreement, "o-", color=_POSITIVE)
    agreement.set(xlabel="rank", ylabel="agreement between restarts", ylim=(0, 1.05))
    for axis in figure.axes:
        axis.xaxis.get_major_locator().set_params(integer=True)
    return figure


def coefficients(decomposition: InterpolativeDecomposition) -> Any:
    """How an ID expresses each column in the chosen ones.

    Examples
    --------
    >>> tsg.plot.coefficients(tsg.matrix_id(np.arange(12.0).reshape(3, 4), 2)).axes[0].get_xlabel()
    'column'
    """
    indices, matrix = map(on_host, decomposition)
    order = np.argsort(indices)
    figure, ((axis,),) = _figure(1, 1, 7, 3.6)
    image = axis.imshow(matrix[order], cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    ticks = np.unique(np.linspace(0, len(order) - 1, 10).round().astype(int))
    axis.set(
        xlabel="column", ylabel="chosen column", yticks=ticks, yticklabels=indices[order][ticks]
    )
    figure.colorbar(image, label="coefficient", extend="both")
    return figure
