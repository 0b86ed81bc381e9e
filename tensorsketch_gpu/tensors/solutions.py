"""The results of `truncated_svd` and `lstsq`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..backends import Array
from .cp import CPTensor
from .report import Report


@dataclass(frozen=True, eq=False, repr=False)
class SVD:
    """``A ≈ U * s @ Vt``, plus `mean` if it was centred; it unpacks as ``U, s, Vt``.

    Attributes
    ----------
    U, s, Vt : array
        The left singular vectors as columns, the values in descending order, and the right
        vectors as rows.
    report : Report
        Its ``error`` is the relative error, of the centred matrix if there is a `mean`.
    mean : array, or None
        Of each column.
    labels : tuple, or None
        The labels of the rows and of the columns, as arrays or None.
    """

    U: Array
    s: Array
    Vt: Array
    report: Report
    mean: Array | None = None
    labels: tuple[Array | None, ...] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix."""
        return self.U.shape[0], self.Vt.shape[1]

    @property
    def rank(self) -> int:
        """The number of singular triplets."""
        return len(self.s)

    def __repr__(self) -> str:
        centred = ", centred" * (self.mean is not None)
        return f"SVD(shape={self.shape}, rank={self.rank}{centred}, fit={self.report.fit:.4f})"

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.s, self.Vt))

    def __getitem__(self, item: int | slice) -> Any:
        return (*self,)[item]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """It unpacks as ``x, residual_norm``, which is ``‖A @ x − b‖`` for each column of b."""

    x: Array
    residual_norm: Array
    report: Report

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.residual_norm))

    def __getitem__(self, item: int | slice) -> Any:
        return (*self,)[item]


def as_components(svd: SVD) -> CPTensor:
    """An SVD is a CP model of two modes, and is listed and drawn as one."""
    labels = dict(zip(("row", "column"), svd.labels or (None, None)))
    model = CPTensor(svd.s, [svd.U, svd.Vt.T], labels=labels)
    model.report = svd.report
    return model
