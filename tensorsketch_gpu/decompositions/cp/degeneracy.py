"""Tell the user when components of a CP model cancel each other."""

import numpy as np

from ...backends import Backend, resolve
from ...backends.algebra import gram, hadamard, reciprocal
from ...intake.warning import warn
from ...tensors.cp import CPForm

# Components cancel if their sum has less than this share of the squares that they have apart.
_SHARE = 0.15
# A pair with less than this share of the model's squared norm is not worth a word.
_NEGLIGIBLE = 1e-3
_MOST_LISTED = 5


def cancelling(inner: np.ndarray) -> list[int]:
    """From the components' inner products: a pair that cancels, or else a larger group."""
    squares, together = np.diag(inner), inner.sum()
    apart = squares[:, None] + squares[None, :]
    shares = 1 + 2 * inner * reciprocal(resolve("numpy"), apart, _NEGLIGIBLE * abs(together))
    if float(shares.min()) < _SHARE:
        return sorted(divmod(int(np.argmin(shares)), len(inner)))
    if bool(together < _SHARE * squares.sum()):
        return np.flatnonzero(4 * squares >= squares.max()).tolist()
    return []


def warn_if_degenerate(ops: Backend, form: CPForm) -> None:
    if len(form.factors) < 3:  # a matrix has a best approximation of every rank
        return
    weights = form.weights.astype(np.float64)
    inner = hadamard(gram(ops, factor) for factor in form.factors) * weights[:, None] * weights
    if group := cancelling(ops.to_host(inner)):
        which = f"components {', '.join(map(str, group))}"
        warn(
            f"the model is degenerate: at rank {len(inner)}, "
            f"{which if len(group) <= _MOST_LISTED else f'{len(group)} components'} largely cancel "
            "each other, so they mean nothing one by one, though the fit holds. Pass a small "
            "penalty such as ridge=1e-3, or nonnegative=True, or try another rank"
        )
