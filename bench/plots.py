"""Time against accuracy, for each case that measures an error."""

import math
import textwrap
from pathlib import Path
from typing import Any


def time_to_accuracy(cases: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """One panel a case; lower and further left is better."""
    from matplotlib import ticker
    from matplotlib.figure import Figure

    panels = {
        title: rows for title, rows in cases.items() if all("error" in r["metrics"] for r in rows)
    }
    if not panels:
        return
    columns = min(len(panels), 3)
    figure = Figure((4.4 * columns, 3.5 * math.ceil(len(panels) / columns)), layout="constrained")
    for number, (title, rows) in enumerate(panels.items(), start=1):
        axis = figure.add_subplot(math.ceil(len(panels) / columns), columns, number)
        for row, marker in zip(rows, "osD^vP*X<>" * 9):
            name = (
                f"ours, {row['contender']} ({row['backend']})"
                if row["backend"]
                else row["contender"]
            )
            colour = "#2166ac" if row["backend"] else "#d6604d"
            axis.plot(
                row["metrics"]["seconds"], row["metrics"]["error"], marker, color=colour, label=name
            )
        errors = [row["metrics"]["error"] for row in rows]
        axis.set(xscale="log", xlabel="seconds", ylabel="relative error")
        axis.set_ylim(0.97 * min(errors), 1.08 * max(errors))
        axis.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter(ticker.NullFormatter())
        axis.set_title(textwrap.fill(title, 48), fontsize=9)
        axis.legend(fontsize=7, frameon=False, loc="upper left")
    figure.savefig(path, dpi=100)
