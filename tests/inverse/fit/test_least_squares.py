"""The minimiser's bounds, its edges and its search, on formulas in place of a model."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.inverse.data import Data
from tfd_fenicsx.inverse.fit.least_squares import LeastSquares
from tfd_fenicsx.inverse.fit.unknowns import Unknown, Unknowns
from tfd_fenicsx.inverse.noise import Noise
from tfd_fenicsx.inverse.observations import CaseObservations

TIMES = np.linspace(0.1, 3, 40)
SIGMA = 0.01


def decay(numbers):
    return numbers[0] * np.exp(-numbers[1] * TIMES)


DATA = decay([2, 1.5]) + SIGMA * np.random.default_rng(0).normal(size=TIMES.size)


def problem(rate, bounds=(0, np.inf), model=decay, coarse=None):
    rate = Unknown("k", rate, bounds=bounds, logarithmic=True, size=1.0)
    noise = Noise.of(CaseObservations(Data.of(TIMES, DATA, 1)), SIGMA)
    return LeastSquares(model, Unknowns([Unknown("a", 0.0), rate]), noise, coarse)


@pytest.mark.parametrize(
    ("rate", "bounds"), [(0.1, (0, np.inf)), (20, (0, np.inf)), (0.5, (0, 1.2)), (3, (0.1, 3))]
)
def test_it_ends_at_the_minimum_or_exactly_on_a_bound(rate, bounds):
    stated = problem(rate, bounds)
    ours = stated.solve(stated.unknowns.guesses)
    limits = [-np.inf, bounds[0]], [np.inf, bounds[1]]
    theirs = least_squares(lambda x: (decay(x) - DATA) / SIGMA, [2, 1], bounds=limits)
    assert ours.converged and ours.squares == pytest.approx(2 * theirs.cost, rel=1e-4)
    assert (ours.numbers[1] == bounds[1]) == (bounds[1] < 1.5)


def test_it_stops_at_the_edge_of_what_is_valid():
    def model(numbers):
        if numbers[1] > 1.2:
            raise InputError("too fast")
        return decay(numbers)

    ours = problem(0.5, model=model).solve(np.array([1.0, 0.5]))
    assert ours.converged and ours.numbers[1] == pytest.approx(1.2, rel=0.01)


def test_a_coarse_model_that_is_far_off_does_not_move_the_answer():
    start = np.array([1.0, 0.5])
    misled = problem(0.5, coarse=lambda numbers: decay(numbers) * (1 + np.sin(9 * TIMES)))
    assert misled.solve(start).numbers == pytest.approx(problem(0.5).solve(start).numbers)
