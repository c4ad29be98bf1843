"""A rod of unit length that starts at 0, is held at 1 at x = 0, and is sealed at x = 1."""

import numpy as np
from modes import from_laplace

import tfd_fenicsx as tfd

DIFFUSIVITY = 0.7


def exact(times, x, alpha=1.0, diffusivity=DIFFUSIVITY, rho=0.0):
    """u from its Laplace transform, of shape (times, x)."""

    def transform(z):
        k = np.sqrt((z**alpha + rho) / diffusivity)
        return (
            (np.exp(-k * np.asarray(x)) + np.exp(-k * (2 - np.asarray(x))))
            / (1 + np.exp(-2 * k))
            / z
        )

    return from_laplace(transform, np.atleast_1d(times))


def noisy(values, seed=0, level=0.005):
    return values + level * np.random.default_rng(seed).normal(size=values.shape)


def problem(cells=30, **changes):
    stated = {
        "alpha": 1,
        "degree": 2,
        "diffusivity": "D",
        "boundary": {"xmin": tfd.Dirichlet(1)},
        "parameters": {"D": {"guess": 1}},
    }
    return tfd.Problem(tfd.box_mesh([[0], [1]], cells), **stated | changes)


def least_squares(model, data, start):
    """SciPy's values and standard errors, for a `model` of a list of numbers."""
    from scipy.optimize import curve_fit

    values, covariance = curve_fit(lambda _, *p: model(*p).ravel(), None, data.ravel(), start)
    return values, np.sqrt(np.diag(covariance))


CASE = """
[parameters]
D = { guess = 1 }
[mesh]
box = [[0], [1]]
cells = 30
degree = 2
[equation]
alpha = 1
diffusivity = "D"
[boundary.xmin]
dirichlet = 1
[inverse]
potential = 0
"""


def csv(heading, *columns):
    return "".join(
        [f"{heading}\n", *(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))]
    )
