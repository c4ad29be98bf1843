"""The unit slab from u = 0, driven by functions of time, without the package.

It is sealed at x = 1. At x = 0 it takes in a flux, or exchanges with an ambient value of 1 through
a Robin coefficient; or it has a source in x < 1/4. Step responses come from the exact Laplace
transforms, and each input is constant over each of many short steps (product integration).
"""

import numpy as np
from modes import from_laplace
from scipy.linalg import solve_triangular, toeplitz

HEATED = 0.25  # the depth of the source, beyond which the sensors must lie


def _pulse_responses(alpha, kind, x, ages):
    """At each age but the first, the response to a unit input that lasted since the age before."""

    def transform(z):
        k = z ** (alpha / 2)
        of_flux = (np.exp(-k * x) + np.exp(-k * (2 - x))) / (-k * np.expm1(-2 * k))
        if kind != "source":
            return of_flux / z
        spread = np.exp(-k * (x - HEATED)) + np.exp(-k * (2 - x - HEATED))
        return spread * np.expm1(-2 * k * HEATED) / (2 * k**2 * np.expm1(-2 * k)) / z

    return np.diff(from_laplace(transform, ages)[:, 0])


class Slab:
    """Readings at `times`, which are even and start at 0, from so many `substeps` between two."""

    def __init__(self, alpha, kind, times, substeps=8):
        self._alpha, self._kind, self._times, self._substeps = alpha, kind, times, substeps
        self._ticks = np.linspace(0, times[-1], substeps * (times.size - 1) + 1)
        self._middles = (self._ticks[1:] + self._ticks[:-1]) / 2

    def _matrix(self, x, ages):
        responses = _pulse_responses(self._alpha, self._kind, x, ages)
        return toeplitz(responses, np.zeros(responses.size))

    def _to_readings(self, x):
        matrix = self._matrix(x, self._ticks)[self._substeps - 1 :: self._substeps]
        return np.vstack([0 * matrix[0], matrix])

    def _inputs(self, curve):
        """The input in each step; and the matrix and the factors that give its change."""
        values = curve(self._middles)
        if self._kind != "robin":
            return values, np.eye(values.size), np.ones(values.size)
        surface = self._matrix(0.0, np.r_[0, self._middles])
        system = np.eye(values.size) + values[:, None] * surface
        fluxes = solve_triangular(system, values, lower=True)
        return fluxes, system, 1 - surface @ fluxes

    def readings(self, curve, sensors):
        inputs = self._inputs(curve)[0]
        return np.column_stack([self._to_readings(x) @ inputs for x in sensors])

    def jacobian(self, curve, sensor):
        """Of the readings after t = 0, by the curve at `times`, between which it is linear."""
        _, system, factors = self._inputs(curve)
        hats = np.maximum(1 - abs(self._middles[:, None] - self._times) / self._times[1], 0)
        changes = solve_triangular(system, factors[:, None] * hats, lower=True)
        return self._to_readings(sensor)[1:] @ changes


def problem(alpha, kind, cells=40, parameters=None, **curve):
    """The same slab for the package, with the input as the unknown curve `q`."""
    import tfd_fenicsx as tfd

    equation = {
        "flux": {"boundary": {"xmin": tfd.Flux("q(t)")}},
        "robin": {"boundary": {"xmin": tfd.Robin("q(t)", 1)}},
        "source": {"source": f"q(t)*(x < {HEATED})"},
    }[kind]
    if parameters:
        equation |= {"parameters": parameters, "capacity": "c", "diffusivity": "D"}
    curves = {"q": {"guess": float(kind == "robin")} | curve}
    return tfd.Problem(
        tfd.box_mesh([[0], [1]], cells), alpha=alpha, degree=2, curves=curves, **equation
    )
