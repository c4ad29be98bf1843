"""The study of accuracy.py on the paper's nonlinear example: rows (figure, value, low, high)."""

import numpy as np
import reacting
from example import BOUNDS, ORDERS, POTENTIALS, SENSOR, l2, noisy, problem
from measure import table

import tfd_fenicsx as tfd

from .draws import covered, geometric_mean, timed_fit

TIMES = np.linspace(0, 5, 1025)
LEVELS = (1e-3, 1e-2)
POTENTIAL = POTENTIALS["smooth"]


def compare(alpha, level, draws):
    """The fit, and marching on smoothed data, which is what "auto" does with the full model."""
    clean = reacting.readings(
        alpha,
        lambda u: (u - 1) * (u - 3),
        POTENTIAL,
        lambda x: 2 + np.cos(2 * np.pi * x),
        TIMES,
        SENSOR[0],
    )
    given = problem(alpha, source="(u - 1)*(u - 3)")
    options = {"sensors": SENSOR, "bounds": BOUNDS}
    records = [noisy(clean, level, seed) for seed in range(draws)]
    fits, seconds = zip(*(timed_fit(given, TIMES, r, **options) for r in records), strict=True)
    marches = [tfd.invert(given, TIMES, record, model="full", **options) for record in records]

    def error(results):
        return np.mean(
            [l2(r.times, (r.potential - POTENTIAL(r.times))[r.times > 0]) for r in results]
        )

    return {
        "marching": error(marches),
        "fit": error(fits),
        "gain": error(marches) / error(fits),
        "cover": np.mean([covered(fit, POTENTIAL) for fit in fits]),
        "seconds": np.mean(seconds),
    }


def study(each, draws):
    cases = [(alpha, level, draws) for alpha in ORDERS for level in LEVELS]
    results = each(compare, cases)
    row = "{marching:.4f} {fit:.4f} {gain:.1f} {cover:.0%} {seconds:.1f}"
    table(
        ["alpha", "Noise", "Marching", "Fit", "Gain", "Covered", "Seconds"],
        [
            [alpha, f"{level:.1%}", *row.format(**result).split()]
            for (alpha, level, _), result in zip(cases, results, strict=True)
        ],
    )
    return [
        ("Nonlinear: gain on marching", geometric_mean([r["gain"] for r in results]), 4, None),
        ("Nonlinear: coverage", np.mean([r["cover"] for r in results]), 0.88, None),
    ]
