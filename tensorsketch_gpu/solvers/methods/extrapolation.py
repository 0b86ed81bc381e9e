"""How far past each least-squares solution to step."""

import math

from ..als.quality import Quality

# The step starts at _USUAL, and grows by _GROWTH in each sweep, up to _MOST. Too long a step wastes
# a sweep, so it is then halved, or set to 0.
_USUAL, _MOST, _GROWTH = 0.5, 0.9, 1.05


class Extrapolation:
    """After HER (Ang, Cohen, Gillis and Hien): each factor goes on past its solution, by `step`
    times the way that it came.

    The way is measured from the factor in use, which makes this over-relaxation. Without bounds
    no step below 1 can then raise the error, and no second set of factors is kept. Errors cannot
    shrink by more than the factor `step` in a sweep, so it is cut whenever they come close.
    """

    def __init__(self, is_on: bool) -> None:
        self._is_on = is_on
        self.forget()

    def forget(self) -> None:
        self.step, self._has_begun = 0.0, False
        self._squares: list[float] = []

    def _is_slow(self) -> bool:
        """Whether plain sweeps gain at a rate that the usual step could beat."""
        if len(self._squares) < 3:
            return False
        earlier, last, now = self._squares
        return last - now > _USUAL**2 * (earlier - last)

    def _is_holding_back(self) -> bool:
        earlier, last, now = self._squares
        rate = self.step + (1 - self.step) / 10
        return now < math.sqrt(self.step) * last or last - now < rate**2 * (earlier - last)

    def learn(self, quality: Quality) -> bool:
        """Adjust the step after a sweep. True if that overshot, which restarts with a plain one."""
        self._squares = [*self._squares[-2:], (1 - quality.score) ** 2]
        if len(self._squares) > 1 and self._squares[-1] > self._squares[-2]:
            overshot, self.step = self.step > 0, 0.0
            return overshot
        if not self._has_begun:
            self._has_begun = self._is_on and self._is_slow()
            self.step = _USUAL * self._has_begun
        elif len(self._squares) == 3 and self._is_holding_back():
            self.step /= 2
        else:
            self.step = min(max(self.step * _GROWTH, _USUAL), _MOST)
        return False
