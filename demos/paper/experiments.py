"""The six experiments of the paper's section 5, all by its own iteration. docs/paper.md has the
choices that the paper leaves open. Sizes are arguments, so that tests can run small versions.
"""

from functools import cache

import numpy as np
from example import BOUNDS, END, POTENTIALS, SENSOR, l2, noisy, problem

import tfd_fenicsx as tfd

NONLINEAR = "(u - 1)*(u - 3)"
OMEGA = 10


@cache
def exact(name, alpha, steps=2**15, scheme="bdf2", sensor=SENSOR[0][0]):
    """Synthetic data from a finer grid than any that inverts it."""
    fine = problem(alpha, 400, degree=2)
    return tfd.solve(fine, POTENTIALS[name], end=END, steps=steps, sensors=[sensor], scheme=scheme)


def recover(given, times, readings, sensors=SENSOR, **options):
    return tfd.invert(
        given, times, readings, sensors=sensors, bounds=BOUNDS, method="fixed-point", **options
    )


def reconstruction(name, alpha, steps, *, cells=100, noise=0.0, seed=0, data=None):
    data = data or exact(name, alpha)
    stride = (len(data.times) - 1) // steps
    readings = noisy(data.readings[::stride], noise, seed)
    return recover(problem(alpha, cells), data.times[::stride], readings, data.sensors)


def error(name, result):
    return l2(result.times, result.potential - POTENTIALS[name](result.times))


def slope(sizes, errors):
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def space_convergence(name, alpha, cells=(10, 20, 40, 80, 160), steps=800):
    """The data has the same steps, or their error would hide that of the mesh."""
    data = exact(name, alpha, steps, "euler")
    results = (reconstruction(name, alpha, steps, cells=n, data=data) for n in cells)
    return 1 / np.array(cells), np.array([error(name, result) for result in results])


def time_convergence(
    name, alpha, steps=(32, 64, 128, 256, 512, 1024, 2048), noise=0.0, sensor=SENSOR[0][0]
):
    data = exact(name, alpha, sensor=sensor)
    results = (reconstruction(name, alpha, n, noise=noise, data=data) for n in steps)
    return END / np.array(steps), np.array([error(name, result) for result in results])


def noise_convergence(name, alpha, steps=(32, 64, 128, 256, 512, 1024, 2048), draws=2):
    """Each number of steps has the noise and the mesh that the paper's rule pairs with it."""
    levels = 0.1 * np.array(steps, dtype=float) ** -(alpha + 0.5)
    errors = []
    for level in levels:
        h, tau = tfd.paper_rule(level / 0.1, alpha)
        options = {"steps": round(1 / tau), "cells": round(10 / h), "noise": level}
        results = (reconstruction(name, alpha, seed=seed, **options) for seed in range(draws))
        errors.append(np.mean([error(name, result) for result in results]))
    return levels, np.array(errors)


@cache
def _nonlinear_data(alpha, end, steps):
    fine = problem(alpha, source=NONLINEAR)
    return tfd.synthesize(fine, POTENTIALS["smooth"], end=end, steps=steps, sensors=SENSOR)


def nonlinear_decay(alpha, noise, end=5.0, steps=1024):
    """Each iterate's distance from the truth and from the limit, plain and weighted."""
    data = _nonlinear_data(alpha, end, steps)
    given = problem(alpha, source=NONLINEAR)
    result = recover(given, data.times, noisy(data.readings, noise, 0), omega=OMEGA, tolerance=1e-7)
    times = result.times
    distances = {
        (norm, name): np.array([l2(times, weight * (rho - goal)) for rho in result.iterates])
        for norm, weight in (("plain", 1), ("weighted", np.exp(-OMEGA * times)))
        for name, goal in (("truth", POTENTIALS["smooth"](times)), ("limit", result.potential))
    }
    return result, distances


def iterations_to(result, tolerance):
    return int(np.argmax(result.updates <= tolerance)) + 1
