"""Decoupled modes as a model for the time loop, and exact solutions by Laplace transform."""

from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.stats import binom

from tfd_fenicsx.stepping.interface import Forcing, StepTooLong


def from_laplace(transform, times, nodes=32):
    """Invert on Weideman's Talbot contour (SIAM J. Numer. Anal. 44, 2006), to about 1e-13.

    The result has a row for each time, and is zero where that is not positive.
    """
    angle = (np.arange(nodes // 2) + 0.5) * 2 * np.pi / nodes
    z = nodes * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2)
    weights = 2 * np.exp(z) * (slope + 0.2645j)
    rows = [(weights @ transform(z[:, None] / t)).imag / t if t > 0 else None for t in times]
    zero = np.zeros(np.shape(transform(z[:, None]))[1])
    return np.array([zero if row is None else row for row in rows])


def from_bromwich(transform, times, terms=300):
    """Invert on a vertical line, with Euler summation (Abate and Whitt, 1995), to about 1e-9.

    Unlike Talbot's contour, that holds for a front which travels.
    """
    k = np.arange(terms + 16)
    averaging = np.r_[0.5, np.ones(terms - 1), binom.sf(np.arange(16) - 1, 15, 0.5)]
    weights, z = np.exp(11) * (-1.0) ** k * averaging, 11 + 1j * np.pi * k[:, None]
    return np.array([(weights @ transform(z / t)).real / t for t in times])


class Modes:
    """`d_t^alpha y + rho y + rates y = source(t, y)`, with every mode read.

    If it is `nonlinear` the source may depend on y, and must take complex numbers.
    """

    comm = MPI.COMM_SELF
    needs_time_derivative = False
    volumes = np.empty(0)

    def __init__(self, rates, initial, source=lambda t, y: 0.0, other_orders=(), nonlinear=False):
        self.nonlinear = self.iterative = nonlinear
        self.rates, self.other_orders = np.array(rates, float), other_orders
        self.initial = self.initial_readings = initial + np.zeros(self.rates.size)
        self.source, self.solves = source, 0

    @property
    def lags(self):
        return np.zeros(self.initial_readings.size)

    def forcing_function(self, times):
        def force(n, y):
            if self.nonlinear and y is None:
                return force(n, self.initial)._replace(tangent=partial(self.tangent, times[n]))
            load = self.source(times[n], y) + 0 * self.rates
            return Forcing(load, 0.0, lambda x, _: x, self.solve)

        return force

    def tangent(self, time, stage):
        source = self.source(time, stage.guess + 1e-30j)
        slope = source.imag / 1e-30
        if (stage.shift + self.rates - slope <= 0).any():
            raise StepTooLong("the source outgrows the step")
        load = source.real - slope * stage.guess
        return Forcing(load, 0.0, lambda x, _: x, lambda s, *rest: self.solve(s - slope, *rest))

    def mass(self, x):
        return x

    def solve(self, shift, load, guess, accuracy):
        self.solves += 1
        return load / (shift + self.rates)
