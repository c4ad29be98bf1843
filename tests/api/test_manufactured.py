"""Each feature against the solution u = (1 + t^2) shape(x), forward and inverse.

The slopes are the theory's. The caps on the errors are regression values.
"""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from scipy.special import gamma

import tfd_fenicsx as tfd

from support import ROOT, slope

ALPHA, SENSOR = 0.6, [0.25, 0.5]
NORMALS = {"xmin": (-1, 0), "xmax": (1, 0), "ymin": (0, -1), "ymax": (0, 1)}


def rho(t):
    return 1 + np.sin(2 * t)


def growth(t):
    return 1 + t**2


def time_derivative(t):
    return 2 * t ** (2 - ALPHA) / gamma(3 - ALPHA) + rho(t) * growth(t)


def smooth(x, module=np):
    return 2 + module.sin(x[0] + 2 * x[1])


def by_ufl(mesh, kinds, diffusivity=lambda x: 1.0, absorption=lambda x: 0.0, **more):
    """The source and boundary data that make it the solution, by symbolic differentiation."""
    x = ufl.SpatialCoordinate(mesh)
    shape = smooth(x, ufl)
    flow = diffusivity(x) * ufl.grad(shape)
    boundary = {}
    for (face, normal), kind in zip(NORMALS.items(), kinds, strict=True):
        flux = ufl.dot(flow, ufl.as_vector(normal))
        boundary[face] = {
            "d": tfd.Dirichlet([(growth, shape)]),
            "f": tfd.Flux([(growth, flux)]),
            "r": tfd.Robin(2 + x[1], [(growth, shape + flux / (2 + x[1]))]),
            "t": tfd.Robin("1 + t", [(growth, shape), (lambda t: growth(t) / (1 + t), flux)]),
        }[kind]
    source = [(time_derivative, shape), (growth, absorption(x) * shape - ufl.div(flow))]
    given = {"diffusivity": diffusivity(x), "absorption": absorption(x), "boundary": boundary}
    return {"source": source, "initial": shape, **given, **more}


def by_callables(mesh, nonlinear=False):
    """Nothing here shows that it is a sum of terms a(t) f(x)."""

    def exact(x, t):
        return growth(t) * smooth(x)

    def source(x, t):
        return time_derivative(t) * smooth(x) + 5 * growth(t) * (smooth(x) - 2)

    return {
        "source": (lambda x, t, u: source(x, t) + np.sin(exact(x, t)) - np.sin(u))
        if nonlinear
        else source,
        "initial": lambda x: smooth(x),
        "boundary": {
            (lambda x: x[0] > 1 - 1e-9): tfd.Flux(lambda x, t: growth(t) * np.cos(x[0] + 2 * x[1])),
            "all": tfd.Dirichlet(exact),
        },
    }


def by_formulas(mesh):
    weight = "(2*t^1.4/gamma(2.4) + (1 + sin(2*t))*(1 + t^2))"
    return {
        "source": f"{weight}*(2 + sin(x + 2*y)) + 5*(1 + t^2)*sin(x + 2*y)",
        "initial": "2 + sin(x + 2*y)",
        "boundary": {"all": {"dirichlet": "(1 + t^2)*(2 + sin(x + 2*y))"}},
    }


def layered(x, module=np):
    """The flux is continuous where the diffusivity jumps from 1 to 5, at x = 1/2."""
    side = np.where(x[0] < 0.5, 1, 0.2) if module is np else ufl.conditional(x[0] < 0.5, 1, 0.2)
    return 2 + side * module.cos(np.pi * x[0])


def by_regions(mesh):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    right = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    return {
        "source": [(time_derivative, lambda x: layered(x)), (growth, "pi^2*cos(pi*x)")],
        "initial": lambda x: layered(x),
        "diffusivity": {7: 1, 8: [[5, 0], [0, "1 + y"]]},
        "cell_tags": dmesh.meshtags(mesh, 2, cells, (7 + right).astype(np.int32)),
    }


def tensor(x):
    return ufl.as_matrix([[2 + x[0], 0.5], [0.5, 1 + x[1]]])


# The data, and the model that `auto` must choose.
FEATURES = {
    "dirichlet": (by_formulas, "reduced"),
    "flux": (lambda mesh: by_ufl(mesh, "ffff"), "reduced"),
    "robin": (lambda mesh: by_ufl(mesh, "rrrf"), "reduced"),
    "diffusivity": (lambda mesh: by_ufl(mesh, "dddd", lambda x: 1 + x[0] * x[1]), "reduced"),
    "matrix": (lambda mesh: by_ufl(mesh, "drdd", tensor), "reduced"),
    "absorption": (lambda mesh: by_ufl(mesh, "ffff", absorption=lambda x: 3 * x[0]), "reduced"),
    "regions": (by_regions, "reduced"),
    "degree 2": (lambda mesh: by_ufl(mesh, "drff", degree=2), "reduced"),
    "varying robin": (lambda mesh: by_ufl(mesh, "tfff"), "full"),
    "general source": (by_callables, "full"),
    "nonlinear": (lambda mesh: by_callables(mesh, nonlinear=True), "full"),
}


def build(feature, cells):
    mesh = tfd.box_mesh([[0, 0], [1, 1]], cells)
    problem = tfd.Problem(mesh, alpha=ALPHA, **FEATURES[feature][0](mesh))
    return problem, (layered if feature == "regions" else smooth)(SENSOR)


@pytest.mark.parallel_case(feature="regions")
@pytest.mark.parallel_case(feature="degree 2")
@pytest.mark.parametrize("feature", FEATURES)
def test_second_order_forward_and_inverse(feature):
    """Mesh and step are refined together, and the data is exact."""
    cells, forward, inverse = np.array([8, 16, 32]), [], []
    options = {"sensors": [SENSOR], "scheme": "bdf2"}
    for n in cells:
        problem, height = build(feature, n)
        solution = tfd.solve(problem, rho, end=1, steps=2 * n, **options)
        assert solution.model.kind == FEATURES[feature][1]
        exact = height * growth(solution.times)
        forward.append(abs(solution.readings[n:, 0] - exact[n:]).max())
        result = tfd.invert(problem, solution.times, exact, method="marching", **options)
        inverse.append(abs(result.potential - rho(result.times))[n:].max())
    assert slope(1 / cells, forward) == pytest.approx(2, abs=0.25)
    assert slope(1 / cells, inverse) == pytest.approx(2, abs=0.25)
    assert forward[-1] < 2e-3 and inverse[-1] < 0.025


@pytest.mark.parallel_case(feature="matrix", scheme="bdf2")
@pytest.mark.parallel_case(feature="nonlinear", scheme="euler")
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("feature", FEATURES)
def test_the_papers_methods_and_the_models_agree(feature, scheme):
    problem, height = build(feature, 12)
    times = np.linspace(0, 1, 17)
    data = problem, times, height * growth(times)
    options = {"sensors": [SENSOR], "scheme": scheme}
    marched = tfd.invert(*data, method="marching", model="full", **options)
    iterated = tfd.invert(
        *data, method="fixed-point", tolerance=1e-9, max_iterations=600, **options
    )
    assert iterated.potential == pytest.approx(marched.potential, abs=1e-6)


@pytest.mark.parallel_case(feature="regions")
@pytest.mark.allows("coarse-mesh", "pattern")  # the mesh's error is above the stated noise
@pytest.mark.parametrize(
    "feature",
    # "matrix" and "absorption" hold the flux and Robin boundaries and the varying diffusivity too.
    sorted(set(FEATURES) - {"flux", "robin", "diffusivity"}),
)
def test_the_fit_takes_each_feature(feature):
    problem, height = build(feature, 12)
    times = np.linspace(0, 1, 17)
    data, options = (
        (replace(problem, refine=False), times, height * growth(times)),
        {"sensors": [SENSOR]},
    )
    fitted = tfd.invert(*data, noise=1e-3, penalty="jumps", **options)
    assert fitted.method == "fit"
    assert abs(fitted.potential - rho(times))[4:].max() < 0.04


# Far from a unit of time, a slightly other alpha changes what every stated constant means.
@pytest.mark.allows("other-cause")
@pytest.mark.parallel_case(method="marching", length=1e-6)
@pytest.mark.parametrize("method", ["fixed-point", "marching", "fit"])
@pytest.mark.parametrize(("length", "duration", "value"), [(1e-6, 1e5, 1e-9), (1e3, 1e-7, 1e20)])
def test_rescaling_to_physical_units_changes_nothing(method, length, duration, value):
    def problem(length, duration, value):
        rate = duration**-ALPHA
        return tfd.Problem(
            tfd.box_mesh([[0, 0], [length, length]], 12),
            alpha=ALPHA,
            diffusivity=length**2 * rate,
            source=f"{value * rate}*(1 + x/{length}*t/{duration})",
            initial=f"{value}*(2 + cos(3*x/{length}))",
            boundary={"ymax": tfd.Robin(length * rate, value), "xmax": tfd.Dirichlet(value)},
        )

    def recover(length, duration, value):
        scaled = problem(length, duration, value), duration * data.times, value * data.readings
        result = tfd.invert(*scaled, sensors=[[0.1 * length, 0.2 * length]], method=method)
        assert result.converged
        return result.potential * duration**ALPHA

    data = tfd.synthesize(problem(1, 1, 1), rho, end=1, steps=64, sensors=[[0.1, 0.2]], noise=0.003)
    plain = recover(1, 1, 1)
    assert np.median(abs(plain - rho(data.times[-plain.size :]))) < 0.1
    assert recover(length, duration, value) == pytest.approx(plain, abs=1e-6)


@pytest.mark.parallel
def test_named_regions_and_faces_give_the_steady_state_of_two_layers():
    mesh = tfd.read_mesh(ROOT / "meshes" / "layers.msh")
    problem = tfd.Problem(
        mesh,
        alpha=1,
        diffusivity={"coating": 1e-12, "substrate": 3e-12},
        boundary={"inlet": tfd.Flux(6e-18), mesh.faces["base"]: tfd.Dirichlet(1e-9)},
    )
    solution = tfd.solve(problem, end=1e9, steps=20, sensors=[[1e-3, 0, 0.6e-3], [0, 0, 1e-3]])
    assert solution.readings[-1] == pytest.approx([2.2e-9, 4.6e-9], rel=1e-7, abs=0)
