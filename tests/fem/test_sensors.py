"""Each kind of sensor and of coordinates, against series solutions; and the balance of mass."""

import numpy as np
import pytest
from scipy.special import erfcx, j0, j1, jn_zeros

import tfd_fenicsx as tfd

from support import ROOT, slope

TERMS = np.arange(1, 3001)
CAPACITY, DIFFUSIVITY, RHO, END = 2.0, 0.7, 0.5, 0.4
SENSORS = {
    "point": {"point": [0.5]},
    "mean": {"mean": "all"},
    "total": {"total": "all", "gain": 3, "offset": 1},
    "weighted": {"mean": "1 - x^2"},
    "moment": {"total": "1 - x^2"},
    "flux": {"flux": "xmax"},
}


def decay(alpha, z):
    """The Mittag-Leffler function of -z, for the two orders that have a closed form."""
    return np.exp(-z) if alpha == 1 else erfcx(z)


def series(coordinates, alpha):
    """The readings of SENSORS at END, for u = 1 - r^2 at first and u = 0 at r = 1.

    For a mode X with eigenvalue k^2 in d dimensions, Green's formula gives its integral as
    -area X'(1) / k^2, and that of (1 - r^2) X as 2 d / k^2 times that.
    """
    if coordinates == "cartesian":
        d, area, k = 1, 1, (TERMS - 0.5) * np.pi
        middle, gradient, norm = np.cos(k / 2), -k * np.sin(k), 1 / 2
    elif coordinates == "cylindrical":
        d, area, k = 2, 2 * np.pi, jn_zeros(0, TERMS.size)
        middle, gradient, norm = j0(k / 2), -k * j1(k), np.pi * j1(k) ** 2
    else:
        d, area, k = 3, 4 * np.pi, TERMS * np.pi
        middle, gradient, norm = 2 * np.sin(k / 2), k * np.cos(k), 2 * np.pi
    integral = -area * gradient / k**2
    moment = 2 * d * integral / k**2
    weights = moment / norm * decay(alpha, (DIFFUSIVITY * k**2 / CAPACITY + RHO) * END**alpha)
    total, second = weights @ integral, weights @ moment
    mean, weighted = total / (area / d), second / (area * (1 / d - 1 / (d + 2)))
    flux = -DIFFUSIVITY * area * weights @ gradient
    return np.array([weights @ middle, mean, 3 * total + 1, weighted, second, flux])


def body(coordinates, alpha, cells, degree=1):
    return tfd.Problem(
        tfd.box_mesh([[0], [1]], cells),
        alpha=alpha,
        initial="1 - x^2",
        capacity=CAPACITY,
        diffusivity=DIFFUSIVITY,
        boundary={"xmax": tfd.Dirichlet(0)},
        coordinates=coordinates,
        degree=degree,
    )


def last(problem, sensors=SENSORS, steps=1024, **options):
    options |= {"end": END, "steps": steps, "scheme": "bdf2", "sensors": sensors}
    return tfd.solve(problem, RHO, **options).readings[-1]


@pytest.mark.parallel_case(coordinates="spherical", alpha=0.5)
@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical", "spherical"])
def test_every_sensor_is_of_second_order(coordinates, alpha):
    exact, cells = series(coordinates, alpha), np.array([8, 16, 32])
    errors = np.array([abs(last(body(coordinates, alpha, n)) / exact - 1) for n in cells])
    assert [slope(1 / cells, column) for column in errors.T] == pytest.approx([2] * 6, abs=0.2)
    # The slowest mode, with k at most pi, is off by a small multiple of (k h)^2 / 12.
    assert errors[-1].max() < 4 * (np.pi / 32) ** 2 / 12
    full, reduced = (last(body(coordinates, alpha, 8), steps=8, model=m) for m in ("full", "auto"))
    assert full == pytest.approx(reduced, abs=1e-8)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_quadratic_elements_gain_an_order_at_least(alpha):
    exact, cells = series("spherical", alpha), np.array([2, 4, 8])
    errors = [abs(last(body("spherical", alpha, n, 2), steps=4096) / exact - 1) for n in cells]
    assert min(slope(1 / cells, column) for column in np.transpose(errors)) > 2.9
    assert errors[-1].max() < (np.pi / 8) ** 4 / 24


@pytest.mark.parallel_case(alpha=0.5)
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_finite_cylinder_whose_walls_meet(alpha):
    """One mode. "all" must leave out the axis, and the rim belongs to two boundaries."""
    k, m = jn_zeros(0, 1)[0], np.pi / 2
    amplitude = decay(alpha, (k**2 + m**2 + RHO) * END**alpha)
    disk, middle = 2 * np.pi * j1(k) / k, j0(k / 2) * np.cos(m / 2)
    exact = amplitude * np.array([middle, disk / m, k**2 * disk / m, m * disk, disk / np.pi, disk])
    sensors = {
        "points": [[0.5, 0.5]],
        "total": {"total": "all"},
        "side": {"flux": "xmax"},
        "top": {"flux": "ymax"},
        "floor": {"mean": "ymin"},
        "on the floor": {"total": {"boundary": "ymin"}},
    }
    cells, errors = np.array([32, 48, 64]), []
    for count in cells:
        problem = tfd.Problem(
            tfd.box_mesh([[0, 0], [1, 1]], count),
            alpha=alpha,
            initial=lambda x: j0(k * x[0]) * np.cos(m * x[1]),
            boundary={"ymin": tfd.Flux(0), "all": tfd.Dirichlet(0)},
            coordinates="cylindrical",
        )
        errors.append(abs(last(problem, sensors, 8192) / exact - 1))
    slopes = [slope(1 / cells, column) for column in np.transpose(errors)]
    assert slopes == pytest.approx([2] * 6, abs=0.15)
    # The mode's shape and its rate are each off by about rate h^2 / 12, relatively.
    rate = k**2 + m**2
    assert errors[-1].max() < (1 + rate * END) * rate / 64**2 / 12


@pytest.mark.parallel
def test_the_flux_keeps_its_order_where_two_walls_with_other_fluxes_meet():
    """u = t + (x^2 + y^2)/4 + exp(x) sin(y) solves the heat equation, and its boundaries move."""
    exact = np.array([1 - np.cos(1), np.e - 1])
    cells, errors, start = np.array([4, 8, 16]), [], "(x^2 + y^2)/4 + exp(x)*sin(y)"
    for count in cells:
        dirichlet_terms = {"all": tfd.Dirichlet(f"t + {start}")}
        mesh = tfd.box_mesh([[0, 0], [1, 1]], count)
        problem = tfd.Problem(mesh, alpha=1, initial=start, boundary=dirichlet_terms)
        sensors = {"left": {"flux": "xmin"}, "floor": {"flux": "ymin"}}
        errors.append(abs(tfd.solve(problem, end=1, steps=9, sensors=sensors).readings[-1] - exact))
    assert min(slope(1 / cells, column) for column in np.transpose(errors)) > 1.8
    assert errors[-1].max() < np.e / 16**2


WALLS = {
    "xmin": tfd.Dirichlet("1 + t*y"),
    "ymin": tfd.Dirichlet("1 + sin(3*t)*x"),
    "xmax": tfd.Flux("t*y"),
    "all": tfd.Robin("1 + x", "2 - t"),
}
MOVING = {"ymin": tfd.Dirichlet("cos(t*x)"), "all": tfd.Robin("1 + t*x", "cos(t*x)")}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "changes"),
    [("full", {}), ("reduced", {}), ("full", MOVING)],
    ids=["full", "reduced", "varying"],
)
def test_fluxes_and_totals_balance(model, changes):
    """The change of what is stored is what comes in, to rounding, at every step."""
    problem = tfd.Problem(
        tfd.box_mesh([[0, 0], [1, 1]], 6, growth=[1.2, 0.9]),
        alpha=0.6,
        initial="2 + x",
        capacity="1 + x",
        absorption=0.3,
        source="6*t*x*y",
        point_sources=[{"point": [0.3, 0.3], "rate": "cos(t)"}],
        boundary=WALLS | changes,
    )
    sensors = {"stored": {"total": "1 + x"}, "u": {"total": "all"}, "out": {"flux": "all"}}
    sensors |= {side: {"flux": side} for side in ("xmin", "xmax", "ymin", "ymax")}
    solution = tfd.solve(problem, "1 + t", end=1, steps=10, sensors=sensors, model=model)
    t, (stored, total, out, *sides) = solution.times[1:], solution.readings[1:].T
    change = tfd.caputo_derivative(solution.readings[:, 0], 0.6, 0.1) + (1 + t) * stored
    assert change + 0.3 * total + out == pytest.approx(1.5 * t + np.cos(t), abs=1e-7)
    assert sum(sides) == pytest.approx(out, abs=1e-7)
    assert sides[1] == pytest.approx(-t / 2, abs=1e-12)
    assert solution.sensor_names == tuple(sensors)


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_coefficients_and_sensors_by_region(model):
    """Without diffusion to speak of, each layer follows its own scalar equation."""
    mesh = tfd.read_mesh(ROOT / "meshes" / "layers.msh")
    layers = list(mesh.regions)
    capacity, initial = np.array([2.0, 5.0]), np.array([1.0, 3.0])
    problem = tfd.Problem(
        mesh,
        alpha=1,
        diffusivity=1e-30,
        capacity=dict(zip(layers, capacity, strict=True)),
        initial=dict(zip(layers, initial, strict=True)),
        source={layers[0]: 4},
        absorption={layers[1]: 0},
    )
    sensors = {name: {"total": name} for name in layers} | {"all": {"total": "all"}}
    solution = tfd.solve(problem, end=2, steps=2, sensors=sensors, model=model)
    unit = tfd.Problem(mesh, alpha=1, initial=1, absorption={layers[1]: 0})
    volumes = tfd.solve(unit, end=1, steps=1, sensors=sensors).readings[0, :2]
    assert volumes.sum() == pytest.approx(solution.mesh.measure)
    stored = solution.readings[:, :2] @ capacity
    assert stored == pytest.approx(volumes @ (capacity * initial) + 4 * volumes[0] * solution.times)
    assert solution.readings[:, 2] == pytest.approx(solution.readings[:, :2].sum(axis=1))


@pytest.mark.parallel_case(model="reduced")
@pytest.mark.expects("singular-point")
@pytest.mark.parametrize("model", ["full", "reduced"])
def test_a_line_source_gives_the_well_function(model):
    """Theis: u = Q / (4 pi T) E_1(r^2 S / (4 T t)), on a graded mesh that starts at the axis."""
    from scipy.special import exp1

    problem = tfd.Problem(
        tfd.box_mesh([[0], [3000]], 120, growth=1.08),
        alpha=1,
        parameters={"Q": 700, "T": {"guess": 1500}, "S": {"value": 2e-3, "error": 1e-4}},
        capacity="S",
        diffusivity="T",
        point_sources=[{"point": [0], "rate": "Q"}],
        coordinates="cylindrical",
    )
    options = {"end": 0.1, "steps": 64, "scheme": "bdf2", "model": model}
    solution = tfd.solve(problem, sensors=[30, 90], **options)
    exact = 700 / (4 * np.pi * 1500) * exp1(np.array([30, 90]) ** 2 * 2e-3 / (4 * 1500 * 0.1))
    assert solution.readings[-1] == pytest.approx(exact, rel=0.08**2 / 2)
    assert solution.warnings == ()
    assert solution.mesh.measure == pytest.approx(np.pi * 3000**2)
    assert tfd.solve(problem, sensors=[0], **options).warning_codes == ("singular-point",)


@pytest.mark.parallel_case(cause="zero all over the mesh")
@pytest.mark.parallel_case(cause="sums to zero")
@pytest.mark.parallel_case(cause="on a Dirichlet")
@pytest.mark.parallel_case(cause="has no area")
@pytest.mark.parallel_case(cause="capacity must be a positive")
@pytest.mark.parallel_case(cause="has no effect")
@pytest.mark.parametrize(
    ("given", "sensors", "cause"),
    [
        ({}, {"a": {"mean": "xmim"}}, "no region or boundary 'xmim'. Did you mean 'xmin'"),
        ({}, {"a": {"mean": "2x"}}, r"a \* is missing"),
        ({}, {"a": {"flux": "top"}}, "sensors.a.flux: the mesh has no boundary 'top'"),
        ({}, {"a": {"mean": "x > 2"}}, "zero all over the mesh"),
        ({}, {"a": {"mean": "x - 0.5"}}, "sums to zero"),
        ({}, {"a": {"mean": "all", "flux": "all"}}, "exactly one of point, mean, total, flux"),
        ({}, {"a": {"point": [0], "gian": 2}}, "Did you mean 'gain'"),
        ({}, {"a": {"point": [0], "gain": "x"}}, "'x' is not a variable"),
        ({}, {"a": {"point": [0], "gain": 0}}, "gain is zero"),
        ({}, {"a": {"point": [2]}}, "Sensor 'a' at .* is outside"),
        ({}, {"points": [0], "u1": {"point": [1]}}, "another column"),
        ({}, [[0.25, 0.5]], r"one point with two coordinates.*\[\[0.25\], \[0.5\]\]"),
        ({"boundary": {"xmax": tfd.Dirichlet(1)}}, {"a": {"mean": "xmax"}}, "on a Dirichlet"),
        ({"coordinates": "spherical", "boundary": {"xmin": tfd.Flux(1)}}, [], "has no area"),
        ({"coordinates": "polar"}, [], "Known: cartesian, cylindrical, spherical"),
        ({"capacity": "x - 0.5"}, [], "capacity must be a positive"),
        ({"point_sources": [{"point": [3], "rate": 1}]}, [], "Point source 1 at .* is outside"),
        ({"point_sources": [{"point": [0]}]}, [], "its point and its rate"),
        (
            {"point_sources": [{"point": [1], "rate": 1}], "boundary": {"all": tfd.Dirichlet()}},
            [],
            "has no effect",
        ),
    ],
)
def test_refusals(given, sensors, cause):
    with pytest.raises(tfd.InputError, match=cause):
        problem = tfd.Problem(tfd.box_mesh([[0], [1]], 4), alpha=0.5, **given)
        tfd.solve(problem, end=1, steps=1, sensors=sensors)


@pytest.mark.parallel
def test_a_radius_cannot_be_negative():
    problem = tfd.Problem(tfd.box_mesh([[-1], [1]], 4), alpha=1, coordinates="cylindrical")
    with pytest.raises(tfd.InputError, match="reaches x = -1"):
        tfd.solve(problem, end=1, steps=1)
