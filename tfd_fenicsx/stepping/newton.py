"""Solve one implicit stage of any model: by one linear solve, or by Newton's method.

A small model has its own compiled iteration. The full model gives its tangent: the linear model
that agrees with it to first order at a state. Each Newton step is then one solve with the tangent.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import NumericalError
from .interface import Dynamics, Forcing, Stage, StepTooLong, summed

NOT_CONVERGED = "Newton's method does not converge"
NOT_FINITE = "a function of u is no longer finite"
OUTGROWN = "the source grows faster than the steps can follow"

ROUNDING = 1e-13  # the least relative error that a linear solve can be asked for
_MOST_ITERATIONS = 30
# A Newton step is halved unless the next one is below this share of it; but only so often, since at
# a kink that would never end.
_CONTRACTION = 0.9
_MOST_HALVINGS = 4
# Rounding may keep a step of this relative size from shrinking.
_STAGNANT = 1e-7
_MOST_PSEUDO_STEPS = 20


def solve_stage(model: Dynamics, forcing: Forcing, stage: Stage) -> tuple[np.ndarray, Forcing]:
    """The state at a stage, and the linear forcing there, at the stage's potential.

    It raises StepTooLong if a nonlinear stage has no stable solution near the guess.
    """
    if forcing.newton is not None:
        return forcing.newton(stage)
    if forcing.tangent is not None:
        return _newton(model, forcing, stage)
    forcing = forcing.at(stage.rho).with_storage(stage.storage_shift, stage.stored)
    load = forcing.load + model.mass(stage.history)
    return forcing.solve(stage.shift, load, stage.guess, stage.accuracy), forcing


def _newton(model: Dynamics, forcing: Forcing, stage: Stage) -> tuple[np.ndarray, Forcing]:
    assert forcing.tangent is not None
    accepted = stage.guess
    last_length = np.inf
    halvings = 0
    for _ in range(_MOST_ITERATIONS):
        iterate = stage.guess
        try:
            state, tangent = solve_stage(model, forcing.tangent(stage), stage)
        except StepTooLong:
            if iterate is accepted or halvings == _MOST_HALVINGS:
                raise
        else:
            step = state - iterate
            length, size = np.sqrt(summed(model.comm, [step @ step, state @ state]))
            if length <= stage.last_step * size or last_length <= length <= _STAGNANT * size:
                return state, tangent
            if length < _CONTRACTION * last_length or halvings == _MOST_HALVINGS:
                accepted = iterate
                last_length = length
                halvings = 0
                stage = stage._replace(guess=state)
                continue
        halvings += 1
        stage = stage._replace(guess=(accepted + iterate) / 2)
    raise StepTooLong(NOT_CONVERGED)


def solve_fixed_stage(
    model: Dynamics, forcing: Forcing, stage: Stage, start: np.ndarray
) -> tuple[np.ndarray, Forcing]:
    """`solve_stage` for a step that cannot be shortened, by pseudo-transient continuation.

    Where Newton's method fails, backward Euler steps in a pseudo time lead from the state `start`
    towards a stable solution. Such a step is the same stage with a larger shift.
    """
    extra = stage.shift
    for _ in range(_MOST_PSEUDO_STEPS):
        try:
            return solve_stage(model, forcing, stage)
        except StepTooLong as error:
            failure = error
        history = stage.history + extra * start
        pseudo_step = stage._replace(shift=stage.shift + extra, history=history, guess=start)
        try:
            start = solve_stage(model, forcing, pseudo_step)[0]
            extra /= 2
        except StepTooLong:
            extra *= 4
        stage = stage._replace(guess=start)
    raise failure


def blow_up(time: float, cause: str = "it, or the source, is no longer finite") -> NumericalError:
    return NumericalError(
        f"The solution blew up at t = {time:.6g}: {cause}. "
        "Use an earlier end; if the true solution is bounded, use more steps."
    )


@contextmanager
def naming_time(now: Callable[[], float]) -> Iterator[None]:
    """Turn a failure of the steps in the block into an error that names the time, from `now`."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except FloatingPointError:
        raise blow_up(now()) from None
    except StepTooLong as failure:
        raise blow_up(now(), str(failure)) from None
    except NumericalError as error:
        raise type(error)(f"At t = {now():.6g}: {error}") from error
