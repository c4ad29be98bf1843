"""The fit's forward map: the modes of its adjoint, and what it makes of short pulses."""

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.expressions.scope import Scope
from tfd_fenicsx.inverse.forward.adjoint import interpolative_decomposition
from tfd_fenicsx.inverse.forward.time_grids import Response
from tfd_fenicsx.stepping.grid import Grid


@pytest.mark.parametrize("alpha", [0.3, 1])
def test_a_few_modes_give_the_responses_of_all(alpha):
    """Against dense solves with a potential that varies, which the choice does not see."""
    grid, rates = Grid(alpha, 2.0, 64, "bdf2"), np.r_[0, np.geomspace(0.1, 1e6, 99)]
    rho = 3 + 3 * np.sin(9 * grid.times[1:])
    chosen, mixing = interpolative_decomposition(rates, grid, rho)
    steps = np.vstack([np.zeros(64), np.eye(64)])
    matrix = tfd.caputo_derivative(steps, alpha, grid.step, scheme="bdf2") + np.diag(rho)

    def responses(of):
        return np.column_stack([np.linalg.inv(matrix + rate * np.eye(64))[-1] for rate in of])

    errors = abs(responses(chosen) @ mixing - responses(rates)) / abs(responses(rates)).max(axis=0)
    assert chosen.size < 40 and errors.max() < 1e-4  # the error of 1024 steps


@pytest.mark.parametrize(
    ("flux", "centre"),
    [
        ("100*(t <= 0.01)", 0.005),
        ("100*(t > 420.3)*(t < 420.31)", 420.305),
        ("exp(-((t - 123.4)/0.002)^2)/(0.002*sqrt(pi))", 123.4),
    ],
)
def test_a_dose_between_two_steps_keeps_its_size_and_its_time(flux, centre):
    """The total after a dose of 1 is exp(-rho (t - centre)). A step is about 1 long."""
    walls = {"xmin": tfd.Flux(flux)}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, boundary=walls)
    model = tfd.reduce(problem, end=1000, sensors={"all": {"total": "all"}}).model
    times = np.linspace(50, 1000, 20)
    rho = Scope().coefficient("rho", 0.002, "t")
    readings = Response(times, times[0]).readings(model, rho, 1)[:, 0]
    # A step's worth of delay would be an error of 2e-3; the scheme's own is (rho tau)^2.
    assert readings == pytest.approx((times > centre) * np.exp(-0.002 * (times - centre)), abs=2e-5)


def test_a_pulse_in_the_potential_between_two_steps_acts():
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=1, initial=1)
    model, times = tfd.reduce(problem, end=1, sensors=[[0]]).model, np.linspace(0.2, 1, 5)
    rho = Scope().coefficient("rho", "100*(t > 0.5003)*(t < 0.5004)", "t")
    readings = Response(times, times[0]).readings(model, rho, 1)[:, 0]
    # The error is of second order in the pulse's integral, 0.01.
    assert readings == pytest.approx(np.exp(-0.01 * (times > 0.5)), abs=1e-4)
