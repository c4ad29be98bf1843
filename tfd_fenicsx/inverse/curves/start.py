"""The start of free curves: the best constant, or a few straight pieces."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..fit.finite_differences import try_predict
from ..fit.least_squares import LeastSquares
from ..fit.search import search
from ..fit.state import State
from ..fit.unknowns import Unknown, Unknowns
from ..forward.forward_map import ROUGH, Iterate
from ..forward.reduced_map import ReducedForwardMap

# From a potential that hardly acts within the record to one that ends the signal at once.
_LEVELS = np.r_[0, np.geomspace(0.3, 1e5, 15)]
# The first curves are their guesses, changed by straight pieces between these. With a constant, a
# huge source and a huge potential can fit a varying one better than the true source does.
_KNOTS = (0, 1 / 3, 2 / 3, 1)
# Even that may be far from the true curve, and the parameters would go anywhere to make up for it.
# So at the start they stay within this factor of their guesses.
_FIRST_FACTOR = 30.0


def level_unknown(forward: ReducedForwardMap, index: int, alpha: float, start: float) -> Unknown:
    """A value of one curve, in its unit, as a scalar unknown."""
    low, high = (float(limit[index, 0]) for limit in forward.limits(alpha))
    return Unknown(forward.curves[index].label, start, bounds=(low, high), size=1 + abs(start))


def _scan(state: State[ReducedForwardMap]) -> float:
    """The least potential that is as good as any: a signal that has died out allows large ones."""
    forward = state.forward
    observations = state.observations

    def predict(level: float) -> np.ndarray:
        iterate = state.iterate.with_curve(0, level)
        return forward.predict(iterate, forward.coarsened(iterate, ROUGH / 2))

    levels = np.unique(np.clip(_LEVELS, *forward.limits(state.alpha)))
    misfits = np.full(levels.size, np.inf)
    for index, level in enumerate(levels):
        readings = try_predict(predict, level)
        if readings is not None:
            misfits[index] = (state.noise.whiten(observations.values - readings) ** 2).sum()
    return float(levels[np.argmax(misfits <= misfits.min() * (1 + 1 / len(observations)))])


def _within_factor(item: Unknown) -> Unknown:
    if not item.logarithmic:
        return item
    bounds = np.clip([item.start / _FIRST_FACTOR, item.start * _FIRST_FACTOR], *item.bounds)
    return replace(item, bounds=tuple(bounds))


class _Pieces:
    """One curve's straight pieces: a factor on a guess that must stay positive, or else a summand.

    `knot` is the unknown at each of their ends.
    """

    def __init__(self, state: State[ReducedForwardMap], index: int) -> None:
        forward = state.forward
        self._guess = state.iterate.curves[index]
        self._curve = forward.curves[index]
        self._nodes = forward.nodes
        low, high = self._curve.bounds
        least = self._guess.min()
        most = self._guess.max()
        if self._curve.is_potential:  # it starts from 1, or from the nearest bound
            knot = level_unknown(forward, index, state.alpha, 0.0)
            self._guess = 0 * self._guess
            self.knot = level_unknown(forward, index, state.alpha, float(np.clip(1, *knot.bounds)))
        elif low >= 0 < least:
            bounds = low / least, high / most
            self.knot = _within_factor(Unknown(self._curve.label, 1.0, np.inf, bounds, True, 1.0))
        else:
            self.knot = Unknown(self._curve.label, 0.0, bounds=(low - least, high - most))

    def nodal(self, numbers: np.ndarray) -> np.ndarray:
        pieces = np.interp(self._nodes, _KNOTS, numbers)
        return self._guess * pieces if self.knot.logarithmic else self._guess + pieces

    def size(self, numbers: np.ndarray, reach: np.ndarray) -> float:
        """A unit for the curve: its typical value, or the level that would make the signal."""
        if self._curve.is_potential:
            return 1.0
        if np.isinf(reach).all():
            raise InputError(
                f"Near its guess, the readings do not depend on {self._curve.label}. Check that "
                "the sensors can feel it and that nothing multiplies it by zero, or guess again."
            )
        return float(
            np.median(self.nodal(numbers)) if self.knot.logarithmic else 1 / sum(1 / reach)
        )


def guessed_curves(forward: ReducedForwardMap, alpha: float) -> np.ndarray:
    """The curves' guesses at the nodes, within their bounds."""
    times = forward.observations.end * forward.nodes
    guesses = np.array([curve.guess(t=times) for curve in forward.curves])
    return np.clip(guesses / forward.units(alpha), *forward.limits(alpha))


def start_curves(state: State[ReducedForwardMap]) -> None:
    """Move the state to its first iterate, and give each curve its unit."""
    forward = state.forward
    guessed = Unknowns(_within_factor(x) for x in state.unknowns if not x.measured)
    if set(guessed.names) <= {"alpha"}:
        if all(curve.is_potential for curve in forward.curves):
            state.iterate = state.iterate.with_curve(0, _scan(state))
            return
        guessed = Unknowns(())
    # A scan would make up for wrong guesses with a wild level, from which no step leads back.
    pieces = [_Pieces(state, index) for index in range(len(forward.curves))]

    def by_curve(numbers: np.ndarray) -> np.ndarray:
        return numbers[len(guessed) :].reshape(len(pieces), -1)

    def iterate_of(numbers: np.ndarray) -> Iterate:
        curves = np.array(list(map(_Pieces.nodal, pieces, by_curve(numbers))))
        values = guessed.named(numbers[: len(guessed)])
        return replace(state.iterate, curves=curves).moved(values)

    def predict(numbers: np.ndarray) -> np.ndarray:
        iterate = iterate_of(numbers)
        return forward.predict(iterate, forward.coarsened(iterate, ROUGH))

    def keep(numbers: np.ndarray, readings: np.ndarray) -> None:
        state.iterate = iterate_of(numbers)
        state.readings = readings

    knots = (
        replace(one.knot, name=f"{one.knot.name} at {at:.0%}") for one in pieces for at in _KNOTS
    )
    unknowns = Unknowns([*guessed, *knots])
    problem = LeastSquares(predict, unknowns, state.noise)
    if len(guessed):
        minimum = search(problem, unknowns.guesses, state.good_start, keep)
    else:  # straight pieces need not fit well, and other starts would not change that
        minimum = problem.solve(unknowns.guesses, report=keep)
    first = iterate_of(minimum.numbers)
    reach = by_curve(minimum.derivatives.reach)
    sizes = np.array(list(map(_Pieces.size, pieces, by_curve(minimum.numbers), reach)))
    forward.sizes = sizes
    state.iterate = replace(first, curves=first.curves / sizes[:, None])
    state.guess = replace(state.guess, curves=state.guess.curves / sizes[:, None])
