"""A velocity, against closed forms and Laplace solutions; and its warnings."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from modes import from_bromwich, from_laplace
from scipy.special import iv, kv

import tfd_fenicsx as tfd

from support import expecting, slope

TIMES = np.array([0.3, 0.45, 0.5, 0.55, 0.8])
CHANNEL = {"xmin": tfd.Robin("1 + y", "1 + t"), "ymax": tfd.Dirichlet(0.2)}
FLUXES = {side: {"flux": side} for side in ("xmin", "xmax", "ymin", "ymax")}


def column(alpha, peclet, cells, **changes):
    stated = {"velocity": [1], "diffusivity": 1 / peclet, "boundary": {"xmin": tfd.Dirichlet(1)}}
    return tfd.Problem(tfd.box_mesh([[0], [1]], cells), alpha=alpha, **stated | changes)


def front(alpha, peclet, x, times):
    def transform(z):
        root = np.sqrt(1 + 4 * z**alpha / peclet)
        up, down = peclet * (1 + root) / 2, peclet * (1 - root) / 2
        back = down / up * np.exp(down + up * (np.array([x, 0]) - 1))
        return (np.exp(down * x) - back[:, :1]) / (1 - back[:, 1:]) / z

    return from_bromwich(transform, times)


@pytest.mark.parallel_case(alpha=0.7, peclet=30)
@pytest.mark.allows("peclet")  # below order 1, a front is smooth however quick the flow
@pytest.mark.parametrize(
    ("alpha", "peclet", "fewest"),
    [(1, 1, 16), (1, 30, 16), (1, 1000, 500), (0.7, 30, 16), (0.7, 1000, 16)],
)
def test_a_front_converges_at_second_order(alpha, peclet, fewest):
    cells, errors = fewest * np.array([1, 2]), []
    for count in cells:
        options = {"end": 0.8, "times": TIMES, "sensors": [[0.5]], "tolerance": 1e-6}
        found = tfd.solve(column(alpha, peclet, count), **options)
        assert found.model.kind == "reduced"
        errors.append(abs(found.readings - front(alpha, peclet, 0.5, TIMES)).max())
    assert slope(1 / cells, errors) > 1.75 and errors[-1] < 3e-3


def test_a_flow_towards_a_well_converges_at_third_order():
    def transform(z):
        k = z**0.4
        mode = [
            (kv(2, k / 10) * iv(1, k * r) + iv(2, k / 10) * kv(1, k * r)) / r for r in (0.37, 1)
        ]
        return mode[0] / mode[1] / z

    cells, errors = np.array([10, 20, 40]), []
    for count in cells:
        problem = tfd.Problem(
            tfd.box_mesh([[0.1], [1]], count),
            alpha=0.8,
            degree=2,
            coordinates="cylindrical",
            velocity=["-2/x"],
            boundary={"xmax": tfd.Dirichlet(1)},
        )
        found = tfd.solve(problem, end=0.8, times=TIMES, sensors=[[0.37]], tolerance=1e-9)
        errors.append(abs(found.readings - from_laplace(transform, TIMES)).max())
    assert slope(1 / cells, errors) > 2.8 and errors[-1] < 1e-6


@pytest.mark.parallel_case(model="full")
@pytest.mark.parametrize("model", ["reduced", "full"])
def test_a_rotating_flow_converges_at_second_order(model):
    """The solution is the real part of ((x + i y) exp(-i t))^3."""
    exact = "cos(3*t)*(x^3 - 3*x*y^2) + sin(3*t)*(3*x^2*y - y^3)"
    cells, errors = np.array([8, 16]), []
    for count in cells:
        problem = tfd.Problem(
            tfd.box_mesh([[-1, -1], [1, 1]], count),
            alpha=1,
            velocity=["-y", "x"],
            diffusivity=0.3,
            initial="x^3 - 3*x*y^2",
            boundary={"all": tfd.Dirichlet(exact)},
        )
        options = {"times": TIMES, "sensors": [[0.5, 0.25]], "tolerance": 1e-4, "model": model}
        found = tfd.solve(problem, end=0.8, **options).readings[:, 0]
        errors.append(abs(found - (((0.5 + 0.25j) * np.exp(-1j * TIMES)) ** 3).real).max())
    assert slope(1 / cells, errors) == pytest.approx(2, abs=0.25) and errors[-1] < 3e-3


def channel(velocity=("1 + y", 0), boundary=CHANNEL):
    mesh = tfd.box_mesh([[0, 0], [2, 1]], [12, 6])
    velocity = velocity(mesh) if callable(velocity) else velocity
    return tfd.Problem(
        mesh, alpha=1, velocity=velocity, diffusivity=0.4, initial="x/4", boundary=boundary
    )


def along(problem, **options):
    sensors = FLUXES | {"total": {"total": "all"}, "point": {"point": [1.3, 0.4]}}
    return tfd.solve(problem, end=1, steps=20, sensors=sensors, **options).readings


@pytest.mark.parallel
@pytest.mark.parametrize("sides", [["xmin"], ["xmin", "ymax"]])
@pytest.mark.parametrize("speed", ["1 + y", "(1 + y)*(1 + t)"])
def test_fluxes_balance_the_total_and_the_two_models_agree(sides, speed):
    problem = channel([speed, 0], {side: CHANNEL[side] for side in sides})
    full, reduced = (along(problem, model=model) for model in ("full", "reduced"))
    assert np.diff(full[:, 4]) == pytest.approx(-full[1:, :4].sum(axis=1) / 20, abs=1e-10)
    assert reduced[1:] == pytest.approx(full[1:], abs=1e-7 if speed == "1 + y" else 1e-5)


def test_a_fed_inlet_takes_in_what_the_flow_brings():
    assert along(channel())[1:, 0] == pytest.approx(-1.5 * (1 + np.arange(1, 21) / 20), rel=1e-7)


def as_function(mesh):
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    function.interpolate(lambda x: np.array([1 + x[1], 0 * x[1]]))
    return function


@pytest.mark.parametrize(
    "velocity",
    [
        as_function,
        lambda mesh: ufl.as_vector([1 + ufl.SpatialCoordinate(mesh)[1], 0]),
        [lambda x: 1 + x[1], 0],
    ],
)
def test_each_form_of_a_velocity_gives_the_same(velocity):
    assert along(channel(velocity)) == pytest.approx(along(channel()), abs=1e-8)


def test_callables_of_time_in_two_components_stay_apart():
    stated = [[lambda t: 1 + t, lambda t: 1 - t], ["1 + t", "1 - t"]]
    found = [along(channel(velocity, {"all": tfd.Dirichlet("y")})) for velocity in stated]
    assert found[0] == pytest.approx(found[1], abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("petsc", [None, {"pc_type": "gamg"}])
def test_a_flow_in_three_dimensions_is_the_column_with_either_preconditioner(petsc):
    stated = {"alpha": 0.8, "diffusivity": 0.2, "boundary": {"xmin": tfd.Dirichlet(1)}}
    problem = tfd.Problem(
        tfd.box_mesh([[0] * 3, [1] * 3], [20, 4, 4]), velocity=[1, 0, 0], **stated
    )
    found = tfd.solve(problem, end=0.8, times=TIMES, sensors=[[0.5] * 3], petsc=petsc)
    assert found.readings == pytest.approx(front(0.8, 5, 0.5, TIMES), abs=1e-3)


@pytest.mark.parallel
@pytest.mark.allows("overshoot")
@pytest.mark.expects("peclet")
def test_coarse_cells_are_told_the_size_that_would_do():
    (text, *_) = tfd.solve(column(1, 100, 10), end=1, steps=4).warnings
    assert "Peclet number is 5 " in text and "length 0.02 " in text
    assert tfd.solve(column(1, 100, 50), end=1, steps=4).warnings == ()
    flush = replace(column(1, 100, 50), velocity=["1 + 249*(t > 0.2)*(t < 0.25)"])
    assert (
        "Peclet number is 250 " in tfd.solve(flush, end=1, tolerance=1e-2, model="full").warnings[0]
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("divergence", {"velocity": ["1 + x"]}),
        ("divergence", {"velocity": ["1 + (x > 0.5)"]}),
        ("open-inlet", {"velocity": [-1]}),
        ("open-inlet", {"velocity": ["1 - 2*t"]}),
    ],
)
def test_a_flow_with_sources_or_an_open_inlet_is_named(code, changes):
    with expecting(code):
        found = tfd.solve(column(1, 2, 10, **changes), end=1, steps=4)
    assert found.warning_codes == (code,)


def test_a_velocity_of_zero_changes_nothing():
    plain, still = (along(channel(velocity)) for velocity in (None, [0, 0]))
    assert np.array_equal(plain, still)


@pytest.mark.parametrize(
    ("velocity", "words"), [([1], "2 components"), (["u", 0], "velocity"), (1, "2 components")]
)
def test_a_velocity_of_the_wrong_form_is_refused(velocity, words):
    with pytest.raises(tfd.InputError, match=words):
        channel(velocity)
