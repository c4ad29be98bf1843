"""The readings' derivatives by the unknowns, and the unknowns' prior in the linearised fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, NumericalError
from ..noise import Noise
from .unknowns import Unknowns

# The readings, for these numbers of some unknowns.
type Predictor = Callable[[np.ndarray], np.ndarray]
# Their derivatives by the values of those unknowns that need no difference, by name.
type ExactDerivatives = Callable[[np.ndarray], dict[str, np.ndarray]]

# A central difference over this share of an unknown's size has a relative error of 1e-8, and stays
# well above the rounding in a model that is diagonalised anew.
_DIFFERENCE = 1e-4
# A difference's step is rescaled until it changes the readings by a share between _LEAST_CHANGE and
# _MOST_CHANGE. If the unknown's size is known, the step can only grow, and only to _WIDEST of it.
_WIDEST = 0.5
_LEAST_CHANGE = 1e-8
_MOST_CHANGE = 1e-2
_RESCALINGS = 10
_FAINT = 1e3  # the least signal that is assumed of a reading, in units of the noise's floor
_ROUNDING = 1e-12  # a relative change of the readings that means none
# Columns of unit length that are dependent to within this are dependent exactly. The rest is the
# error of the differences, which precise data would otherwise take for information.
_DEPENDENT = 1e-6
# An unknown's prior is so wide that it alone could change the readings by this many times their
# size. Being centred on the iterate, it only keeps the steps finite, and moves no result.
WIDTH = 10.0


def try_predict[T](predict: Callable[[T], np.ndarray], at: T) -> np.ndarray | None:
    """The readings, or None if the problem is invalid there: a step too far."""
    try:
        return predict(at)
    except (InputError, NumericalError):
        return None


def difference(
    predict: Predictor, unknowns: Unknowns, numbers: np.ndarray, index: int, step: float
) -> np.ndarray:
    """The derivative by one coordinate: central, or one-sided at the edge of what is allowed."""
    theta = unknowns.theta(numbers)
    places = []
    results = []
    for sign in (1, -1, 0):
        moved = theta.copy()
        moved[index] += sign * step
        moved = moved.clip(unknowns.low, unknowns.high)
        trial = numbers.copy()  # the others keep their values to the last bit, which caches need
        trial[index] = unknowns.numbers(moved)[index]
        readings = try_predict(predict, trial)
        if readings is not None:
            places.append(moved[index])
            results.append(readings)
        if places and places[0] != places[-1]:
            return (results[0] - results[-1]) / (places[0] - places[-1])
    name = unknowns.names[index]
    raise InputError(f"The problem is invalid on both sides of {name} = {numbers[index]:.6g}.")


def steps_of(unknowns: Unknowns, numbers: np.ndarray) -> np.ndarray:
    """The length of each unknown's difference, as far as its size is known."""
    sizes = unknowns.sizes(unknowns.theta(numbers))
    return _DIFFERENCE * np.where(sizes > 0, sizes, 1)


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The readings' derivatives by the coordinates, as `columns` of shape (readings, unknowns).

    `reach` is the step in each that would alone change the readings by their own size, in the norm
    of the noise. It is infinite for an unknown with no effect. The prior is `theta = centre +
    widths z`, with z standard normal.
    """

    unknowns: Unknowns
    columns: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(
        cls,
        predict: Predictor,
        unknowns: Unknowns,
        numbers: np.ndarray,
        noise: Noise,
        exact: ExactDerivatives | None = None,
    ) -> "Derivatives":
        observations = noise.observations
        weights = noise.kept / noise.deviations
        signal = np.linalg.norm(
            weights * np.maximum(abs(observations.signal), _FAINT * noise.floors)
        )
        theta = unknowns.theta(numbers)
        sizes = unknowns.sizes(theta)
        columns = np.zeros((len(observations), len(unknowns)))
        known = exact(numbers) if exact else {}
        for index, step in enumerate(steps_of(unknowns, numbers)):
            name = unknowns.names[index]
            if name in known:
                columns[:, index] = unknowns.slopes(theta)[index] * known[name]
                continue
            limits = (step, _WIDEST * sizes[index]) if sizes[index] else (0, np.inf)
            for _ in range(_RESCALINGS):
                column = difference(predict, unknowns, numbers, index, step)
                change = step * np.linalg.norm(weights * column) / signal
                rescaled = np.clip(step * _DIFFERENCE / max(change, _DIFFERENCE**2), *limits)
                if _LEAST_CHANGE < change < _MOST_CHANGE or rescaled == step:
                    break
                step = rescaled
            columns[:, index] = column * (change > _ROUNDING)
        # Make the columns that are dependent to within `_DEPENDENT` exactly dependent.
        lengths = np.linalg.norm(weights[:, None] * columns, axis=0)
        acting = lengths > 0
        if acting.sum() > 1:
            units = columns[:, acting] / lengths[acting]
            _, singular, directions = np.linalg.svd(np.linalg.qr(weights[:, None] * units, "r"))
            independent = directions[: (singular > _DEPENDENT).sum()]
            columns[:, acting] = units @ independent.T @ independent * lengths[acting]
        with np.errstate(divide="ignore"):
            return cls(unknowns, columns, signal / lengths)

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each unknown's prior."""
        guessed = WIDTH * np.where(np.isfinite(self.reach), self.reach, 1)
        return np.where(self.unknowns.measured, self.unknowns.errors, guessed)

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        """The standard normal z of the prior, at the iterate `theta`."""
        return self.unknowns.measured * (theta - self.unknowns.start) / self.widths

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """The size of each coordinate; or its `reach`, where the unknowns do not tell it."""
        sizes = self.unknowns.sizes(theta)
        return np.where(sizes > 0, sizes, self.widths / WIDTH)

    def stacked(self, noise: Noise) -> np.ndarray:
        """The whitened derivatives by z, with the rows of the prior beneath."""
        return np.vstack([noise.whiten(self.columns) * self.widths, np.eye(len(self.unknowns))])

    def covariance_factor(self, noise: Noise) -> np.ndarray:
        """A matrix R for which `R R'` is the covariance of the coordinates, under this noise."""
        return self.widths[:, None] * np.linalg.inv(np.linalg.qr(self.stacked(noise), mode="r"))

    def freedom(self, noise: Noise) -> float:
        """The residuals' degrees of freedom."""
        return float(noise.kept.sum() - self.leverages(noise).sum())

    def leverages(self, noise: Noise) -> np.ndarray:
        """The share of each reading's noise that the fit takes up."""
        return (noise.whiten(self.columns @ self.covariance_factor(noise)) ** 2).sum(axis=1)
