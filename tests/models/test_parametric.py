"""The reduced models for other values of the parameters, against full models made at them."""

from mpi4py import MPI

import numpy as np
import pytest

import tfd_fenicsx as tfd
from tfd_fenicsx.models.build import ModelBuilder
from tfd_fenicsx.models.reduction.error_estimate import ShiftRange
from tfd_fenicsx.stepping.grid import Grid
from tfd_fenicsx.stepping.uniform import march

GRID = Grid(0.7, 1.0, 16, "bdf2")
SPAN = ShiftRange.of(GRID.alpha, GRID.end, GRID.step, 1, 1)
SENSORS = {"a": {"point": [0.3]}, "b": {"flux": "xmin"}, "c": {"mean": "1 + x"}}
BASE = {
    "source": "1 + x",
    "initial": "1 + x^2",
    "boundary": {"xmin": tfd.Dirichlet("1 + t")},
}
# Where the parameter p stands, and whether one basis then serves all its values.
PLACES = {
    "all of K": ({"diffusivity": "p*(1 + x)"}, True),
    "all of M": ({"capacity": "1/p"}, True),
    "a factor of a source": ({"source": "p*x + sin(p*t)"}, True),
    "a factor of the start": ({"initial": "p*x^2 + 1"}, True),
    "a boundary's value": ({"boundary": {"xmin": tfd.Dirichlet("p + t")}}, True),
    "a point source": ({"point_sources": [{"point": [0.5], "rate": "p*t"}]}, True),
    "a calibration": ({"sensors": {"a": {"point": [0.3], "gain": "p", "offset": "p^2"}}}, True),
    "a layer": ({"diffusivity": "where(x > 0.5, p, 1)"}, False),
    "a part of M": ({"capacity": "1 + p*x"}, False),
    "an absorption": ({"absorption": "p"}, False),
    "a Robin boundary": ({"boundary": BASE["boundary"] | {"xmax": tfd.Robin("p", "p*t")}}, False),
    "inside K": ({"diffusivity": "exp(p*x)"}, False),
    "inside a source": ({"source": "exp(-p*x)"}, False),
    "inside a callable": ({"source": lambda x, p: np.exp(-p * x[0])}, False),
    "inside the start": ({"initial": "exp(-p*x)"}, False),
    "inside a weight": ({"sensors": {"c": {"mean": "exp(-p*x)"}}}, False),
}


def stated(changes, p):
    given = BASE | changes
    sensors = SENSORS | given.pop("sensors", {})
    mesh = tfd.box_mesh([[0], [1]], 120)
    return tfd.Problem(mesh, alpha=GRID.alpha, parameters={"p": p}, **given), sensors


def exact(changes, p):
    problem, sensors = stated(changes, p)
    options = {"end": GRID.end, "steps": GRID.steps, "scheme": GRID.scheme, "model": "full"}
    return tfd.solve(problem, 1, sensors=sensors, **options).readings


def readings(family, p, **options):
    return march(family.at({"p": p}, **options), GRID, np.ones(GRID.steps)).readings


def opened(changes):
    return ModelBuilder.of(*stated(changes, {"guess": 1}), "reduced", None).family(SPAN)


@pytest.mark.parallel_case(place="all of K")
@pytest.mark.parallel_case(place="a Robin boundary")
@pytest.mark.parallel_case(place="inside K")
@pytest.mark.parallel_case(place="inside the start")
@pytest.mark.parallel_case(place="inside a weight")
@pytest.mark.parametrize("place", PLACES)
def test_readings_and_their_derivatives(place):
    changes, similar = PLACES[place]
    with opened(changes) as family:

        def work():
            moved = family.update_basis({"p": 2}, SPAN)
            return moved, [readings(family, p) for p in (2, 2.002, 1.998)]

        moved, found = family.leader.run(work)
        assert (
            family.experiment.used == {"p"} and family.reduction.rates.size < 40
        )  # of 120 unknowns
    assert moved is not similar
    wanted = [exact(changes, p) for p in (2, 2.002, 1.998)]
    # The first rows hold the projection of the start, which is made with the anchor's K.
    assert found[0][2:] == pytest.approx(wanted[0][2:], abs=1e-6)
    ours, theirs = ((values[1] - values[2])[2:] / 0.004 for values in (found, wanted))
    assert abs(theirs).max() > 0.01 and ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parallel
def test_a_basis_follows_a_scale_that_has_moved_far():
    changes = {"diffusivity": "p"}
    with opened(changes) as family:
        assert family.experiment.positive == {"p"}
        moves = family.leader.run(
            lambda: [family.update_basis({"p": 1e-3}, SPAN) for _ in range(2)]
        )
        found = family.leader.run(lambda: readings(family, 1e-3))
    assert moves == [True, False]
    assert found == pytest.approx(exact(changes, 1e-3), abs=1e-6)


@pytest.mark.parallel_case(cause="capacity must be a positive")
@pytest.mark.parallel_case(cause="source is NaN")
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"diffusivity": "p"}, "diffusivity must be a positive"),
        ({"capacity": "1 + p*x"}, "capacity must be a positive"),
        ({"source": "sqrt(p + x)"}, "source is NaN"),
        ({"source": "log(p)"}, "source, with p = -2"),
    ],
)
def test_an_invalid_value_is_an_error_that_leaves_the_family_usable(changes, cause):
    with opened(changes) as family:

        def work():
            with pytest.raises(tfd.InputError, match=cause):
                family.at({"p": -2})
            return readings(family, 1.001)

        found = family.leader.run(work)
    assert found[2:] == pytest.approx(exact(changes, 1.001)[2:], abs=1e-6)


@pytest.mark.parallel_case(kind="diffusivity")
@pytest.mark.parametrize(
    ("kind", "changes"),
    [("diffusivity", {"diffusivity": "p"}), ("source", {"source": "p*(1 + x)"})],
)
def test_a_nudge_scales_one_kind_of_term(kind, changes):
    others = {"absorption": 1, "boundary": BASE["boundary"] | {"xmax": tfd.Flux(1)}}
    with opened(others) as family:
        found = family.leader.run(lambda: readings(family, 1, perturbations={kind: 1.05}))
    assert found[2:] == pytest.approx(exact(others | changes, 1.05)[2:], abs=1e-6)


@pytest.mark.parallel
def test_a_shared_model_goes_back_to_the_mesh_only_for_a_shape():
    problem, sensors = stated({"source": "exp(-p*x)"}, {"guess": 1})
    shared = tfd.reduce(problem, end=1, steps=16, sensors=sensors)
    with ModelBuilder.of(problem, None, shared, None).family(SPAN) as family:
        found = family.leader.run(lambda: readings(family, 3))
        assert family.reduction is shared
    assert MPI.COMM_WORLD.bcast(found) == pytest.approx(exact({"source": "exp(-p*x)"}, 3), abs=1e-6)
