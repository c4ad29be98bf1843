# mypy: ignore-errors
"""The Gauss-Newton method in a trust region (Nocedal and Wright, chapters 4 and 10).

Every fit goes through this one loop. A `Subproblem` is the linearisation at an iterate: it says
which step a radius allows, and how well the step kept its promise.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ....inverse.fit.unknowns import LONGEST_STEP
from ....inverse.interruption import stop_if_asked

MOST_ITERATIONS = 50
# A step is taken if it gains the first of these shares of what the linearisation promised. The
# region shrinks below the second, and grows above the third.
_ACCEPTED = 1e-4
_POOR = 0.25
_GOOD = 0.75
_SMALLEST_RADIUS = 1e-7


class Trial(NamedTuple):
    """A step that has been tried, and how to `take` it.

    Attributes:
        quality: what it gained, as a share of what it promised.
        last: whether the iteration has converged, once it is taken or refused.
    """

    quality: float
    take: Callable[[], None]
    last: bool = False


class Subproblem(Protocol):
    @property
    def solved(self) -> bool:
        """Whether the iterate is so near the minimum that no step is worth trying."""

    def try_step(self, radius: float) -> Trial: ...


def gauss_newton(linearise: Callable[[], Subproblem], most: int) -> bool:
    """Iterate at most `most` times, and return whether that converged."""
    radius = LONGEST_STEP
    for _ in range(most):
        stop_if_asked()
        if (problem := linearise()).solved:
            return True
        while True:
            trial = problem.try_step(radius)
            if not trial.quality >= _POOR:
                radius /= 4
            elif trial.quality > _GOOD:
                radius = min(2 * radius, LONGEST_STEP)
            if taken := trial.quality > _ACCEPTED:
                trial.take()
            if trial.last or radius <= _SMALLEST_RADIUS:
                return trial.last
            if taken:
                break
    return False
