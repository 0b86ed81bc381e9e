"""Choose distinct indices from a key."""

import numpy as np

from ..backends import Array, resolve


def distinct_indices(key: int, count: int, size: int) -> Array:
    """The first `count` of a random permutation of ``range(size)``, which is never formed."""
    moved: dict[int, int] = {}
    chosen = np.empty(count, np.int64)
    for place, number in enumerate(resolve("numpy").uniform(key, 0, count).tolist()):
        other = place + int(number * (size - place))  # a step of Fisher and Yates's shuffle
        chosen[place], moved[other] = moved.get(other, other), moved.get(place, place)
    return chosen
