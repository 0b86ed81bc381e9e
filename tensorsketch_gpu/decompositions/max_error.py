"""What the models that can choose their own ranks share."""

import numpy as np

from ..data.base import TensorData
from ..intake import checks
from ..intake.warning import warn
from ..solvers.als.fit import least_measurable_error
from ..tensors.report import Report


def checked_max_error(rank: object, max_error: float | None, init: object) -> float | None:
    if (rank is None) == (max_error is None):
        raise ValueError("give either a rank or a max_error between 0 and 1, and not both")
    if max_error is not None and not 0 < checks.non_negative("max_error", max_error) < 1:
        raise ValueError(f"max_error is relative, and must lie between 0 and 1, not {max_error}")
    if max_error is not None and not (isinstance(init, str) and init == "auto"):
        raise ValueError("max_error finds its own start, so init must be left out")
    return max_error


def warn_if_missed(report: Report | None, max_error: float, data: TensorData) -> None:
    assert report is not None
    dtype = data.dtype
    if report.error > max_error or max_error < least_measurable_error(data):
        cure = "Pass float64, or allow" if dtype == np.float32 else "Allow"
        warn(
            f"max_error={max_error:g} is within the rounding of {dtype} on this tensor, and may "
            f"not be met: the error is about {report.error:.2g}. {cure} a larger max_error"
        )
