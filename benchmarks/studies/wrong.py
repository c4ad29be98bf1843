"""The studies of accuracy.py on models that are a little wrong, and on a sensor's own smoothing.

The fit was tuned on seeds below 1000, and these studies use none of those. Each returns rows
(figure, value, low, high).
"""

from functools import cache

import numpy as np
from example import BOUNDS, END, problem
from measure import table
from modes import from_bromwich
from scipy.signal import lfilter
from scipy.special import exp1

import tfd_fenicsx as tfd

from .draws import FAMILIES, SAMPLES, TIMES, Draw, covered, geometric_mean, rms_error

FIRST_SEED = 1000
PER_FAULT = 60
PER_TRACER = 40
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
    """The plain and the default intervals' share of truths, and the ratio of T's errors.

    They are followed by the default's half-widths for T and S, and by its real errors.
    """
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
    widths = [(ours[name].upper - ours[name].lower) / 2 for name in AQUIFER]
    errors = [ours[name].value - truth for name, truth in AQUIFER.items()]
    return *held, ours["T"].error / plain["T"].error, *widths, *errors


def width_over_error(draws):
    """The median half-width over 1.96 times the root mean square error, averaged over T and S."""
    widths, errors = np.split(draws[:, 3:], 2, axis=1)
    return np.mean(np.median(widths, axis=0) / (1.96 * np.sqrt(np.mean(errors**2, axis=0))))


def constants(each, first=FIRST_SEED, count=PER_FAULT):
    rows = []
    targets = []
    widths = []
    for fault in FAULTS:
        name = fault.__name__.replace("_", " ")
        seeds = range(first, first + count)
        found = [np.array(each(one_test, [(fault, clock, s) for s in seeds])) for clock in CLOCKS]
        plain, ours = (", ".join(f"{one[:, k].mean():.0%}" for one in found) for k in (0, 1))
        ratios = ", ".join(f"{np.median(one[:, 2]):.2f}" for one in found)
        widths += map(width_over_error, found)
        rows.append([name, plain, ours, ratios, ", ".join(f"{x:.2f}" for x in widths[-2:])])
        both = np.vstack(found)
        held = both[:, 1].mean()
        targets.append((f"Wrong: {name}; intervals that hold the truth", held, 0.85, None))
        if fault is nothing:
            ratio = np.median(both[:, 2])
            targets.append(("Wrong: nothing; error over the plain one", ratio, None, 1.1))
    print(f"Each cell has the clocks {' and '.join(CLOCKS)}, with {count} draws for each.\n")
    header = ["What is wrong", "Plain least squares", "Default", "Its error over the plain one"]
    table([*header, "Its width over the real error"], rows)
    return [*targets, ("Wrong: median width over the real error", np.median(widths), None, 1.5)]


def one_tracer(anomalous, seed):
    """The ratio of the misfits with alpha = 1 and with a free alpha, and whether 1 is rejected.

    A pulse travels down a column, whose Laplace solution gives the readings. An anomalous one is
    read by a slow sensor, so that no order fits it exactly.
    """
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(0.85, 0.99) if anomalous else 1.0
    lag = rng.uniform(0, 0.1) * anomalous
    dispersion = rng.uniform(0.03, 0.08)
    correlation = rng.uniform(0.5, 0.95)
    times = np.linspace(0.2, 3, rng.integers(40, 101))

    def transform(z):
        decay = (1 - np.sqrt(1 + 4 * dispersion * z**alpha)) / (2 * dispersion)
        return 5 * np.exp(decay) / (z + 5) / (1 + lag * z)

    white = rng.normal(size=times.size + 100)
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[100:]
    readings = from_bromwich(transform, times)[:, 0] + rng.uniform(0.002, 0.01) * noise
    column = tfd.Problem(
        tfd.box_mesh([[0], [2.5]], 40),
        alpha=0.95,
        degree=2,
        velocity=["v"],
        diffusivity="D",
        boundary={"xmin": tfd.Dirichlet("M*exp(-5*t)")},
        parameters={"v": {"guess": 0.8}, "D": {"guess": 0.1}, "M": {"guess": 3}},
    )
    result = tfd.invert(column, times, readings, sensors=[[1]], potential=0, estimate_alpha=True)
    return result.misfit_at_alpha_1 / result.misfit, result.alpha_interval[1] < 1


def tracers(each, first=FIRST_SEED, count=PER_TRACER):
    seeds = range(first, first + count)
    ratios, rejected = np.array(each(one_tracer, [(True, seed) for seed in seeds])).T
    _, wrongly = np.array(each(one_tracer, [(False, seed) for seed in seeds])).T
    groups = {
        "alpha from 0.85 to 0.99, where alpha = 1 has twice the misfit": rejected[ratios >= 2],
        "The other draws of those": rejected[ratios < 2],
        "alpha = 1": wrongly,
    }
    rows = [[name, f"{own.sum():.0f} of {own.size}"] for name, own in groups.items()]
    table(["The truth", "alpha = 1 is rejected"], rows)
    return [
        ("Tracers: rejected at twice the misfit", rejected[ratios >= 2].mean(), 1, None),
        ("Tracers: alpha = 1 wrongly rejected", wrongly.mean(), None, 0.1),
    ]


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
