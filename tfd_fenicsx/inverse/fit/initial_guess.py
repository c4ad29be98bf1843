"""Fits with the simplest potentials: a free curve's start, and the constant that rivals it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...expressions.formula import Values
from ..forward.forward_map import ROUGH, Forward
from .finite_differences import try_predict
from .gauss_newton import LeastSquares
from .state import State
from .unknowns import Unknown, Unknowns

LEVEL = "the constant potential"  # times T^alpha. No parameter can have this name.
# From a potential that hardly acts within the record to one that ends the signal at once.
_LEVELS = np.r_[0, np.geomspace(0.3, 1e5, 15)]
# Beside guessed parameters, the first curve is straight between these. With a constant, a huge
# source and a huge potential can fit a varying one better than the true source does.
_KNOTS = (0, 1 / 3, 2 / 3, 1)
# Even that may be far from the true potential, and the parameters would go anywhere to make up
# for it. So at the start they stay within this factor of their guesses.
_FIRST_FACTOR = 30.0


def level_unknown(forward: Forward, alpha: float, start: float) -> Unknown:
    return Unknown(LEVEL, start, bounds=forward.limits(alpha), size=1 + abs(start))


def at_level(forward: Forward, values: Values, refinement: float) -> np.ndarray:
    """The readings with the constant potential that `values` hold."""
    rho = forward.level(values[LEVEL])
    refinement = forward.steering(rho, values["alpha"], refinement)
    own = {name: value for name, value in values.items() if name != LEVEL}
    return forward.readings(own, rho, refinement)


def _scan(state: State, values: Values) -> float:
    """The least level that is as good as any: a signal that has died out allows all large ones."""
    levels = np.unique(np.clip(_LEVELS, *state.forward.limits(values["alpha"])))
    predict = partial(at_level, state.forward, refinement=ROUGH / 2)
    misfits = np.full(levels.size, np.inf)
    for index, level in enumerate(levels):
        if (readings := try_predict(predict, {**values, LEVEL: level})) is not None:
            misfits[index] = (state.noise.white(state.data.values - readings) ** 2).sum()
    return float(levels[np.argmax(misfits <= misfits.min() * (1 + 1 / state.data.present.sum()))])


def _within_factor(item: Unknown) -> Unknown:
    if not item.logarithmic:
        return item
    bounds = np.clip([item.start / _FIRST_FACTOR, item.start * _FIRST_FACTOR], *item.bounds)
    return Unknown(item.name, item.start, item.error, tuple(bounds), True, item.size)


def first_curve(state: State) -> tuple[Values, np.ndarray]:
    """The values and the `rho T^alpha` that a free curve starts from."""
    forward, values = state.forward, state.values
    guessed = [_within_factor(x) for x in state.unknowns if not x.measured and x.name != "alpha"]
    if not guessed:
        return values, forward.level(_scan(state, values))
    # A scan would make up for wrong guesses with a wild level, from which no step leads back.
    level = level_unknown(forward, state.alpha, float(np.clip(1, *forward.limits(state.alpha))))
    knots = [replace(level, name=f"the potential at {place}") for place in _KNOTS]

    def split(both: Values) -> tuple[Values, np.ndarray]:
        rho = np.interp(forward.response.nodes, _KNOTS, [both[knot.name] for knot in knots])
        return {name: both[name] for name in values}, rho

    def predict(both: Values) -> np.ndarray:
        own, rho = split(both)
        return forward.readings(own, rho, forward.steering(rho, state.alpha, ROUGH))

    unknowns = Unknowns([*guessed, *knots])
    problem = LeastSquares(predict, predict, unknowns, state.data.values, state.noise)
    start = {**values, **{knot.name: knot.start for knot in knots}}
    return split(problem.search(start, state.good_start).values)
