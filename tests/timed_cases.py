"""Problems on an interval whose semi-discrete solutions are known, so that only time errs.

The linear ones are solved by Laplace transform, with matrices written out here by hand. Each case
takes alpha, and gives the arguments of `solve` and a function of the times for the exact readings.
"""

import numpy as np
from modes import from_laplace
from scipy.linalg import eigh

import tfd_fenicsx as tfd

CELLS = 40
NODES = [0, 2, 13, 40]


def matrices(length=1.0, diffusivity=1.0):
    h, side = length / CELLS, np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
    middle = np.diag(side.sum(axis=0))
    return h / 6 * (2 * middle + side), diffusivity / h * (middle - side)


def resolvent(mass, stiffness):
    """Solves `(s M + K) x = b` for a column of s, and rows b."""
    rates, vectors = eigh(stiffness, mass)
    rates[abs(rates) < 1e-12 * rates.max()] = 0
    return lambda s, b: ((b @ vectors) / (s + rates)) @ vectors.T


def stated(alpha, nodes=NODES, length=1.0, end=1.0, potential=0.0, **equation):
    problem = tfd.Problem(tfd.box_mesh([[0], [length]], CELLS), alpha=alpha, **equation)
    points = [[length * node / CELLS] for node in nodes]
    return {"problem": problem, "potential": potential, "end": end, "sensors": {"points": points}}


def decay(alpha, other_orders=()):
    """The Mittag-Leffler function: cos(pi x) is a mode of the discrete problem too."""
    angle = np.pi / CELLS
    rate = 6 * CELLS**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))

    def transform(z):
        symbol = z**alpha + sum(entry["weight"] * z ** entry["order"] for entry in other_orders)
        return symbol / z / (symbol + rate + 2) * np.cos(angle * np.array(NODES))

    options = stated(alpha, initial="cos(pi*x)", potential=2, other_orders=other_orders)
    return options, lambda times: from_laplace(transform, times)


def sum_of_orders(alpha):
    return decay(alpha, [{"order": 1, "weight": 0.3}, {"order": 0.4, "weight": 2}])


def jump(alpha):
    """A source and a flux that come on at t = 0.3."""
    mass, stiffness = matrices()
    solve, load = resolvent(mass, stiffness), mass @ np.linspace(0, 5, CELLS + 1)
    load[0] += 1
    options = stated(alpha, source="5*x*(t > 0.3)", boundary={"xmin": tfd.Flux("t > 0.3")})
    return options, lambda t: from_laplace(lambda z: solve(z**alpha, load / z)[:, NODES], t - 0.3)


def _from_wall(alpha, length, diffusivity, rho):
    """The transforms of u and of the flux out, where u starts at 0 and is 1 at the left end."""
    mass, stiffness = matrices(length, diffusivity)
    solve = resolvent(mass[1:, 1:], stiffness[1:, 1:])

    def transform(z):
        s = z**alpha + rho
        row = s * mass[0] + stiffness[0]
        u = np.hstack([1 / z, solve(s, -row[:, 1:] / z)])
        return np.c_[u[:, NODES[1:]], -(row * u).sum(axis=1)]

    return transform


def wall(alpha):
    """A start that disagrees with its Dirichlet value, read beside it and by the flux there."""
    options = stated(alpha, NODES[1:], initial=1, boundary={"xmin": tfd.Dirichlet(0)})
    options["sensors"]["out"] = {"flux": "xmin"}
    transform = _from_wall(alpha, 1, 1, 0)
    return options, lambda times: [1, 1, 1, 0] - from_laplace(transform, times)


def table(alpha):
    """A boundary that follows a table with corners, and the flux through it."""
    rows, values = np.array([0, 0.1, 0.3, 0.32, 0.7, 1]), np.array([0, 1, 1.5, 0.5, 2, 2])
    boundary, tables = {"xmin": tfd.Dirichlet("inlet(t)")}, {"inlet": (rows, values)}
    options = stated(alpha, NODES[1:], boundary=boundary, tables=tables)
    options["sensors"]["out"] = {"flux": "xmin"}
    transform = _from_wall(alpha, 1, 1, 0)
    bends = np.diff(np.diff(values) / np.diff(rows), prepend=0)

    def exact(times):
        ramps = [from_laplace(lambda z: transform(z) / z, times - row) for row in rows[:-1]]
        return np.tensordot(bends, ramps, 1)

    return options, exact


def units(alpha):
    """Metres, seconds and micromoles: a day in which a boundary is switched on, and off again."""
    length, end, level = 2e-3, 86400.0, 3e-6
    diffusivity, rho = length**2 / end**alpha, 3 / end**alpha
    boundary = {"xmin": tfd.Dirichlet(f"{level}*(t <= 25920)")}
    options = stated(alpha, NODES[1:], length, end, rho, diffusivity=diffusivity, boundary=boundary)
    transform = _from_wall(alpha, length, diffusivity, rho)

    def exact(times):
        on, off = (from_laplace(transform, times - start)[:, :-1] for start in (0, 25920))
        return level * (on - off)

    return options, exact


def nonlinear(alpha):
    """The manufactured u = (1 + t^alpha + t^3) (1 + x), which linear elements hold exactly."""
    g = "(1 + t^alpha + t^3)"
    derivative = "(gamma(1 + alpha) + 6*t^(3 - alpha)/gamma(4 - alpha))"
    source = f"({derivative} + (1 + sin(7*t))*{g})*(1 + x) + ({g}*(1 + x))^3 - u^3"
    boundary = {"xmin": tfd.Dirichlet(g), "xmax": tfd.Flux(g)}
    options = stated(
        alpha,
        NODES[1:],
        potential="1 + sin(7*t)",
        initial="1 + x",
        source=source,
        boundary=boundary,
    )
    return options, lambda t: np.outer(1 + t**alpha + t**3, 1 + np.array(NODES[1:]) / CELLS)


CASES = [decay, jump, wall, table, sum_of_orders, units, nonlinear]
# Eight decades after t = 0, and after the jumps at 0.3, as shares of the run.
TIMES = np.unique(np.r_[np.geomspace(1e-8, 1, 17), 0.3, 0.3 + np.geomspace(1e-8, 0.1, 8)])


def measured(case, alpha, tolerance, model, listed):
    """The solution, and its largest error relative to each sensor's largest reading."""
    options, exact = case(alpha)
    times = options["end"] * TIMES if listed else None
    found = tfd.solve(**options, tolerance=tolerance, times=times, model=model)
    later = found.times > 0
    truth = exact(found.times[later])
    return found, (abs(found.readings[later] - truth) / abs(truth).max(axis=0)).max()
