"""The filter's derivative by each kind of curve, against differences of the readings."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.api.inputs.sources import Sources
from tfd_fenicsx.api.inverting.free_curves import FreeCurves
from tfd_fenicsx.api.profiles import with_profile_points
from tfd_fenicsx.inverse.curves.linearisation import linearised
from tfd_fenicsx.inverse.curves.prior import nodes_for
from tfd_fenicsx.inverse.data import Data, MeasuredProfile
from tfd_fenicsx.inverse.forward.forward_map import Iterate, span_of
from tfd_fenicsx.inverse.forward.reduced_map import ReducedForwardMap
from tfd_fenicsx.inverse.settings import Settings
from tfd_fenicsx.models.build import ModelBuilder

SENSORS = {"points": [[0.3]], "in": {"flux": "xmin", "gain": 2}, "out": {"flux": "xmax"}}
WALLS = {"xmin": tfd.Dirichlet("2 + t"), "xmax": tfd.Robin(1.5, 0.5)}
NONLINEAR = "(u - 1)*(u - 3)"
# The equation's changes, and the potential.
PLACES = {
    "source": ({"source": "q(t)*(1 + t)*x"}, 1),
    "point source": ({"point_sources": [{"point": [0.6], "rate": "q(t)*(t > 0.4)"}]}, "1 + t"),
    "flux": ({"boundary": WALLS | {"xmax": tfd.Flux("q(t)")}}, 1),
    "dirichlet": ({"boundary": WALLS | {"xmin": tfd.Dirichlet("q(t)")}}, "1 + t"),
    "ambient": ({"boundary": WALLS | {"xmax": tfd.Robin("1 + 5*t", "q(t)")}}, 0),
    "inflow": ({"boundary": WALLS | {"xmin": tfd.Reservoir(0.5, "q(t)")}}, "1 + t"),
    "ambient of the potential": ({"ambient": "q(t)"}, "1 + t"),
    "source, with a flow": ({"source": "q(t)", "velocity": [-2]}, "1 + t"),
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


def errors(equation, potential, sensors=SENSORS):
    """Of the response to a wave and a step at each sensor, over its size."""
    with forward_map(equation, potential, sensors) as forward:
        observations = forward.observations
        forward.nodes = nodes = nodes_for(observations.samples)
        iterate = Iterate({"alpha": 0.6}, np.tile(2 + np.sin(5 * nodes), (len(forward.curves), 1)))
        direction = (
            np.cos(9 * nodes)
            + np.tanh(50 * (nodes - 0.5)) * (1 + np.arange(len(iterate.curves)))[:, None]
        )
        up, down = (
            forward.predict(replace(iterate, curves=iterate.curves + size * direction))
            for size in (1e-3, -1e-3)
        )
        scales = np.ones(len(forward.curves))
        model = linearised(forward, iterate, 1, scales, np.full(len(observations), 1e-4))
    change = (up - down) / 2e-3
    left = model.respond(direction) - change
    return np.sqrt(observations.totals(left**2) / observations.totals(change**2))


@pytest.mark.parametrize("place", PLACES)
def test_the_state_space_model_gives_the_derivative_at_every_sensor(place):
    assert errors(*PLACES[place]).max() < 0.02


def test_the_derivative_follows_lags_and_gains_of_time():
    slow = {
        "in": {"flux": "xmin", "lag": 0.1},
        "out": {"flux": "xmax", "gain": "1 + t", "lag": 0.3},
    }
    assert errors(*PLACES["source"], SENSORS | slow).max() < 0.02


@pytest.mark.parametrize("place", ["potential", "potential, with a flow", "dirichlet, nonlinear"])
def test_a_profile_has_its_derivative_too(place):
    sensors = SENSORS | {"along": {"profile": {"time": 1}, "gain": 3}}
    assert errors(*PLACES[place], sensors)[-1] < 0.02
