"""What a fit under a mask has learnt of one mode's rows."""

from typing import NamedTuple

from ..backends import Array


class Prior(NamedTuple):
    """Gaussian, or for the Poisson loss a gamma distribution. See docs/objectives.md."""

    centre: Array  # the best guess at a row of which nothing is observed
    precision: Array | None = None  # times the noise
    variance: Array | None = None  # what the other factors' adds to the mean Gram matrix
    pseudocount: float = 0.0
