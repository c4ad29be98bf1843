"""The size of the next step, from the error of the last. It knows nothing of the scheme."""

import math

# The embedded method's error in one step goes like this power of the step.
_ORDER = 4
_SAFETY = 0.9
_MOST_GROWTH = 6
# A step that could grow by less than this is held, with its weights and its matrix.
_HELD = 1.15
# A rejected step shrinks by a factor between these.
_SHRINK = 1e-3, 0.8
# In the layer after a jump the error goes like (step / age)^4, so steps may grow with the age. This
# power of it is short of 1, because the layer ends.
_AGEING = 0.75
# A step across a jump gains only the power alpha by shrinking. None is taken to gain less.
_LEAST_ORDER = 0.2


class Controller:
    """A step size controller. Errors are in units of a step's allowance; `size` is next."""

    def __init__(self, longest: float) -> None:
        self.size = longest
        self._longest = longest
        self._rejected: tuple[float, float] | None = None
        self._opening = math.inf

    def open(self, guess: float) -> None:
        """Begin a layer, as the last one could have begun, or else at `guess`."""
        self.size = min(self._opening if self._opening < math.inf else guess, self._longest)

    def reject(self, size: float, error: float) -> None:
        """Shrink by the order that the last two failures show: near a singularity it is low."""
        order: float = _ORDER
        if self._rejected is not None and 0 < error < math.inf and self._rejected[1] < math.inf:
            order = math.log(self._rejected[1] / error) / math.log(self._rejected[0] / size)
            order = min(max(order, _LEAST_ORDER), _ORDER)
        factor = _SAFETY ** (_ORDER / order) * error ** (-1 / order) if error < math.inf else 0.25
        self.size = size * min(max(factor, _SHRINK[0]), _SHRINK[1])
        self._rejected = size, error

    def accept(self, size: float, error: float, age: float) -> None:
        """Grow the step after a success. `age` is the time from the last jump to its start."""
        factor = _SAFETY * max(error, 1e-12) ** (-1 / _ORDER)
        if age == 0:
            self._opening = size * min(factor, _MOST_GROWTH)
        elif self._rejected is None:
            factor *= (1 + size / (age + size / 2)) ** _AGEING
        else:
            factor = min(factor, 1)
        proposal = size * (1 if 1 < factor < _HELD else min(factor, _MOST_GROWTH))
        if factor > _MOST_GROWTH:  # a step that was cut short to land is no reason to slow down
            proposal = max(proposal, self.size)
        self.size = min(proposal, self._longest)
        self._rejected = None
