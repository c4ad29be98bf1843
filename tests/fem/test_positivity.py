"""A Robin coefficient that varies in time is checked for sign at every step and point."""

import pytest

import tfd_fenicsx as tfd


def solve(coefficient, end):
    dirichlet_terms = {"xmax": tfd.Robin(coefficient, 1)}
    problem = tfd.Problem(tfd.box_mesh([[0, 0], [1, 1]], 8), alpha=0.5, boundary=dirichlet_terms)
    return tfd.solve(problem, end=end, steps=round(10 * end), sensors=[[0.5, 0.5]])


@pytest.mark.parallel_case(coefficient="x*(y + 0.62) - t")
@pytest.mark.parametrize(
    "coefficient",
    [
        "x*(y + 0.62) - t",
        lambda x, t: x[0] * (x[1] + 0.62) - t,
        "(t - 0.7)^2 - 0.005",
        lambda t: (t - 0.7) ** 2 - 0.005,
    ],
)
def test_it_is_refused_at_the_first_step_where_it_is_negative(coefficient):
    """The first two keep a positive mean on their boundary, and are negative off it all along.
    The others are negative at that one step alone."""
    assert solve(coefficient, 0.5).readings[-1, 0] > 0
    with pytest.raises(tfd.InputError, match=r"xmax\.robin\.coefficient is negative .* t = 0\.7\."):
        solve(coefficient, 1)
