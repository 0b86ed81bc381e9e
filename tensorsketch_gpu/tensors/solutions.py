"""The results of `truncated_svd` and `lstsq`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..backends import Array
from .report import Report


@dataclass(frozen=True, eq=False)
class SVD:
    """``A ≈ U * s @ Vt``; it unpacks as ``U, s, Vt``. `report.error` is the relative error."""

    U: Array
    s: Array
    Vt: Array
    report: Report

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
