"""Help to choose a CP rank."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends import Array
from ...backends.keys import Seed, derive, key_from
from ...data.source import take_tensor
from ...intake import checks
from ...tensors.cp import CPTensor
from ...tensors.metrics import factor_match_score
from .driver import cp_als


@dataclass(frozen=True, eq=False, repr=False)
class RankSweep:
    """CP models over a range of ranks.

    A good rank is one after which the fit gains little, while restarts still agree.

    Attributes
    ----------
    ranks : tuple of int
    fits : array of shape (ranks, restarts)
        Each row in descending order.
    agreement : array of shape (ranks,)
        The mean `factor_match_score` of the other restarts with the best; NaN if there are none.
    models : dict
        The best model of each rank.
    """

    ranks: tuple[int, ...]
    fits: Array
    agreement: Array
    models: dict[int, CPTensor]

    def __repr__(self) -> str:
        rows = zip(self.ranks, self.fits, self.agreement)
        lines = (f"{rank:4}  {fits[0]:8.4f}  {agreement:9.2f}" for rank, fits, agreement in rows)
        return "\n".join(["rank  best fit  agreement", *lines])


def rank_sweep(
    X: Any,
    ranks: Iterable[int],
    *,
    restarts: int = 3,
    rng: Seed = None,
    backend: str | None = None,
    **options: Any,
) -> RankSweep:
    """Run `cp_als` several times at each rank. The tensor is checked, moved and indexed once.

    Parameters
    ----------
    X : array_like or SparseTensor
    ranks : iterable of int
    restarts : int
    rng : int or numpy.random.Generator, optional
    backend : str, optional
    **options
        For `cp_als`. `init` defaults to ``"random"``, so that agreement between restarts says
        something about the tensor and not about the start.

    Returns
    -------
    RankSweep

    Examples
    --------
    >>> X = tsg.CPTensor([3.0, 4.0], [np.eye(5, 2)] * 3).to_dense()
    >>> tsg.rank_sweep(X, [1, 2], rng=0).fits[:, 0].round(3)
    array([0.4, 1. ])
    """
    source, key = take_tensor(X), key_from(rng)
    load_once: Any = functools.cache(source.load)
    source = source._replace(load=load_once)
    ranks = tuple(checks.integer("each of ranks", rank) for rank in ranks)
    checks.integer("the number of ranks", len(ranks))
    restarts, options = checks.integer("restarts", restarts), {"init": "random", **options}
    fits, agreement, best = [], [], {}
    for rank in ranks:
        models = [
            cp_als(source, rank, rng=derive(key, rank, restart), backend=backend, **options)
            for restart in range(restarts)
        ]
        row = np.array([model.report.fit for model in models if model.report])
        best[rank] = models.pop(int(row.argmax()))
        scores = [factor_match_score(best[rank], other, backend=backend) for other in models]
        fits.append(np.sort(row)[::-1])
        agreement.append(np.mean(scores) if scores else np.nan)
    return RankSweep(ranks, np.array(fits), np.array(agreement), best)
