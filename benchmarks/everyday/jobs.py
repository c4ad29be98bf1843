"""Small fits and long records, a process each: `python jobs.py NAME JSON`. All data is synthetic.

Each prints the seconds of its `work`, its peak `memory`, and a `value` that shows whether its
answer is right.
"""

import json
import resource
import sys
import time
import warnings
from itertools import accumulate
from pathlib import Path

import numpy as np

import tfd_fenicsx as tfd

ROD_DIFFUSIVITY = 0.7


def quickest(work, runs):
    """The least seconds of so many runs, and the result."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def pumping_test(folder):
    """The example `well`, from its files."""
    problem = tfd.Problem(
        tfd.box_mesh([[0.1], [20000]], 200, growth=1.06),
        alpha=1,
        coordinates="cylindrical",
        diffusivity="T/S",
        boundary={"xmin": tfd.Flux("600/(2*pi*0.1*S)")},
        parameters={"T": {"guess": 1000}, "S": {"guess": 1e-4}, "c": {"guess": 300}},
    )
    sensors = {
        name: {"point": [radius], "gain": -1, "data": Path(folder, f"{name}.csv")}
        for name, radius in (("near", 20), ("middle", 60), ("far", 150))
    }
    seconds, result = quickest(lambda: tfd.invert(problem, sensors=sensors, potential="1/(c*S)"), 4)
    return seconds, result.parameters["T"].value


def _rod(cells=50, **options):
    return tfd.Problem(tfd.box_mesh([[0], [1]], cells), **{"alpha": 1, "degree": 2} | options)


def many_parameters(count):
    """The diffusivity, and a heater's level in each unit of time, from 1000 readings."""
    end = count - 1
    terms = [f"q{i}*(floor(t)=={i})" for i in range(end)]
    # In groups, since a formula's depth is limited.
    flux = "+".join(f"({'+'.join(terms[i : i + 10])})" for i in range(0, len(terms), 10))
    levels = np.random.default_rng(0).uniform(0.5, 2, end)
    truth = {"D": ROD_DIFFUSIVITY} | {f"q{i}": level for i, level in enumerate(levels)}

    def rod(cells, parameters):
        boundary = {"xmin": tfd.Flux(flux), "xmax": tfd.Dirichlet(0)}
        return _rod(cells, diffusivity="D", boundary=boundary, parameters=parameters)

    times = np.linspace(0, end, 1001)[1:]
    sensors = [[0.1]]
    clean = tfd.solve(rod(100, truth), 0, end=end, times=times, sensors=sensors).readings
    readings = clean + 0.005 * np.random.default_rng(1).normal(size=clean.shape)
    guessed = rod(50, {name: {"guess": 1} for name in truth})
    seconds, result = quickest(
        lambda: tfd.invert(guessed, times, readings, sensors=sensors, potential=0), 2
    )
    return seconds, result.parameters["D"].value


def _held_rod(times, x):
    """A rod that is held at 1 at x = 0, from Fourier's series."""
    waves = (np.arange(60) + 0.5) * np.pi
    return 1 - sum(2 / k * np.sin(k * x) * np.exp(-ROD_DIFFUSIVITY * k**2 * times) for k in waves)


def _held_problem():
    """Its diffusivity is unknown, and so is the value that it is held at."""
    unknown = {"D": {"guess": 1}, "held": {"guess": 2, "shared": False}}
    return _rod(diffusivity="D", boundary={"xmin": tfd.Dirichlet("held")}, parameters=unknown)


def profile(count):
    x = np.linspace(0, 1, count)
    problem = _held_problem()
    readings = _held_rod(0.2, x) + 0.01 * np.random.default_rng(0).normal(size=count)
    sensors = {"cut": {"profile": {"time": 0.2}, "data": (x, readings)}}
    seconds, result = quickest(lambda: tfd.invert(problem, sensors=sensors, potential=0), 5)
    return seconds, result.parameters["D"].value


def joint_fit(count):
    """Records of 200 readings, which share the diffusivity."""
    times = np.arange(1, 201) / 200
    random = np.random.default_rng(0)
    cases = [
        {"problem": _held_problem(), "data": (times, _held_rod(times, 0.5) + noise)}
        for noise in 0.01 * random.normal(size=(count, times.size))
    ]
    seconds, result = quickest(lambda: tfd.invert(cases, sensors=[[0.5]], potential=0), 5)
    return seconds, result.parameters["D"].value


def write_long_record(file, rows):
    times = np.arange(1, rows + 1) / rows
    clean = _held_rod(times, 0.5)
    clean[times < 2e-3] = 0  # the series converges slowly there, where nothing has arrived
    noisy = clean + 0.01 * np.random.default_rng(0).normal(size=rows)
    np.savetxt(file, np.column_stack([times, noisy]), "%.7f", ",", header="t,u", comments="")
    return 0, 0


def long_record(file):
    problem = _rod(
        diffusivity="D", boundary={"xmin": tfd.Dirichlet(1)}, parameters={"D": {"guess": 1}}
    )
    seconds, result = quickest(
        lambda: tfd.invert(problem, sensors=[[0.5]], data=file, potential=0), 1
    )
    return seconds, result.parameters["D"].value


def noisy_table(rows):
    """A rod whose end follows a measured daily wave."""
    times = np.linspace(0, 10, rows)
    wave = np.sin(2 * np.pi * times) + 0.02 * np.random.default_rng(0).normal(size=rows)
    problem = _rod(boundary={"xmin": tfd.Dirichlet("wave(t)")}, tables={"wave": (times, wave)})
    seconds, result = quickest(lambda: tfd.solve(problem, 0, end=10, sensors=[[0.5]]), 1)
    return seconds, result.readings[-1, 0]


def nonlinear_curve():
    """The paper's nonlinear example. The value is the potential's root mean square error."""

    def sample(cells):
        return _rod(cells, alpha=0.5, source="(u - 1)*(u - 3)", initial="2 + cos(2*pi*x)")

    options = {"end": 5, "steps": 1024, "sensors": [[0]], "noise": 1e-3}
    data = tfd.synthesize(sample(50), "exp(cos(5*t))", **options)
    seconds, result = quickest(
        lambda: tfd.invert(sample(50), data.times, data.readings, sensors=[[0]], bounds=(0, 5)), 2
    )
    return seconds, np.sqrt(np.mean((result.potential - np.exp(np.cos(5 * result.times))) ** 2))


# A room that is aired now and then, and the paper's example with a potential that is switched.
LONG_CASES = {
    "room": """
[equation]
alpha = 1
initial = 1000
source = 300
[sensors.room]
mean = "all"
""",
    "paper": """
[mesh]
box = [[0], [1]]
cells = 64
degree = 2
[equation]
alpha = 0.6
initial = "2 + cos(2*pi*x)"
source = "1 + 20*x^2*(1-x)^2"
[sensors]
points = [[0]]
""",
}


def _switched(random, rows, low, high):
    """A rate for each sample's interval: `low`, and up to `high` for a while every 300 samples."""
    lengths = random.integers([200, 15], [340, 45], (rows // 200, 2))
    levels = np.column_stack(
        [np.full(len(lengths), low), random.uniform(0.6, 1, len(lengths)) * high]
    )
    return np.repeat(levels.ravel(), lengths.ravel())[:rows]


def write_switched(folder, kind, rows):
    """One of the `LONG_CASES`, with its record and its true potential."""
    random = np.random.default_rng(0)
    if kind == "room":
        times = np.arange(1, rows + 1) / 12
        truth = _switched(random, rows, 0.3, 4)
        levels = accumulate(
            truth, lambda u, rate: 300 / rate + (u - 300 / rate) * np.exp(-rate / 12), initial=1000
        )
        readings = np.fromiter(levels, float)[1:] + 5 * random.normal(size=rows)
    else:
        times = 0.005 * np.arange(1, rows + 1)
        truth = _switched(random, rows, 1, 5)
        problem = _rod(128, alpha=0.6, initial="2 + cos(2*pi*x)", source="1 + 20*x^2*(1-x)^2")
        options = {"end": times[-1], "steps": 8 * rows, "scheme": "bdf2", "sensors": [[0]]}
        solved = tfd.solve(problem, np.repeat(truth, 8), **options)
        readings = solved.readings[8::8, 0] + 0.005 * random.normal(size=rows)
    folder = Path(folder)
    folder.mkdir()
    np.savetxt(folder / "data.csv", np.c_[times, readings], "%.9g", ",", header="t,u", comments="")
    np.save(folder / "truth.npy", truth)
    (folder / "case.toml").write_text(LONG_CASES[kind] + '[inverse]\ndata = "data.csv"\n')
    return 0, 0


def switched(folder):
    """The command on such a case, after its imports. The value is the error over the spread."""
    from tfd_fenicsx.cli.case import Case
    from tfd_fenicsx.cli.inverting import run_invert
    from tfd_fenicsx.cli.terminal import Terminal

    folder = Path(folder)
    case = Case.read(folder / "case.toml")
    seconds, _ = quickest(lambda: run_invert(case, folder / "out", Terminal(quiet=True), None), 1)
    truth = np.load(folder / "truth.npy")
    errors = tfd.load(folder / "out").potential - truth
    # The samples at a switch and just after it are left out.
    calm = np.diff(truth, append=truth[-1]) == 0
    calm &= np.roll(calm, 1)
    return seconds, np.sqrt(np.mean(errors[calm] ** 2)) / truth.std()


def daily_waves(days):
    """The diffusivity of a soil, from hourly readings at a depth of 0.1."""
    times = np.arange(1, 24 * days + 1) / 24
    k = np.sqrt(np.pi / 0.0432)
    clean = 10 * np.exp(-0.1 * k) * np.sin(2 * np.pi * times - 0.1 * k)
    readings = clean + 0.05 * np.random.default_rng(0).normal(size=times.size)
    problem = tfd.Problem(
        tfd.box_mesh([[0], [1.5]], 60, growth=1.04),
        alpha=1,
        degree=2,
        diffusivity="D",
        initial=f"-10*exp(-{k}*x)*sin({k}*x)",
        boundary={"xmin": tfd.Dirichlet("10*sin(2*pi*t)")},
        parameters={"D": {"guess": 0.1}},
    )
    seconds, result = quickest(
        lambda: tfd.invert(problem, times, readings, sensors=[[0.1]], potential=0), 2
    )
    return seconds, abs(result.parameters["D"].value / 0.0432 - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfd.TfdWarning)
    work, value = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({"work": work, "value": float(value), "memory": memory}))
