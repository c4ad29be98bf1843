"""Synthetic records with potentials drawn at random, from a solution that is not the package's."""

import time
from dataclasses import dataclass

import numpy as np
import series
from example import BOUNDS, END
from scipy.signal import lfilter
from scipy.special import expit

import tfd_fenicsx as tfd

SAMPLES = 256
TIMES = np.linspace(0, END, SAMPLES + 1)


# Each family gives a function of s = t / END, and the places of its jumps.
def waves(rng):
    cycles = rng.uniform(0.3, 4, (3, 1))
    phases = rng.uniform(0, 2 * np.pi, (3, 1))
    heights = rng.uniform(0.1, 0.6, 3)
    return lambda s: 2 + heights @ np.sin(2 * np.pi * cycles * s + phases), []


def _features(rng):
    """The places and heights of one or two."""
    count = rng.integers(1, 3)
    return rng.uniform(0.15, 0.85, (count, 1)), rng.uniform(0.5, 1.5, count)


def steps(rng):
    places, heights = _features(rng)
    widths = rng.uniform(0.01, 0.04, places.shape)
    heights = heights * rng.choice([-1, 1], heights.size)
    base = 0.7 - heights[heights < 0].sum()
    return lambda s: base + heights @ expit((s - places) / widths), []


def pulses(rng):
    places, heights = _features(rng)
    widths = rng.uniform(0.02, 0.08, places.shape)
    return lambda s: 1 + heights @ np.exp(-(((s - places) / widths) ** 2)), []


def doses(rng):
    places, heights = _features(rng)
    decays = rng.uniform(0.05, 0.3, places.shape)
    return (
        lambda s: 1 + heights @ ((s > places) * np.exp(-abs(s - places) / decays)),
        places[:, 0],
    )


def chirps(rng):
    """A wave that speeds up and dies away."""
    cycles = rng.uniform(1, 4)
    fading = rng.uniform(0, 3)
    phase = rng.uniform(0, 2 * np.pi)
    return lambda s: 2 + np.exp(-fading * s) * np.sin(2 * np.pi * cycles * s**2 + phase), []


def peaks(rng):
    """A lopsided peak with long tails, on a slope."""
    place = rng.uniform(0.2, 0.8)
    slope = rng.uniform(-0.7, 0.7)
    rise, fall = rng.uniform(0.02, 0.1, 2)

    def potential(s):
        return 1.5 + slope * s + 1.5 / (1 + ((s - place) / np.where(s < place, rise, fall)) ** 2)

    return potential, []


def constants(rng):
    level = rng.uniform(0.5, 3)
    return lambda s: level + 0 * s, []


FAMILIES = (waves, steps, pulses, doses, chirps, peaks)


@dataclass(frozen=True)
class Draw:
    """One record at one sensor. `white` is noise of unit variance, and `level` its true size."""

    alpha: float
    sensor: float
    level: float
    potential: object
    jumps: np.ndarray
    clean: np.ndarray
    white: np.ndarray
    seed: int

    @classmethod
    def of(cls, family, seed):
        rng = np.random.default_rng([seed, *family.__name__.encode()])
        shape, jumps = family(rng)
        alpha = rng.uniform(0.2, 0.98)
        sensor = rng.uniform(0, 1)
        level = np.exp(rng.uniform(np.log(0.001), np.log(0.02)))

        def potential(t):
            return shape(t / END)

        jumps = END * np.array(jumps)
        clean = series.readings(alpha, potential, TIMES, [sensor], jumps=jumps)[:, 0]
        return cls(alpha, sensor, level, potential, jumps, clean, rng.normal(size=SAMPLES), seed)

    def readings(self, correlation=0.0):
        """With noise whose neighbours have this `correlation`."""
        innovations = self.white * np.r_[1, np.full(SAMPLES - 1, np.sqrt(1 - correlation**2))]
        return self.clean + self.level * np.r_[0, lfilter([1], [1, -correlation], innovations)]

    def spoiled(self):
        """The readings with 1% to 2% of outliers, 10 to 60 times the noise, and their rows.

        One draw in three has a run of three among them, and one in three has one at an end.
        """
        rng = np.random.default_rng([self.seed, int(1e6 * self.alpha)])
        rows = rng.choice(np.arange(1, SAMPLES - 1), rng.integers(3, 6), replace=False)
        sizes = rng.uniform(10, 60, rows.size) * rng.choice([-1, 1], rows.size)
        if self.seed % 3 == 1:
            rows[1:3] = rows[0] + [1, 2]
            sizes[1:3] = sizes[0]
        elif self.seed % 3 == 2:
            rows[0] = rng.choice([1, SAMPLES])
        readings = self.readings()
        readings[rows] += self.level * sizes
        return readings, np.unique(rows)


def away(times, jumps):
    """After t = 0, and leaving out a jump's own sample and two on each side."""
    distances = abs(times[:, None] - np.r_[jumps, np.inf]).min(axis=1)
    return (times > 0) & (distances > 2.001 * END / SAMPLES)


def rms_error(result, potential, jumps=()):
    errors = (result.potential - potential(result.times))[away(result.times, jumps)]
    return np.sqrt(np.mean(errors**2))


def covered(result, potential):
    truth = potential(result.times)
    return np.mean((result.lower <= truth) & (truth <= result.upper))


def timed_fit(*arguments, **options):
    began = time.process_time()
    return tfd.invert(*arguments, **options), time.process_time() - began


def papers_best(problem, readings, model, potential, jumps):
    """The least error of the paper's method over 8 to 256 steps, which takes knowing the truth."""
    options = {"model": model, "bounds": BOUNDS, "method": "marching"}
    results = (tfd.invert(problem, TIMES, readings, steps=2**k, **options) for k in range(3, 9))
    return min(rms_error(result, potential, jumps) for result in results)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))
