"""How good a model is, how well that is known, and when a run has stopped improving."""

import math
from typing import NamedTuple

from ...tensors.metrics import error_ratio

# Within this distance of 0 or 1, a fit is judged by its relative change.
_MARGIN = 0.1
# Rounding may move a reported error by this share of itself.
_TRUSTED_BLUR = 0.01


class Quality(NamedTuple):
    fit: float
    score: float  # what the method maximises: the fit, less any penalty
    blur: float = 0.0  # how far rounding may have moved both
    is_estimate: bool = False
    deviance: float | None = None

    @classmethod
    def of(
        cls, squared_residual: float, squared_norm: float, penalty: float = 0.0, noise: float = 0.0
    ) -> "Quality":
        """`noise` is the rounding error of `squared_residual`."""
        if squared_norm == 0:  # a model of zeros is exact, and any other is as bad as can be
            fit = float(squared_residual <= 0)
            return cls(fit, fit)
        residual = max(squared_residual, 0)
        error = error_ratio(residual, squared_norm)
        blur = error_ratio(residual + noise, squared_norm) - error
        score = 1 - error_ratio(residual + penalty, squared_norm)
        return cls(1 - error, score, blur, blur > 10 * _TRUSTED_BLUR * error)

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to gain that could be measured."""
        return 1 - self.score <= self.blur and (self.blur > 0 or not self.is_estimate)

    def least_gain(self, tol: float) -> float:
        """The gain that counts as progress.

        A large offset leaves a tiny error, and heavy noise a tiny fit, long before the signal is
        found. So near either end, `tol` shrinks in proportion.
        """
        return tol * min(1, (1 - self.score) / _MARGIN, abs(self.score) / _MARGIN)

    def gain_over(self, earlier: "Quality | None") -> float:
        return self.score - earlier.score if earlier else math.inf

    def is_too_blurred(self, earlier: "Quality | None", tol: float) -> bool:
        """Whether rounding could falsify the error, or decide if the run goes on."""
        least = self.least_gain(tol)
        decides = 0 < least < 4 * self.blur and self.gain_over(earlier) < least + self.blur
        return decides or self.blur > _TRUSTED_BLUR * (1 - self.fit)
