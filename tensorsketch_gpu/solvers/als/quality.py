"""How good a model is, how well that is known, and when a run has stopped improving."""

import math
from typing import NamedTuple

from ...tensors.metrics import error_ratio

# Within this distance of 0 or 1, a fit is judged by its relative change.
_MARGIN = 0.1
# Rounding may move a reported error by this share of itself.
_TRUSTED_ROUNDING = 0.01


class Quality(NamedTuple):
    fit: float
    score: float  # what the method maximises: the fit, less any penalty
    rounding: float = 0.0  # how far rounding may have moved both
    is_estimate: bool = False
    deviance: float | None = None
    is_held_back: bool = False  # the step was short on purpose, so its lack of gain is no stall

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
        rounding = error_ratio(residual + noise, squared_norm) - error
        score = 1 - error_ratio(residual + penalty, squared_norm)
        return cls(1 - error, score, rounding, rounding > 10 * _TRUSTED_ROUNDING * error)

    @property
    def is_exact(self) -> bool:
        """Whether nothing is left to gain that could be measured."""
        return 1 - self.score <= self.rounding and (self.rounding > 0 or not self.is_estimate)

    def least_gain(self, tol: float) -> float:
        """The gain that counts as progress.

        A large offset leaves a tiny error, and heavy noise a tiny fit, long before the signal is
        found. So near either end, `tol` shrinks in proportion.
        """
        return tol * min(1, (1 - self.score) / _MARGIN, abs(self.score) / _MARGIN)

    def gain_over(self, earlier: "Quality | None") -> float:
        return self.score - earlier.score if earlier else math.inf

    def needs_more_digits(self, earlier: "Quality | None", tol: float) -> bool:
        """Whether rounding could falsify the error, or decide if the run goes on."""
        least = self.least_gain(tol)
        decides = 0 < least < 4 * self.rounding and self.gain_over(earlier) < least + self.rounding
        return decides or self.rounding > _TRUSTED_ROUNDING * (1 - self.fit)
