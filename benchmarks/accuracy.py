"""The fit against the paper's method at its best step size, on synthetic noisy data.

    python benchmarks/accuracy.py [--draws 10] [--others]

It prints the tables of docs/accuracy.md, and exits with 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from measure import table

import tfd_fenicsx as tfd

sys.path.insert(0, str(Path(__file__).parents[1] / "demos" / "paper"))
from example import BOUNDS, END, JUMPS, ORDERS, POTENTIALS, SENSOR, noisy, problem

SAMPLES = 256
TIMES = np.linspace(0, END, SAMPLES + 1)
LEVELS = (1e-3, 1e-2)
# Besides the paper's: name, potential, its jumps, sensor, order.
OTHERS = [
    ("three waves", lambda t: 2 + np.sin(38 * t), [], 0.4, 0.6),
    ("decay", lambda t: 0.5 + 3 * np.exp(-12 * t), [], 0.15, 0.35),
    ("pulse", lambda t: 1 + 2 / (1 + ((t - 0.21) / 0.04) ** 2), [], 0.5, 0.8),
    ("ramp and hold", lambda t: np.clip(14 * t - 1, 0.6, 3.1), [], 1.0, 0.9),
    ("slope and jump", lambda t: 3 - 8 * t**2 - 0.9 * (t > 0.3137), [0.3137], 0.7, 0.45),
]


def exact(alpha, potential, sensors, steps=2**16):
    fine = problem(alpha, 200, degree=2)
    return tfd.solve(fine, potential, end=END, steps=steps, sensors=sensors, scheme="bdf2").readings


def away(times, jumps):
    """After t = 0, and leaving out a jump's own sample and two on each side."""
    distances = abs(times[:, None] - np.r_[jumps, np.inf]).min(axis=1)
    return (times > 0) & (distances > 2.001 * END / SAMPLES)


def compare(potential, jumps, sensors, alpha, level, draws):
    clean = exact(alpha, potential, sensors)[:: 2**16 // SAMPLES]
    coarse = problem(alpha)
    model = tfd.reduce(coarse, end=END, sensors=sensors)
    options = {"model": model, "bounds": BOUNDS}

    def squared_error(result):
        return np.mean((result.potential - potential(result.times))[away(result.times, jumps)] ** 2)

    fits, paper, seconds = [], [], []
    for seed in range(draws):
        data = noisy(clean, level, seed)
        began = time.perf_counter()
        fits.append(tfd.invert(coarse, TIMES, data, **options))
        seconds.append(time.perf_counter() - began)
        marched = (
            tfd.invert(coarse, TIMES, data, method="marching", steps=2**k, **options)
            for k in range(3, 9)
        )
        paper.append([squared_error(result) for result in marched])
    truth, clear = potential(TIMES), away(TIMES, jumps)
    squares = np.array([squared_error(fit) for fit in fits])
    ours = np.sqrt(END * squares).mean()
    rival = np.sqrt(END * np.array(paper)).min(axis=1).mean()  # its best step for each draw
    noise = np.array([fit.noise for fit in fits]) / (level * abs(clean).max() / np.sqrt(3))
    return {
        "paper": rival,
        "fit": ours,
        "gain": rival / ours,
        "cover": np.mean([(fit.lower <= truth) & (truth <= fit.upper) for fit in fits]),
        "width": np.mean([(f.upper - f.lower)[clear] / 2 for f in fits]) / np.sqrt(squares.mean()),
        "noise": abs(noise - 1).max(),
        "seconds": max(seconds),
    }


def show(results):
    header = [
        "Potential",
        "alpha",
        "Noise",
        "Paper",
        "Fit",
        "Gain",
        "Covered",
        "Width",
        "Noise off",
    ]
    row = "{paper:.4f} {fit:.4f} {gain:.1f} {cover:.0%} {width:.1f} {noise:.0%}"
    rows = [[*key[:2], f"{key[2]:.1%}", *row.format(**r).split()] for key, r in results.items()]
    table(header, rows)
    print()


def order_error(draws):
    """The largest error of alpha from two sensors, starting 0.25 above and below in turn."""
    sensors, worst = [[0.0], [0.5]], 0.0
    for alpha in ORDERS:
        for potential in POTENTIALS.values():
            clean = exact(alpha, potential, sensors)[:: 2**16 // SAMPLES]
            for seed in range(draws):
                start = problem(alpha - 0.25 if seed % 2 and alpha > 0.25 else alpha + 0.25)
                data = noisy(clean, 1e-3, seed)
                fit = tfd.invert(
                    start, TIMES, data, sensors=sensors, bounds=BOUNDS, estimate_alpha=True
                )
                worst = max(worst, abs(fit.alpha - alpha))
    return worst


def long_record_seconds():
    clean = exact(0.5, POTENTIALS["kinked"], SENSOR, steps=400_000)[::4]
    coarse = problem(0.5, 400)
    model = tfd.reduce(coarse, end=END, steps=100_000, sensors=SENSOR)
    began = time.perf_counter()
    tfd.invert(coarse, np.linspace(0, END, len(clean)), noisy(clean, 1e-3, 0), model=model)
    return time.perf_counter() - began


def targets(results):
    def column(figure, name=None):
        return np.array([r[figure] for key, r in results.items() if name in (None, key[0])])

    def mean(name):
        return np.exp(np.log(column("gain", name)).mean())

    return [
        ("Gain, smooth: least", column("gain", "smooth").min(), ">=", 8),
        ("Gain, kinked: least", column("gain", "kinked").min(), ">=", 1.7),
        ("Gain, kinked: geometric mean", mean("kinked"), ">=", 4),
        ("Gain, jumps: geometric mean", mean("jumps"), ">=", 3),
        ("Covered: least", column("cover").min(), ">=", 0.88),
        ("Width: most", column("width").max(), "<=", 4),
        ("Noise off: most", column("noise").max(), "<=", 0.2),
        ("Error of alpha: most", order_error(2), "<=", 0.01),
        ("Seconds, 256 samples: most", column("seconds").max(), "<=", 5),
        ("Seconds, 100,000 samples", long_record_seconds(), "<=", 60),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument(
        "--others", action="store_true", help="other potentials and sensors instead"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfd.TfdWarning)
    if arguments.others:
        cases = [(f"{name}, x = {x}", rho, jumps, [[x]], a) for name, rho, jumps, x, a in OTHERS]
    else:
        cases = [
            (name, rho, JUMPS if name == "jumps" else [], SENSOR, alpha)
            for name, rho in POTENTIALS.items()
            for alpha in ORDERS
        ]
    results = {
        (name, case[-1], level): compare(*case, level, arguments.draws)
        for name, *case in cases
        for level in LEVELS
    }
    show(results)
    if arguments.others:
        return 0
    rows = [
        [
            name,
            f"{value:.3g}",
            f"{sign} {goal}",
            "yes" if (value >= goal) == (sign == ">=") else "NO",
        ]
        for name, value, sign, goal in targets(results)
    ]
    table(["Figure", "Measured", "Target", "Met"], rows)
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
