"""When to give up on a hyper-reduced model."""

import numpy as np

from ...errors import counted
from ..reduction.failure import NotReducible

# The most vectors beyond the linear part's, and samples of a term. Each costs about one solve or
# assembly, of which the full model takes several hundred at the least.
MOST_VECTORS = 160
# The rate of convergence is taken over this many rounds. It often improves, so the size that it
# foretells may pass the limit by this factor.
_WINDOW = 7
_HOPE = 1.5
# A rough model may fail where the true solution is bounded. It is no setback if it gets this much
# further than before.
_MOST_FAILURES = 12
_MOST_SETBACKS = 3
_FURTHER = 1.1
_STEPS_PER_SAMPLE = 3
# Tolerances below this mostly need twice the steps, and starting again would cost a round.
_FINE = 1e-5


class BlownUp(NotReducible):
    """The run that the model should serve has no bounded solution, or seems to have none."""


class Convergence:
    """The sizes and errors of the rounds so far. The linear part took `given` vectors.

    `fineness` is a factor on the steps of a training run.
    """

    def __init__(self, tolerance: float, passable: float, given: int) -> None:
        self.tolerance = tolerance
        self._passable = passable
        self._given = given
        self._rounds: list[tuple[int, float]] = []
        self.fineness = 2 if tolerance < _FINE else 1
        self._failures = 0
        self._setbacks = 0
        self._reached = 0.0

    def failed(self, reached: float) -> None:
        """Note a training run that ended early."""
        self._failures += 1
        self._setbacks += reached <= _FURTHER * self._reached
        self._reached = max(self._reached, reached)
        if self._failures >= _MOST_FAILURES or self._setbacks >= _MOST_SETBACKS:
            raise BlownUp(
                f"its solution blows up, or its source is not finite, after t = {self._reached:.3g}"
            )
        self.fineness = max(self.fineness, 2**self._setbacks)

    def too_few_steps(self, steps: int, size: int, samples: int) -> bool:
        """Whether a model of this size may have learnt the training steps, and nothing between."""
        if steps >= _STEPS_PER_SAMPLE * max(samples, (size - self._given) / 2):
            return False
        self.fineness *= 2
        return True

    def converged(self, size: int, error: float) -> bool:
        """Note a round. It gives up if geometric convergence would need too many vectors."""
        if error <= self.tolerance:
            return True
        added = size - self._given
        best = min([error, *(error for _, error in self._rounds)])
        self._rounds.append((added, best))
        hopeless = added >= MOST_VECTORS
        if len(self._rounds) > _WINDOW:
            earlier, before = self._rounds[-1 - _WINDOW]
            gained = np.log(before / best)
            wanted = np.log(best / self.tolerance)
            hopeless |= gained * (_HOPE * MOST_VECTORS - added) <= wanted * (added - earlier)
        if hopeless and error <= self._passable:
            self.tolerance = self._passable
            return True
        if hopeless:
            raise NotReducible(
                f"its error is still {error:.0e} with {counted(size, 'vector')} and falls too "
                "slowly, as it does for a sharp front"
            )
        return False
