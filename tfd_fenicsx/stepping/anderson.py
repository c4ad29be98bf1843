"""Anderson acceleration, for a stage whose source depends on u. It needs only `s M + K`.

The equation `(shift M + K) x = F(x) + M history_term` is the fixed point of

    g(x) = ((shift + sigma) M + K)^-1 (F(x) + M history_term + sigma M x),

where the scalar sigma stands for -f'(u). Anderson's method (Walker and Ni, SIAM J. Numer. Anal. 49,
2011) combines the last few g. It acts like GMRES, so it also converges where g is no contraction.
That matters at small alpha, where a shorter step hardly raises the shift.
"""

from collections.abc import Callable

import numpy as np

from .interface import Accuracy, Dynamics, Forcing, summed

_MOST_ITERATIONS = 60
_DEPTH = 10
# sigma is renewed when it is off by this share of the whole shift, and cancels at most this share.
_RENEW = 0.5
_MOST_RENEWALS = 4
# Relative singular values of the Gram matrix below this are rounding.
_DEPENDENT = 1e-13


class StepTooLong(Exception):
    """A step cannot be solved at this size. The message says why."""


class AndersonSolver:
    """Iterates to a relative `tolerance`, with linear solves of this `accuracy`."""

    def __init__(self, model: Dynamics, tolerance: float, accuracy: Accuracy) -> None:
        self._model = model
        self._tolerance = tolerance
        self._accuracy = accuracy

    def solve(
        self,
        force: Callable[[np.ndarray], Forcing],
        shift: float,
        history_term: np.ndarray,
        x: np.ndarray,
    ) -> tuple[np.ndarray, Forcing]:
        """The stage from the guess `x`, and the forcing there."""
        model = self._model
        forcing = force(x)
        sigma = 0.0
        renewals = 0
        iterates: list[np.ndarray] = []
        images: list[np.ndarray] = []
        for _ in range(_MOST_ITERATIONS):
            load = forcing.load + model.mass(history_term + sigma * x)
            image = forcing.solve(shift + sigma, load, x, self._accuracy(shift))
            iterates = [*iterates[-_DEPTH:], x]
            images = [*images[-_DEPTH:], image]
            change, size = summed(model.comm, [(image - x) @ (image - x), image @ image])
            if not np.isfinite(change + size):
                raise FloatingPointError
            if change * max(1 + sigma / shift, 1) ** 2 <= self._tolerance**2 * size:
                self._require_stable(iterates, images)
                return image, forcing
            following = self._combined(iterates, images)
            next_forcing = force(following)
            if renewals < _MOST_RENEWALS:
                slope = self._decay_rate(following - x, next_forcing.load - forcing.load)
                slope = max(slope, -_RENEW * shift)
                if abs(slope - sigma) > _RENEW * (shift + sigma):
                    sigma = slope
                    renewals = renewals + 1
                    iterates = []
                    images = []
                    if slope > shift:  # the iterate has overshot
                        continue
            x = following
            forcing = next_forcing
        raise StepTooLong("the iteration for the nonlinear source does not converge")

    def _decay_rate(self, step: np.ndarray, load: np.ndarray) -> float:
        """The secant of -f'(u) along `step`, which changed the load by `load`."""
        pushed, weight = summed(self._model.comm, [step @ load, step @ self._model.mass(step)])
        return -pushed / weight if weight > 0 else 0.0

    def _combined(self, iterates: list[np.ndarray], images: list[np.ndarray]) -> np.ndarray:
        """The combination of the images whose residuals `g(x) - x` combine to the least."""
        if len(images) == 1:
            return images[0]
        residuals = np.subtract(images, iterates)
        rows = np.vstack([np.diff(residuals, axis=0), residuals[-1]])
        gram = summed(self._model.comm, rows[:-1] @ rows.T)
        norms = np.sqrt(gram.diagonal()) + np.finfo(float).tiny
        scaled = gram[:, :-1] / norms / norms[:, None]
        shares = np.linalg.lstsq(scaled, gram[:, -1] / norms, rcond=_DEPENDENT)[0] / norms
        return images[-1] - shares @ np.diff(images, axis=0)

    def _require_stable(self, iterates: list[np.ndarray], images: list[np.ndarray]) -> None:
        """Refuse a root at which g stretches: there the source outgrows the step."""
        if len(images) > 1:
            step = iterates[-1] - iterates[-2]
            mapped = images[-1] - images[-2]
            if summed(self._model.comm, step @ (mapped - step)) > 0:
                raise StepTooLong("the source grows faster than the steps can follow")
