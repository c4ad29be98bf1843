"""The studies of accuracy.py on models that are a little wrong, and on a sensor's own smoothing.

The fit was tuned on seeds below 1000, and these studies use none of those. Each returns rows
(figure, value, low, high).
"""

from functools import cache

import numpy as np
from example import BOUNDS, END, problem
from measure import table
from scipy.signal import lfilter
from scipy.special import exp1

import tfd_fenicsx as tfd

from .draws import FAMILIES, SAMPLES, TIMES, Draw, covered, geometric_mean, rms_error

FIRST_SEED = 1000
PER_FAULT = 60
PER_FAMILY = 4
# A pumping test in a confined aquifer, in metres and days, whose drawdown is Theis's solution.
RATE = 800.0
RADII = np.array([20.0, 50.0, 100.0])
DURATION = 0.5
NOISE = 0.002
AQUIFER = {"T": 1500.0, "S": 1.5e-3}
CLOCKS = {
    "25 logarithmic": np.geomspace(2e-3, DURATION, 25),
    "100 even": np.arange(1, 101) * DURATION / 100,
}


def theis(times, radii=RADII):
    arguments = radii**2 * AQUIFER["S"] / (4 * AQUIFER["T"] * times[:, None])
    return RATE / (4 * np.pi * AQUIFER["T"]) * exp1(arguments)


# Each fault gives the true readings, before their white noise.


def nothing(times, rng):
    return theis(times)


def correlated_noise(times, rng):
    white = rng.normal(size=(times.size + 50, RADII.size))
    return theis(times) + 2 * NOISE * lfilter([0.6], [1, -0.8], white, axis=0)[50:]


def gains(times, rng):
    return theis(times) * rng.normal(1, 0.03, RADII.size)


def positions(times, rng):
    return theis(times, RADII * rng.normal(1, 0.05, RADII.size))


def lags(times, rng):
    """Each sensor has a time constant of up to twice the first logarithmic sample's time."""
    fine = np.linspace(0, DURATION, 50_001)[1:]
    kept = np.exp(-fine[0] / rng.uniform(0, 4e-3, RADII.size))
    slow = [
        lfilter([1 - k], [1, -k], column) for k, column in zip(kept, theis(fine).T, strict=True)
    ]
    return np.column_stack([np.interp(times, fine, column) for column in slow])


def drifts(times, rng):
    return theis(times) + np.outer(times / DURATION, rng.normal(0, 5 * NOISE, RADII.size))


FAULTS = (nothing, correlated_noise, gains, positions, lags, drifts)


@cache
def _well():
    stated = tfd.Problem(
        tfd.box_mesh([[0.1], [20000]], 100, growth=1.12),
        alpha=1,
        degree=2,
        coordinates="cylindrical",
        diffusivity="T/S",
        boundary={"xmin": tfd.Flux(f"{RATE}/(2*pi*0.1*S)")},
        parameters={"T": {"guess": 1000}, "S": {"guess": 1e-3}},
    )
    return tfd.reduce(stated, end=2 * DURATION, sensors=RADII[:, None])


def one_test(fault, clock, seed):
    """The share of T and S that plain and default intervals hold, and the ratio of T's errors."""
    rng = np.random.default_rng(seed)
    times = CLOCKS[clock]
    model = _well()
    readings = fault(times, rng) + NOISE * rng.normal(size=(times.size, RADII.size))
    ours, plain = (
        tfd.invert(
            model.problem, times, readings, model=model, potential=0, noise_model=name
        ).parameters
        for name in ("auto", "independent")
    )
    held = [
        np.mean([x[k].lower <= AQUIFER[k] <= x[k].upper for k in AQUIFER]) for x in (plain, ours)
    ]
    return *held, ours["T"].error / plain["T"].error


def constants(each, first=FIRST_SEED, count=PER_FAULT):
    rows = []
    targets = []
    for fault in FAULTS:
        name = fault.__name__.replace("_", " ")
        seeds = range(first, first + count)
        found = [np.array(each(one_test, [(fault, clock, s) for s in seeds])) for clock in CLOCKS]
        plain, ours = (", ".join(f"{one[:, k].mean():.0%}" for one in found) for k in (0, 1))
        rows.append([name, plain, ours, ", ".join(f"{np.median(one[:, 2]):.2f}" for one in found)])
        both = np.vstack(found)
        targets.append(
            (f"Wrong: {name}; intervals that hold the truth", both[:, 1].mean(), 0.9, None)
        )
        if fault is nothing:
            targets.append(
                ("Wrong: nothing; error over the plain one", np.median(both[:, 2]), None, 1.2)
            )
    print(f"Each cell has the clocks {' and '.join(CLOCKS)}, with {count} draws for each.\n")
    table(["What is wrong", "Plain least squares", "Default", "Its error over the plain one"], rows)
    return targets


def one_sensor(family, seed):
    """A sensor that averages its noise over some readings, and rounds to about the noise's size."""
    draw = Draw.of(family, seed)
    rng = np.random.default_rng(seed)
    window = np.hanning(rng.integers(5, 13))
    noise = np.convolve(
        rng.normal(size=SAMPLES + window.size), window / np.linalg.norm(window), "valid"
    )
    step = draw.level * rng.uniform(0.3, 1.5)
    readings = step * np.round((draw.clean + draw.level * noise) / step)
    model = tfd.reduce(problem(draw.alpha, 200), end=END, sensors=[[draw.sensor]])
    fits = [
        tfd.invert(model.problem, TIMES, readings, model=model, bounds=BOUNDS, noise_model=name)
        for name in ("independent", "auto")
    ]
    errors = [rms_error(fit, draw.potential, draw.jumps) for fit in fits]
    return *(covered(fit, draw.potential) for fit in fits), errors[1] / errors[0]


def smoothed(each, first=FIRST_SEED, count=PER_FAMILY):
    cases = [(family, seed) for family in FAMILIES for seed in range(first, first + count)]
    plain, ours, ratios = np.array(each(one_sensor, cases)).T
    row = [
        f"{plain.mean():.0%}",
        f"{ours.mean():.0%}",
        f"{ours.min():.0%}",
        f"{geometric_mean(ratios):.2f}",
    ]
    table(
        ["Covered, independent", "Covered, default", "Least", "Error over that of independent"],
        [row],
    )
    return [("Smoothed and rounded noise: covered", ours.mean(), 0.85, None)]
