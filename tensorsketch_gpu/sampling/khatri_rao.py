"""Sample the rows of a Khatri-Rao product."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..backends import Array, Backend
from ..backends.keys import Seed, key_from
from ..backends.memory import require_memory
from ..tensors import checks
from ..tensors.cp import CPTensor
from ..tensors.intake import computing
from ..tensors.model import form_of, origin_of
from .product import ProductSampler
from .rows import Factor, RowSampler

METHODS = ("product-leverage", "hybrid-leverage")


@dataclass(frozen=True, eq=False)
class KhatriRaoSample:
    """Weighted rows of a Khatri-Rao product Z, so that ``rows.T @ rows`` estimates ``Z.T @ Z``.

    Attributes
    ----------
    indices : array of shape (s, N)
        Distinct rows, as one index per factor; s is at most the number of samples.
    probabilities : array of shape (s,)
        The chance that a single draw gives that row.
    weights : array of shape (s,)
    rows : array of shape (s, R)
        The rows of Z, each times its weight.
    """

    indices: Array
    probabilities: Array
    weights: Array
    rows: Array


def require_room_for_samples(ops: Backend, samples: int, order: int, width: int) -> None:
    needed = 8 * samples * (3 * width + 4 * order)
    require_memory(ops, needed, f"drawing {samples} rows of length {width}", "use fewer samples")


def khatri_rao_sampler(
    ops: Backend,
    method: str,
    samples: int,
    sketch_size: int | None = None,
    threshold: float | None = None,
) -> RowSampler:
    """The sampler behind one of `METHODS`."""
    if method == "hybrid-leverage":
        return ProductSampler(ops, samples, 1 / samples if threshold is None else threshold)
    return ProductSampler(ops, samples)


def sample_khatri_rao(
    factors: Sequence[Any],
    samples: int,
    *,
    method: str = "exact-leverage",
    sketch_size: int | None = None,
    threshold: float | None = None,
    rng: Seed = None,
    backend: str | None = None,
) -> KhatriRaoSample:
    """Sample rows of the Khatri-Rao product of `factors` by leverage, without forming it.

    Parameters
    ----------
    factors : sequence of array_like
        N matrices with R columns each.
    samples : int
        Draws to make. Repeated rows are merged, so fewer may come back.
    method : str
        ``"product-leverage"`` draws each index from its own factor's scores.
        ``"hybrid-leverage"`` first takes every row above `threshold`, with weight 1.
    threshold : float, optional
        For ``"hybrid-leverage"``; by default ``1 / samples``.
    rng : int or numpy.random.Generator, optional
    backend : str, optional

    Returns
    -------
    KhatriRaoSample

    Examples
    --------
    >>> factors = [np.eye(3)[:, :2], np.ones((2, 2))]
    >>> sample = tsg.sample_khatri_rao(factors, 100, method="hybrid-leverage", rng=0)
    >>> sample.rows.T @ sample.rows
    array([[2., 0.],
           [0., 2.]])
    """
    model = CPTensor(None, factors)
    samples = checks.integer("samples", samples)
    checks.choice("method", method, METHODS)
    if method != "hybrid-leverage":
        checks.unused(method, threshold=threshold)
    elif threshold is not None and not 0 < checks.non_negative("threshold", threshold) <= 1:
        raise ValueError(f"threshold must be a probability above 0, not {threshold}")
    if method != "sketched-leverage":
        checks.unused(method, sketch_size=sketch_size)
    sketch_size = checks.optional_integer("sketch_size", sketch_size, model.rank)
    key, origin = key_from(rng), origin_of(model)
    with computing(backend, origin) as ops, ops.own_threads():
        require_room_for_samples(ops, samples, len(model.shape), model.rank)
        matrices = form_of(model, ops).factors
        sampler = khatri_rao_sampler(ops, method, samples, sketch_size, threshold)
        sample = sampler.sample({n: Factor.of(ops, m) for n, m in enumerate(matrices)}, key)
        rows = ops.khatri_rao_rows(matrices, sample.indices, sample.weights)
        return KhatriRaoSample(*map(origin.restore, (*sample, rows)))
