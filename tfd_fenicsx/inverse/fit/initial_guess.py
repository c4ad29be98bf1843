"""The start of a free curve: the best constant, or a few straight pieces beside the guesses."""

from dataclasses import replace

import numpy as np

from ..forward.forward_map import ROUGH, Iterate, ReducedForwardMap
from ..layout import Layout
from .finite_differences import try_predict
from .least_squares import LeastSquares
from .search import search
from .state import State
from .unknowns import Unknown, Unknowns

# From a potential that hardly acts within the record to one that ends the signal at once.
_LEVELS = np.r_[0, np.geomspace(0.3, 1e5, 15)]
# Beside guessed parameters, the first curve is straight between these. With a constant, a huge
# source and a huge potential can fit a varying one better than the true source does.
_KNOTS = (0, 1 / 3, 2 / 3, 1)
# Even that may be far from the true potential, and the parameters would go anywhere to make up
# for it. So at the start they stay within this factor of their guesses.
_FIRST_FACTOR = 30.0


def level_unknown(forward: ReducedForwardMap, alpha: float, start: float) -> Unknown:
    """A value of `rho T^alpha` as a scalar unknown."""
    return Unknown("the potential", start, bounds=forward.limits(alpha), size=1 + abs(start))


def _scan(state: State[ReducedForwardMap]) -> float:
    """The least level that is as good as any: a signal that has died out allows all large ones."""
    forward, observations = state.forward, state.observations

    def predict(level: float) -> np.ndarray:
        iterate = replace(state.iterate, rho=forward.level(level))
        return forward.predict(iterate, forward.coarsened(iterate, ROUGH / 2))

    levels = np.unique(np.clip(_LEVELS, *forward.limits(state.alpha)))
    misfits = np.full(levels.size, np.inf)
    for index, level in enumerate(levels):
        if (readings := try_predict(predict, level)) is not None:
            misfits[index] = (state.noise.white(observations.values - readings) ** 2).sum()
    return float(levels[np.argmax(misfits <= misfits.min() * (1 + 1 / len(observations)))])


def _within_factor(item: Unknown) -> Unknown:
    if not item.logarithmic:
        return item
    bounds = np.clip([item.start / _FIRST_FACTOR, item.start * _FIRST_FACTOR], *item.bounds)
    return replace(item, bounds=tuple(bounds))


def first_iterate(state: State[ReducedForwardMap]) -> Iterate:
    forward = state.forward
    guessed = Unknowns(_within_factor(x) for x in state.unknowns if not x.measured)
    if set(guessed.names) <= {"alpha"}:
        return replace(state.iterate, rho=forward.level(_scan(state)))
    # A scan would make up for wrong guesses with a wild level, from which no step leads back.
    level = level_unknown(forward, state.alpha, float(np.clip(1, *forward.limits(state.alpha))))
    layout = Layout(scalars=len(guessed), knots=len(_KNOTS))

    def iterate_of(numbers: np.ndarray) -> Iterate:
        rho = np.interp(forward.nodes, _KNOTS, numbers[layout["knots"]])
        return replace(state.iterate, rho=rho).moved(guessed.named(numbers[layout["scalars"]]))

    def predict(numbers: np.ndarray) -> np.ndarray:
        iterate = iterate_of(numbers)
        return forward.predict(iterate, forward.coarsened(iterate, ROUGH))

    def keep(numbers: np.ndarray, readings: np.ndarray) -> None:
        state.iterate, state.readings = iterate_of(numbers), readings

    unknowns = Unknowns([*guessed, *[level] * len(_KNOTS)])
    problem = LeastSquares(predict, unknowns, state.noise)
    return iterate_of(search(problem, unknowns.guesses, state.good_start, keep).numbers)
