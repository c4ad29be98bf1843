"""The adjoint's derivative by each kind of curve, against differences of the readings."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.inputs.sources import Sources
from tfd_fenicsx.api.inverting.free_curves import FreeCurves
from tfd_fenicsx.api.profiles import with_profile_points
from tfd_fenicsx.inverse.data import Data, MeasuredProfile
from tfd_fenicsx.inverse.forward.forward_map import Iterate, span_of
from tfd_fenicsx.inverse.forward.reduced_map import ReducedForwardMap
from tfd_fenicsx.inverse.settings import Settings
from tfd_fenicsx.models.build import ModelBuilder

from support import slope

SENSORS = {"points": [[0.3]], "in": {"flux": "xmin", "gain": 2}, "out": {"flux": "xmax"}}
WALLS = {"xmin": tfd.Dirichlet("2 + t"), "xmax": tfd.Robin(1.5, 0.5)}
NONLINEAR = "(u - 1)*(u - 3)"
# The equation's changes, and the potential. The readings are linear in the curves of the first.
LINEAR = {
    "source": ({"source": "q(t)*(1 + t)*x"}, 1),
    "point source": ({"point_sources": [{"point": [0.6], "rate": "q(t)*(t > 0.4)"}]}, "1 + t"),
    "flux": ({"boundary": WALLS | {"xmax": tfd.Flux("q(t)")}}, 1),
    "dirichlet": ({"boundary": WALLS | {"xmin": tfd.Dirichlet("q(t)")}}, "1 + t"),
    "ambient": ({"boundary": WALLS | {"xmax": tfd.Robin("1 + 5*t", "q(t)")}}, 0),
    "inflow": ({"boundary": WALLS | {"xmin": tfd.Reservoir(0.5, "q(t)")}}, "1 + t"),
    "ambient of the potential": ({"ambient": "q(t)"}, "1 + t"),
    "source, with a flow": ({"source": "q(t)", "velocity": [-2]}, "1 + t"),
}
OTHERS = {
    "potential, with a flow": ({"velocity": [3]}, None),
    "potential, with an ambient value": ({"ambient": "5 + t"}, None),
    "potential, with reservoirs": (
        {"boundary": {"xmin": tfd.Reservoir(0.5, 1), "xmax": tfd.Reservoir(2, resistance=1)}},
        None,
    ),
    "velocity": ({"velocity": ["q(t) - 2"]}, 0),
    "potential": ({}, None),
    "potential, nonlinear": ({"source": NONLINEAR}, None),
    "potential and source": ({"source": "3*q(t)"}, "q(t)^2"),
    "robin": ({"boundary": WALLS | {"xmax": tfd.Robin("q(t)*(1 + x)", 0.5)}}, 1),
    "absorption": ({"absorption": "1 + q(t)*(x > 0.5)"}, 0),
    "diffusivity": ({"diffusivity": "q(t)"}, 0),
    "dirichlet, nonlinear": (
        {"source": NONLINEAR, "boundary": WALLS | {"xmin": tfd.Dirichlet("q(t)")}},
        1,
    ),
    "two": ({"boundary": WALLS | {"xmax": tfd.Robin("q(t)", "w(t)")}}, 0),
}


@contextmanager
def forward_map(equation, potential, sensors):
    """For uneven times, and sensors that miss some of them."""
    names = [name for name in "qw" if f"{name}(t)" in repr(equation)]
    stated = {"initial": "2 - x/2", "boundary": WALLS, "curves": {n: {"guess": 2} for n in names}}
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20), alpha=0.6, **stated | equation)
    rng = np.random.default_rng(0)
    values = np.where(rng.random((60, 3)) < [0, 0.2, 0], np.nan, 1)
    data, sources = Data.of(np.sort(rng.random(60) ** 2), values, 3), Sources.of(problem, None)
    settings = Settings(0, np.inf, potential=potential)
    builder = ModelBuilder.of(problem, sensors, "reduced", None, sources.scope.tables)
    if builder.experiment.profiles:
        x, time = np.linspace(0, 1, 9), float(data.times[40])
        data = replace(data, profiles=(MeasuredProfile("along", "it", time, x, 1 + x, x + np.nan),))
        builder, data, _ = with_profile_points(builder, data)
    unknown = FreeCurves.of(builder, settings, sources.clock, data.end)
    with unknown.builder.family(
        span_of(data, 0.6, 0), tolerance=1e-4, times=(0.01, data.end)
    ) as models:
        yield ReducedForwardMap(models, data, settings, unknown.potential, unknown.curves)


def remainders(equation, potential, sizes, sensors=SENSORS):
    """Of the Taylor series at each size and sensor, over the first-order change at size 1."""
    with forward_map(equation, potential, sensors) as forward:
        count, bins = len(forward.curves), forward.bins
        curves = np.tile(2 + np.sin(5 * forward.nodes), (count, 1))
        direction = np.cos(9 * forward.nodes) + np.random.default_rng(0).random(curves.shape) / 4

        def means(size):
            return bins.means(
                forward.predict(Iterate({"alpha": 0.6}, curves + size * direction), 1 / 8)
            )

        change = forward.jacobian(Iterate({"alpha": 0.6}, curves), 1 / 8) @ direction.ravel()
        left = [means(size) - means(0) - size * change for size in sizes]
    return np.array(
        [[abs(r[rows]).max() / abs(change[rows]).max() for rows in bins.rows] for r in left]
    )


@pytest.mark.parametrize("place", LINEAR)
def test_the_derivative_by_a_curve_in_a_load_is_exact(place):
    assert remainders(*LINEAR[place], [1.0]).max() < 1e-4


@pytest.mark.parametrize("place", OTHERS)
def test_the_taylor_remainder_is_of_second_order_for_every_sensor(place):
    sizes = np.array([0.1, 0.03, 0.01])
    found = remainders(*OTHERS[place], sizes)
    assert slope(sizes, found) == pytest.approx(2, abs=0.1) and found[-1].max() < 3e-4


def test_the_derivative_follows_lags_and_gains_of_time():
    slow = {
        "in": {"flux": "xmin", "lag": 0.1},
        "out": {"flux": "xmax", "gain": "1 + t", "lag": 0.3},
    }
    assert remainders(*LINEAR["source"], [1.0], SENSORS | slow).max() < 1e-4


@pytest.mark.parametrize("place", ["potential", "potential, with a flow", "dirichlet, nonlinear"])
def test_a_profile_has_its_derivative_too(place):
    sensors, sizes = SENSORS | {"along": {"profile": {"time": 1}, "gain": 3}}, np.array([0.1, 0.01])
    found = remainders(*OTHERS[place], sizes, sensors)[:, -1]
    assert slope(sizes, found) == pytest.approx(2, abs=0.1) and found[-1] < 3e-4
