"""Draw the EEG's time courses with and without `smooth`: ``python -m bench.draw_smooth``."""

from pathlib import Path

from matplotlib.figure import Figure

import tensorsketch_gpu as tsg

from . import data

# A few trials, as the noise of many averages away by itself.
X = data.eeg()[:6]
figure = Figure((9, 3), layout="constrained")
for axes, strength in zip(figure.subplots(1, 2, sharey=True), (0, 30)):
    model = tsg.cp_als(X, 3, smooth={1: strength}, ridge=0.01, rng=0)
    axes.plot(model.factors[1])
    axes.set(title=f"smooth={{1: {strength}}}, error {model.report.error:.3f}", xlabel="time step")
figure.savefig(Path(__file__).parents[1] / "docs/smooth.png", dpi=80)
