"""A flux, a source and a Robin coefficient of random shapes, against Tikhonov's method.

The fit was tuned and mended on seeds below 100. This study uses none of those.
"""

from itertools import product

import numpy as np
import slab
from measure import table

from . import tikhonov
from .draws import END, FAMILIES, TIMES, away, geometric_mean, timed_fit

KINDS = ("flux", "source", "robin")
ORDERS = (0.5, 1.0)
PER_FAMILY = 2


def one_curve(kind, alpha, family, seed):
    rng = np.random.default_rng([seed, int(10 * alpha), *f"{kind} {family.__name__}".encode()])
    shape, jumps = family(rng)
    jumps = END * np.array(jumps)
    sensor = rng.uniform(0.05, 0.3) + slab.HEATED * (kind == "source")

    def curve(t):
        return shape(t / END)

    clean = slab.Slab(alpha, kind, TIMES).readings(curve, [sensor])[:, 0]
    level = np.ptp(clean) * np.exp(rng.uniform(np.log(0.001), np.log(0.02)))
    noise = level * np.r_[0, rng.normal(size=TIMES.size - 1)]
    truth = curve(TIMES)
    result, seconds = timed_fit(slab.problem(alpha, kind), TIMES, clean + noise, sensors=[[sensor]])
    found = result.curves["q"]
    matrix = slab.Slab(alpha, kind, TIMES, 4).jacobian(curve, sensor)
    bounds = 0 if kind == "robin" else -np.inf, np.inf
    (rival,) = tikhonov.least_errors_of(matrix, truth, jumps, [noise], bounds)
    error = np.sqrt(np.mean((found.values - truth)[away(TIMES, jumps)] ** 2))
    covered = np.mean((found.lower <= truth) & (truth <= found.upper))
    return rival / error, covered, bool(result.warnings), seconds


def study(each, first_seed=100):
    groups = list(product(KINDS, ORDERS))
    seeds = range(first_seed, first_seed + PER_FAMILY)
    cases = [(*group, family, seed) for group in groups for family in FAMILIES for seed in seeds]
    results = np.array(each(one_curve, cases))
    rows = []
    for names, part in zip(
        [*groups, ("all", "")], [*np.split(results, len(groups)), results], strict=True
    ):
        gains, covered, warned, _ = part.T
        row = [
            *names,
            f"{geometric_mean(gains):.2f}",
            f"{gains.min():.2f}",
            f"{covered.mean():.0%}",
        ]
        rows.append([*row, f"{covered.min():.0%}", f"{warned.sum():.0f} of {len(part)}"])
    table(["Curve", "alpha", "Gain on Tikhonov", "Least", "Covered", "Least", "Warned"], rows)
    return [
        ("Other curves, gain on Tikhonov: geometric mean", geometric_mean(gains), 1, None),
        ("Gain: least", gains.min(), 0.4, None),
        ("Covered: mean", covered.mean(), 0.9, None),
    ]
