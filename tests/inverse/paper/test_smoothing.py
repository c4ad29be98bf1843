"""The smoother and the root finder of the paper's methods, on their own."""

import numpy as np
import pytest

from tfd_fenicsx.inverse.paper import Secant, smooth
from tfd_fenicsx.stepping.grid import Grid

GRID = Grid(0.5, 2.0, 50)
TIMES = np.linspace(0, 2, 401)[1:]


def test_what_the_penalty_does_not_see_is_kept():
    """A parabola in t^alpha has no third differences, however strong the penalty is."""

    def parabola(t):
        return 3 - np.sqrt(t) + 0.2 * t

    found = smooth(TIMES, parabola(TIMES), 3.0, 0.1, GRID)
    assert found == pytest.approx(parabola(GRID.times), abs=1e-5)


def test_noise_is_averaged_away_and_the_start_is_kept():
    """With k effective unknowns the error is noise sqrt(k / samples); this needs at most 25."""

    def truth(t):
        return 2 + np.sin(4 * np.sqrt(t))

    squares = []
    for seed in range(10):
        noisy = truth(TIMES) + 0.01 * np.random.default_rng(seed).standard_normal(TIMES.size)
        found = smooth(TIMES, noisy, 2.0, 0.01, GRID)
        assert found[0] == pytest.approx(2, abs=1e-12)
        squares.append(np.mean((found - truth(GRID.times)) ** 2))
    assert np.sqrt(np.mean(squares)) < 0.01 * np.sqrt(25 / TIMES.size)


@pytest.mark.parametrize(
    ("function", "bounds", "root"),
    [
        (lambda x: 8 - x**3, (-np.inf, np.inf), 2),
        (lambda x: np.arctan(100 * (3 - x)), (0, np.inf), 3),
        (lambda x: 9 - x, (0, 5), 5),
        (lambda x: -1 - x, (0, 5), 0),
        (lambda x: 1 + np.exp(-x), (0, np.inf), None),
    ],
)
def test_the_secant_method_finds_the_root_or_the_bound_before_it(function, bounds, root):
    assert Secant(*bounds).solve(function, 1e-12) == pytest.approx(root)
