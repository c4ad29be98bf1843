"""Long synthetic records: hundreds of switches, or daily waves, against a random-walk smoother.

The unit slab is sealed at x = 1 and read at x = 0.1, a hundred times in each unit of time. Its
readings come from cosine modes and backward Euler's convolution quadrature, on steps that the
package does not take. Nothing of that comes from the package.
"""

from itertools import product

import numpy as np
from measure import table
from random_walk import OPTIONS, as_random_walk
from scipy.signal import fftconvolve

import tfd_fenicsx as tfd

from .draws import timed_fit

INTERVAL = 0.01
SUBSTEPS = 16
SENSOR = 0.1
LOSS = 1.0  # the potential beside a flux, which keeps the slab from filling up
NOISE = 0.002
DAY = 144  # readings, as from a logger that reads every ten minutes
SWITCH = 50  # readings from one switch to the next, on average
SHORTER = 10_000  # readings


def switches(rng, count):
    """Levels from 0.5 to 3 that differ by at least 0.5, with switches between the samples."""
    gaps = rng.uniform(0.4, 1.6, 2 * count // SWITCH) * SWITCH * INTERVAL
    jumps = np.cumsum(gaps)
    levels = 0.5 + np.cumsum(rng.uniform(0.5, 2, jumps.size + 1)) % 2.5
    return lambda t: levels[np.searchsorted(jumps, t)], jumps


def waves(rng, count):
    """A daily wave with a harmonic, whose height changes from day to day."""
    days = np.arange(count // DAY + 2)
    heights = rng.uniform(0.4, 1, days.size)

    def curve(t):
        day = t / (DAY * INTERVAL)
        wave = np.sin(2 * np.pi * day) + 0.3 * np.sin(4 * np.pi * day + 1)
        return 1.75 + np.interp(day, days, heights) * wave

    return curve, np.empty(0)


def inverse_series(series):
    """The power series `1 / series`, by Newton's method."""
    inverse = 1 / series[:1]
    while inverse.size < series.size:
        size = min(2 * inverse.size, series.size)
        defect = -fftconvolve(series[:size], inverse)[:size]
        defect[0] += 2
        inverse = fftconvolve(inverse, defect)[:size]
    return inverse


def readings(kind, alpha, curve, count):
    """With the curve as the potential beside a source of 2, or as the flux into x = 0."""
    step = INTERVAL / SUBSTEPS
    size = count * SUBSTEPS
    values = curve(step * (np.arange(size) + 0.5))
    weights = step**-alpha * np.cumprod(np.r_[1, 1 - (1 + alpha) / np.arange(1, size)])

    def response(rate):
        return inverse_series(weights + rate * (np.arange(size) == 0))

    if kind == "potential":  # u is uniform, and starts from 1
        kernel = response(2.0)
        u = np.ones(size)
        for _ in range(100):  # it contracts, since the potential is within 1.5 of 2
            u = 1 + fftconvolve(kernel, (2 - values) * u)[:size]
    else:
        # The transfer function, at enough points of a circle to give its power series.
        radius = 1e-8 ** (1 / (4 * size))
        z = radius * np.exp(-2j * np.pi * np.arange(2 * size + 1) / (4 * size))
        k = np.sqrt(((1 - z) / step) ** alpha + LOSS)
        transfer = (np.exp(-k * SENSOR) + np.exp(-k * (2 - SENSOR))) / (-k * np.expm1(-2 * k))
        kernel = np.fft.irfft(transfer)[:size] / radius ** np.arange(size)
        u = fftconvolve(kernel, values)[:size]
    return u[SUBSTEPS - 1 :: SUBSTEPS]


def one_record(kind, alpha, shape, count):
    """The fit's error over the truth's spread, coverage and seconds; and the rival's error."""
    rng = np.random.default_rng([count, int(10 * alpha), *f"{kind} {shape.__name__}".encode()])
    curve, jumps = shape(rng, count)
    times = INTERVAL * np.arange(1, count + 1)
    data = readings(kind, alpha, curve, count) + NOISE * rng.normal(size=count)
    equation = {"initial": 1, "source": 2}
    options = {"sensors": [[SENSOR]]}
    if kind == "flux":
        equation = {"boundary": {"xmin": tfd.Flux("q(t)")}, "curves": {"q": {"guess": 0}}}
        options["potential"] = LOSS
    problem = tfd.Problem(tfd.box_mesh([[0], [1]], 20), alpha=alpha, degree=3, **equation)
    truth = curve(times)
    edges = np.r_[-np.inf, jumps, np.inf]
    after = np.searchsorted(edges, times)
    away = np.minimum(edges[after] - times, times - edges[after - 1]) > 2 * INTERVAL

    def judged(result):
        found = result.curves["q"] if kind == "flux" else result.potential_curve
        error = np.sqrt(np.mean((found.values - truth)[away] ** 2)) / truth.std()
        return error, np.mean((found.lower <= truth) & (truth <= found.upper))

    result, seconds = timed_fit(problem, times, data, **options)
    with as_random_walk():
        theirs = judged(tfd.invert(problem, times, data, **options, **OPTIONS))[0]
    return *judged(result), seconds, theirs


def study(each):
    """Every combination at `SHORTER` readings, and at ten times as many."""
    combinations = list(product(("potential", "flux"), (0.6, 1.0), (switches, waves)))
    cases = [(*one, count) for count in (10 * SHORTER, SHORTER) for one in combinations]
    results = dict(zip(cases, each(one_record, cases), strict=True))
    rows = []
    growths = []
    for one in combinations:
        short, long = (results[*one, count] for count in (SHORTER, 10 * SHORTER))
        growths.append(long[2] / short[2])
        styles = {0: ".3f", 3: ".3f", 1: ".0%", 2: ".1f"}
        pairs = [f"{short[k]:{style}}, {long[k]:{style}}" for k, style in styles.items()]
        rows.append([*one[:2], one[2].__name__, *pairs, f"{growths[-1]:.1f}"])
    header = "Curve, alpha, Shape, Error, Random walk's, Covered, CPU seconds, Their ratio"
    table(header.split(", "), rows)
    errors, covered, _, _ = np.array(list(results.values())).T
    return [
        ("Long records, error over the spread: most", errors.max(), None, 0.1),
        ("Covered: least", covered.min(), 0.9, None),
        ("Time for ten times the readings: most", max(growths), None, 12),
    ]
