"""Intervals from the profile likelihood, for unknowns in which the readings are far from linear.

With S the sum of squares, the profile of one unknown is

    z(theta_i) = sqrt(min over the others of S - the least S),

and its interval is where z stays below a limit (Bates and Watts, Nonlinear Regression Analysis and
Its Applications, 1988, chapter 6). For a linear model z is the distance in plain standard
deviations. So the limit is the quantile times the reported deviation over the plain one, which
allows for the model's error just as the linearised interval does.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, NumericalError
from .constants import Fit
from .finite_differences import try_predict
from .uncertainty import Uncertainty
from .unknowns import LONGEST_STEP

# A linearised interval is rough if z at one of its ends differs from the limit by this share. That
# would turn a tail of 2.5% into one of 4.8% or of 1.2%. The profile takes over gradually, from the
# first share to the second, so that like records get like errors.
_ROUGH = 0.15
_WHOLLY_ROUGH = 0.25
_FOUND = 0.02  # the same share, at which the search for an end stops
_PRECISION = 0.1  # of the limit: a step of the others that lowers z by half a per cent
_MOST_TRIALS = 12
_ITERATIONS = 6
_GROWTH = 3.0  # the most by which one trial's distance exceeds the last
# z has levelled off if a trial that is this much further raises it by less than this factor.
_FURTHER = 1.5
_LEVEL = 1.005
# A profile costs several fits. So by default only this many unknowns are examined: those whose
# intervals change the readings most.
_MOST_PROFILES = 8


class ProfileInterval(NamedTuple):
    """An interval in which the profile has this `weight`, and the linearised one has the rest.

    An end that the profile does not reach is the unknown's bound.
    """

    lower: float
    upper: float
    weight: float


class ProfileLikelihood:
    """The profiles of a finished fit without a free curve, in the coordinates theta."""

    def __init__(self, fit: Fit, uncertainty: Uncertainty) -> None:
        self._fit = fit
        self._unknowns = fit.unknowns
        self._theta = fit.theta
        self._problem = fit.problem
        self._least = self._problem.squares(fit.numbers, fit.readings)
        plain = fit.slopes.covariance_factor(fit.noise)
        variances = (plain**2).sum(axis=1)
        self._valleys = plain @ plain.T / variances  # column i: how all follow a unit move of i
        self._halves = uncertainty.quantiles * uncertainty.deviations
        self._limits = self._halves / np.sqrt(variances)

    def _room(self, index: int, side: int) -> float:
        """The distance of a coordinate from its bound, above it if `side` is 1, or below if -1."""
        edge = self._unknowns.high if side > 0 else self._unknowns.low
        return float(abs(edge[index] - self._theta[index]))

    def _moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """theta after a step, in which no logarithm goes further than the linearisation holds."""
        longest = np.where(self._unknowns.logarithmic, LONGEST_STEP, np.inf)
        return theta + step.clip(-longest, longest)

    def _need(self, index: int) -> float:
        """How far the profile should replace a linearised interval, from 0 to 1.

        That is judged by one evaluation of the model at each end of the interval.
        """
        problem = self._problem
        half = self._halves[index]
        if self._unknowns.logarithmic[index] and half > LONGEST_STEP:
            return 1.0
        others = np.delete(self._fit.slopes.stacked(problem.noise), index, axis=1)
        roughness = 0.0
        for side in (-1, 1):
            distance = min(half, self._room(index, side))
            if distance < _ROUGH * half:
                continue
            step = side * distance * self._valleys[:, index]
            numbers = self._unknowns.numbers(self._moved(self._theta, step))
            readings = try_predict(problem.predict, numbers)
            if readings is None:
                return 1.0
            residual = problem.residual(numbers, readings)
            residual -= others @ np.linalg.lstsq(others, residual)[0]
            z = math.sqrt(max(residual @ residual - self._least, 0))
            roughness = max(roughness, abs(z / (self._limits[index] * distance / half) - 1))
        return float(np.interp(roughness, [_ROUGH, _WHOLLY_ROUGH], [0, 1]))

    def _at(self, index: int, start: np.ndarray) -> tuple[float, np.ndarray]:
        """z with one coordinate as in `start`, and all the coordinates that give it."""
        limit = self._limits[index] / math.sqrt(self._problem.variance(self._least))
        problem = replace(self._problem, precision=_PRECISION * limit)
        try:
            numbers, readings = problem.solve_holding(
                self._unknowns.numbers(start), [index], _ITERATIONS
            )
        except (InputError, NumericalError):  # the problem is invalid there
            return math.inf, start
        excess = problem.squares(numbers, readings) - self._least
        return math.sqrt(max(excess, 0)), self._unknowns.theta(numbers)

    def _end(self, index: int, side: int) -> float:
        """The distance to one end of the interval: infinite if z never reaches its limit."""
        limit = self._limits[index]
        room = self._room(index, side)
        longest = LONGEST_STEP if self._unknowns.logarithmic[index] else math.inf
        inside = 0.0
        z_inside = 0.0
        outside = math.inf
        z_outside = math.inf
        theta = self._theta
        direction = side * self._valleys[:, index]
        distance = min(self._halves[index], longest, room)
        for _ in range(_MOST_TRIALS):
            if distance <= inside:  # on its bound
                return math.inf
            z, reached = self._at(index, self._moved(theta, (distance - inside) * direction))
            if abs(z / limit - 1) < _FOUND:
                return distance
            if z > limit:
                outside = distance
                z_outside = z
            elif distance >= min(_FURTHER * inside, inside + longest) and z < _LEVEL * z_inside:
                return math.inf
            else:
                direction = (reached - theta) / (distance - inside)
                inside = distance
                z_inside = z
                theta = reached
            if outside < math.inf:  # regula falsi, kept off the ends so that both of them move
                share = (limit - z_inside) / (z_outside - z_inside) if z_outside < math.inf else 0.5
                distance = inside + min(max(share, 0.1), 0.9) * (outside - inside)
            else:
                growth = min((limit / max(z, limit / _GROWTH)) ** 2, _GROWTH)
                distance = min(inside * growth, inside + longest, room)
        return outside

    def intervals(self, usable: np.ndarray, always: bool) -> dict[int, ProfileInterval]:
        """The intervals of the `usable` unknowns by their indices: all, or those that are rough."""
        order = np.argsort(-self._halves / self._fit.slopes.reach)
        intervals = {}
        for index in order[usable[order]][: None if always else _MOST_PROFILES].tolist():
            weight = 1.0 if always else self._need(index)
            if weight > 0:
                distances = np.array([self._end(index, side) for side in (-1, 1)])
                distances = weight * distances + (1 - weight) * self._halves[index]
                ends = np.tile(self._theta, (2, 1))
                ends[:, index] += [-1, 1] * distances
                lower, upper = self._unknowns.numbers(ends)[:, index].tolist()
                intervals[index] = ProfileInterval(lower, upper, weight)
        return intervals
