"""The studies of accuracy.py on fixed potentials. Each returns rows (figure, value, low, high)."""

import resource
import sys

import numpy as np
import series
from example import BOUNDS, JUMPS, ORDERS, POTENTIALS, SENSOR, noisy, problem
from measure import table
from scipy.signal import lfilter

import tfd_fenicsx as tfd

from . import tikhonov
from .draws import (
    END,
    TIMES,
    away,
    covered,
    geometric_mean,
    papers_best,
    rms_error,
    timed_fit,
)

LEVELS = (1e-3, 1e-2)
# By name: the potential, its jumps, the sensor and the order.
OTHERS = {
    "three waves": (lambda t: 2 + np.sin(38 * t), [], 0.4, 0.6),
    "decay": (lambda t: 0.5 + 3 * np.exp(-12 * t), [], 0.15, 0.35),
    "pulse": (lambda t: 1 + 2 / (1 + ((t - 0.21) / 0.04) ** 2), [], 0.5, 0.8),
    "ramp and hold": (lambda t: np.clip(14 * t - 1, 0.6, 3.1), [], 1.0, 0.9),
    "slope and jump": (lambda t: 3 - 8 * t**2 - 0.9 * (t > 0.3137), [0.3137], 0.7, 0.45),
}
SHAPES = OTHERS | {name: (f, JUMPS if name == "jumps" else [], 0) for name, f in POTENTIALS.items()}


def exact(name, alpha, points):
    potential, jumps = SHAPES[name][:2]
    return series.readings(alpha, potential, TIMES, points, jumps=jumps)


def compare(name, alpha, level, draws):
    potential, jumps, x = SHAPES[name][:3]
    clean = exact(name, alpha, [x])
    coarse = problem(alpha)
    model = tfd.reduce(coarse, end=END, sensors=[[x]])
    records = [noisy(clean, level, seed) for seed in range(draws)]
    timed = [timed_fit(coarse, TIMES, data, model=model, bounds=BOUNDS) for data in records]
    fits, seconds = zip(*timed, strict=True)
    errors = np.array([rms_error(fit, potential, jumps) for fit in fits])
    rival = np.mean([papers_best(coarse, data, model, potential, jumps) for data in records])
    second = tikhonov.least_errors(alpha, potential, jumps, x, [r - clean for r in records]).mean()
    widths = [(fit.upper - fit.lower)[away(TIMES, jumps)] / 2 for fit in fits]
    noise = np.array([fit.noise for fit in fits]) / (level * abs(clean).max() / np.sqrt(3))
    return {
        "paper": np.sqrt(END) * rival,
        "tikhonov": np.sqrt(END) * second,
        "fit": np.sqrt(END) * errors.mean(),
        "gain": rival / errors.mean(),
        "second_gain": second / errors.mean(),
        "cover": np.mean([covered(fit, potential) for fit in fits]),
        "width": np.mean(widths) / np.sqrt(np.mean(errors**2)),
        "noise": abs(noise - 1).max(),
        "seconds": max(seconds),
    }


def _shown(each, shapes, draws):
    cases = [(name, alpha, level, draws) for name, alpha in shapes for level in LEVELS]
    results = dict(zip(cases, each(compare, cases), strict=True))
    row = "{paper:.4f} {tikhonov:.4f} {fit:.4f} {gain:.1f} {second_gain:.2f} "
    row += "{cover:.0%} {width:.1f} {noise:.0%}"
    header = "Potential, alpha, Noise, Paper, Tikhonov, Fit, Gain, Gain on Tikhonov, "
    header += "Covered, Width, Noise off"
    table(
        header.split(", "),
        [[*key[:2], f"{key[2]:.1%}", *row.format(**r).split()] for key, r in results.items()],
    )
    return results


def order_error(name, alpha, seed):
    """From two sensors, starting 0.25 above and below in turn."""
    start = problem(alpha - 0.25 if seed % 2 and alpha > 0.25 else alpha + 0.25)
    data = noisy(exact(name, alpha, [0, 0.5]), 1e-3, seed)
    fit = tfd.invert(start, TIMES, data, sensors=[[0], [0.5]], bounds=BOUNDS, estimate_alpha=True)
    return abs(fit.alpha - alpha)


def paper(each, draws):
    shapes = [(name, alpha) for name in POTENTIALS for alpha in ORDERS]
    results = _shown(each, shapes, draws)

    def column(figure, name=None):
        return np.array([r[figure] for key, r in results.items() if name in (None, key[0])])

    orders = each(order_error, [(*shape, seed) for shape in shapes for seed in range(2)])
    return [
        ("Gain, smooth: least", column("gain", "smooth").min(), 8, None),
        ("Gain, kinked: least", column("gain", "kinked").min(), 1.7, None),
        ("Gain, kinked: geometric mean", geometric_mean(column("gain", "kinked")), 4, None),
        ("Gain, jumps: geometric mean", geometric_mean(column("gain", "jumps")), 3, None),
        ("The paper's potentials, covered: least", column("cover").min(), 0.88, None),
        ("Width: most", column("width").max(), None, 4),
        ("Noise off: most", column("noise").max(), None, 0.2),
        ("Error of alpha: most", max(orders), None, 0.01),
        ("The paper's potentials, CPU seconds: most", column("seconds").max(), None, 5),
    ]


def others(each, draws):
    results = _shown(each, [(name, shape[-1]) for name, shape in OTHERS.items()], draws)
    return [
        ("Further shapes, covered: least", min(r["cover"] for r in results.values()), 0.88, None)
    ]


def record_cost(sensors, samples, correlation):
    """CPU seconds after the model is built, and the process's peak memory so far in GB."""
    points = np.linspace(0, 1, sensors)
    times = np.linspace(0, END, samples + 1)
    coarse = problem(0.5, 400)
    if samples < 1000:
        clean = series.readings(0.5, POTENTIALS["kinked"], times, points)
    else:  # too many for the series, and only the cost is measured
        options = {"end": END, "steps": samples, "sensors": SENSOR}
        clean = tfd.synthesize(coarse, POTENTIALS["kinked"], **options).readings
    model = tfd.reduce(coarse, end=END, steps=max(samples, 4096), sensors=points[:, None])
    filtered = [np.sqrt(1 - correlation**2)], [1, -correlation]
    noise = lfilter(*filtered, noisy(clean, 1e-3, 0) - clean, axis=0)
    seconds = timed_fit(coarse, times, clean + noise, model=model)[1]
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def cost(each):
    cases = [(200, 256, 0), (20, 256, 0), (1, 100_000, 0.9), (1, 100_000, 0)]
    results = each(record_cost, cases)
    many, few, _, long = results
    rows = [[*case, f"{seconds:.1f}"] for case, (seconds, _) in zip(cases, results, strict=True)]
    table(["Sensors", "Samples", "Correlation of the noise", "CPU seconds"], rows)
    return [
        ("Time for 200 sensors, over that for 20", many[0] / few[0], None, 10),
        ("GB for 200 sensors", many[1], None, 1.5),
        ("CPU seconds for 100,000 samples", long[0], None, 60),
    ]
