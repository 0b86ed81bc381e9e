"""Functions on grids. Each takes points of the unit cube as (modes, count)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Gridded(NamedTuple):
    of_points: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]

    def __call__(self, coords):
        return self.of_points((coords + 0.5) / np.array(self.shape)[:, None])


def _between(x, bounds):
    return (low + (high - low) * row for row, (low, high) in zip(x, bounds))


def borehole(x):
    """The flow of water through one, from Morris, Mitchell and Ylvisaker (1993)."""
    bounds = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
    rw, r, tu, hu, tl, hl, length, kw = _between(x, [*bounds, (1120, 1680), (9855, 12045)])
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def ackley(x):
    x = 8 * x - 3.7
    waves = np.cos(2 * np.pi * x).mean(axis=0)
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x * x).mean(axis=0))) - np.exp(waves)


def rosenbrock(x):
    x = 4 * x - 2
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def reciprocal(x):
    return 1 / (1 + x.sum(axis=0))


def spherical_wave(x):
    distance = np.sqrt(1 + (x * x).sum(axis=0))
    return np.cos(20 * distance) / distance


def gaussian(x):
    """A peak, in which each variable is tied to the next."""
    x = 6 * x - 3
    return np.exp(-0.5 * (x * x).sum(axis=0) + 0.4 * (x[1:] * x[:-1]).sum(axis=0))


def call_option(x):
    """A smoothed payoff on a basket of assets."""
    shares = 1 / np.arange(1, len(x) + 1)
    return np.logaddexp(0, 4 * (shares @ np.exp(x - 0.5) / shares.sum() - 1))


FUNCTIONS = {
    "borehole": Gridded(borehole, (32,) * 8),
    "ackley": Gridded(ackley, (32,) * 10),
    "gaussian": Gridded(gaussian, (24,) * 12),
    "wave": Gridded(spherical_wave, (32,) * 16),
    "option": Gridded(call_option, (32,) * 20),
    "rosenbrock": Gridded(rosenbrock, (32,) * 30),
    "reciprocal": Gridded(reciprocal, (16,) * 40),
}
