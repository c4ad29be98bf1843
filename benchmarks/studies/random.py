"""The studies of accuracy.py on random draws. Each returns rows (figure, value, low, high).

The fit was tuned and mended on potentials with seeds below 300, and on noises with seeds below 100.
These studies use none of those.
"""

from dataclasses import replace

import numpy as np
import series
from example import BOUNDS, problem
from measure import table
from random_walk import OPTIONS, as_random_walk

import tfd_fenicsx as tfd

from . import draws, tikhonov
from .draws import END, FAMILIES, TIMES, Draw, covered, geometric_mean, rms_error, timed_fit

PER_FAMILY = 8
PER_NOISE = 20
PER_PARAMETER = 40
CORRELATIONS = (0, 0.5, 0.8)


def seeds(count, first=100):
    return range(first, first + count)


def wave(t):
    return 1.5 + np.sin(7 * t)


def _model(draw):
    return tfd.reduce(problem(draw.alpha, 200), end=END, sensors=[[draw.sensor]])


def _fit(model, readings, **options):
    return timed_fit(model.problem, TIMES, readings, model=model, bounds=BOUNDS, **options)


def one_potential(family, seed):
    draw = Draw.of(family, seed)
    model = _model(draw)
    truth = (draw.potential, draw.jumps)
    spoiled, rows = draw.spoiled()
    (clean, seconds) = _fit(model, draw.readings())
    (dirty, more) = _fit(model, spoiled)
    (second,) = tikhonov.least_errors(
        draw.alpha, *truth, draw.sensor, [draw.readings() - draw.clean]
    )
    with as_random_walk():
        walk, _ = _fit(model, draw.readings(), **OPTIONS)
    return {
        "walk_gain": rms_error(walk, *truth) / rms_error(clean, *truth),
        "gain": draws.papers_best(model.problem, draw.readings(), model, *truth)
        / rms_error(clean, *truth),
        "second_gain": second / rms_error(clean, *truth),
        "cover": covered(clean, draw.potential),
        "warned": bool(clean.warnings),
        "worse": rms_error(dirty, *truth) / rms_error(clean, *truth),
        "found": dirty.set_aside[rows].mean(),
        "seconds": max(seconds, more),
    }


def _columns(results):
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def potentials(each):
    cases = [(family, seed) for family in FAMILIES for seed in seeds(PER_FAMILY, 300)]
    results = each(one_potential, cases)
    groups = {f.__name__: results[i * PER_FAMILY :][:PER_FAMILY] for i, f in enumerate(FAMILIES)}
    rows = []
    for name, group in (groups | {"all": results}).items():
        c = _columns(group)
        rows.append(
            [
                name,
                f"{geometric_mean(c['gain']):.1f}",
                f"{c['gain'].min():.1f}",
                f"{geometric_mean(c['second_gain']):.2f}",
                f"{c['second_gain'].min():.2f}",
                f"{geometric_mean(c['walk_gain']):.2f}",
                f"{c['cover'].mean():.0%}",
                f"{c['cover'].min():.0%}",
                f"{c['warned'].sum()} of {len(group)}",
                f"{c['found'].mean():.0%}",
                f"{geometric_mean(c['worse']):.2f}",
                f"{c['worse'].max():.2f}",
            ]
        )
    header = (
        "Family, Gain, Least, Gain on Tikhonov, Least, Gain on the walk, Covered, Least, Warned, "
    )
    header += "Outliers found, Error with them, Most"
    table(header.split(", "), rows)
    return [
        ("Random potentials, gain: geometric mean", geometric_mean(c["gain"]), 8, None),
        ("Gain: least", c["gain"].min(), 1.5, None),
        ("Covered: mean", c["cover"].mean(), 0.93, 0.99),
        ("Covered: least", c["cover"].min(), 0.8, None),
        ("Share of clean records that draw a warning", c["warned"].mean(), None, 0.1),
        ("Error with outliers over that without: mean", c["worse"].mean(), None, 1.5),
        ("CPU seconds: most", c["seconds"].max(), None, 5),
    ]


def one_noise(correlation, seed):
    """A fit of one wave and a fit of a random constant, both with this noise."""
    constant = Draw.of(draws.constants, seed)
    clean = series.readings(0.6, wave, TIMES, [0])[:, 0]
    varying = replace(constant, alpha=0.6, sensor=0, level=0.005, potential=wave, clean=clean)
    fit, flat = (_fit(_model(d), d.readings(correlation))[0] for d in (varying, constant))
    return {
        "error": rms_error(fit, wave),
        "cover": covered(fit, wave),
        "varies": flat.constant.probability < 0.05,
        "warned": bool(fit.warnings) + bool(flat.warnings),
    }


def correlated(each):
    rows = []
    targets = []
    for correlation, cap in zip(CORRELATIONS, (0.006, 0.010, 0.018), strict=True):
        c = _columns(each(one_noise, [(correlation, seed) for seed in seeds(PER_NOISE)]))
        error, cover, varies = (c[key].mean() for key in ("error", "cover", "varies"))
        counts = f"{c['varies'].sum()} of {PER_NOISE}", f"{c['warned'].sum()} of {2 * PER_NOISE}"
        rows.append([correlation, f"{error:.4f}", f"{cover:.0%}", *counts])
        targets += [
            (f"Correlation {correlation}: error", error, None, cap),
            (f"Correlation {correlation}: covered", cover, 0.9, None),
            (f"Correlation {correlation}: share of constants said to vary", varies, None, 0.1),
        ]
    table(["Correlation", "Error", "Covered", "Constants said to vary", "Warned"], rows)
    return targets


TRUTH = {"D": 0.3, "gain": 0.9, "alpha": 0.6}
SOURCE = "1 + 20*x^2*(1 - x)^2"


def with_unknowns(seed):
    """Whether each interval holds the truth, from guesses that are up to ten times off."""
    rng = np.random.default_rng(seed)
    times = TIMES[::2]
    clean = series.readings(TRUTH["alpha"], wave, times, [0, 0.4], diffusivity=TRUTH["D"])
    readings = clean * [TRUTH["gain"], 1] + 0.005 * rng.normal(size=clean.shape)
    guesses = {name: {"guess": TRUTH[name] * 10 ** rng.uniform(-1, 1)} for name in ("D", "gain")}
    start = replace(problem(rng.uniform(0.4, 0.8), 200), diffusivity="D", parameters=guesses)
    sensors = {"a": {"point": [0], "gain": "gain"}, "b": {"point": [0.4]}}
    fit = tfd.invert(start, times, readings, sensors=sensors, estimate_alpha=True)
    found = {name: (p.lower, p.upper) for name, p in fit.parameters.items()}
    found["alpha"] = fit.alpha_interval
    held = {name: low <= TRUTH[name] <= high for name, (low, high) in found.items()}
    return held | {"rho": covered(fit, wave)}


def with_stated_errors(seed):
    """The band's coverage, with an offset and a source drawn from their stated errors."""
    rng = np.random.default_rng(seed)
    times = TIMES[::2]
    offset, source = rng.normal([0, 1], [0.03, 0.1])
    clean = series.readings(0.6, wave, times, [0], source=source)
    stated = {"b": {"value": 0, "error": 0.03}, "Q": {"value": 1, "error": 0.1}}
    start = replace(problem(0.6, 200), source=f"Q*({SOURCE})", parameters=stated)
    readings = clean + offset + 0.005 * rng.normal(size=clean.shape)
    fit = tfd.invert(start, times, readings, sensors={"a": {"point": [0], "offset": "b"}})
    return covered(fit, wave)


def parameters(each):
    cases = [(seed,) for seed in seeds(PER_PARAMETER)]
    c = _columns(each(with_unknowns, cases))
    stated = np.mean(each(with_stated_errors, cases))
    rows = [[name, f"{c[name].sum()} of {PER_PARAMETER}"] for name in TRUTH]
    rows += [["rho, beside these", f"{c['rho'].mean():.0%}"]]
    table(["Interval", "Holds the truth"], [*rows, ["rho, beside stated errors", f"{stated:.0%}"]])
    return [
        *((f"Draws in which the interval holds {name}", c[name].sum(), 34, None) for name in TRUTH),
        ("Covered, with an offset and a source in doubt", stated, 0.9, None),
    ]
