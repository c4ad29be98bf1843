"""Each week of the soil's record, fitted alone. It is a part of real.py.

The model is that of `soil/temperature.toml`, and starts from the week's first readings.
"""

import numpy as np
from random_walk import OPTIONS, as_random_walk
from real_records import EXPERIMENTS

import tfd_fenicsx as tfd
from tfd_fenicsx.inverse.estimates import VARIES

HEADER = ["Weeks", "Within 1 K", "Median", "Worst week", "Its distance", "Walk's", "Model's misfit"]
FILE = EXPERIMENTS / "soil" / "shf.csv"
DEPTHS = {"TS_3_1_1": 0.05, "TS_3_2_1": 0.1, "TS_3_3_1": 0.2, "TS_3_4_1": 0.3}
SENSORS = [[0.1]]
TIMES = 3600.0 * np.arange(169)
MOST_DISTANCE = 1.0


def soil(week, tables, curves):
    """The soil in a `week`, which has a row for each hour and a column for each depth."""
    known = ~np.isnan(week[:, -1])
    return tfd.Problem(
        tfd.box_mesh([[0.05], [0.3]], 10),
        alpha=1,
        degree=2,
        diffusivity=4.52e-7,
        initial="first(x)",
        boundary={"xmin": tfd.Dirichlet("top(t)"), "xmax": tfd.Dirichlet("deep(t)")},
        tables={
            "first": (list(DEPTHS.values()), week[0]),
            "deep": (TIMES[known], week[known, -1]),
            **tables,
        },
        curves=curves,
    )


def fitted(week, **options):
    """The fitted top temperature's distance from the logged one, and whether it is said to vary."""
    problem = soil(week, {}, {"top": {"guess": 10}})
    result = tfd.invert(problem, TIMES, week[:, 1], sensors=SENSORS, **options)
    curve = result.curves["top"]
    errors = curve.values - np.interp(result.times, TIMES, week[:, 0])
    return np.sqrt(np.nanmean(errors**2)), curve.constant.probability < VARIES


def model_misfit(week):
    """How far the model is from the probe when it is given the logged top temperature."""
    problem = soil(week, {"top": (TIMES, week[:, 0])}, {})
    run = tfd.solve(problem, end=TIMES[-1], times=TIMES, sensors=SENSORS)
    return np.sqrt(np.nanmean((run.readings[:, 0] - week[:, 1]) ** 2))


def compare():
    """The table's row, and the targets that are missed."""
    record = tfd.read_record(FILE, columns=["DATETIME_END", *DEPTHS]).readings
    hours = TIMES.size - 1
    weeks = [record[first : first + hours + 1] for first in range(0, len(record) - hours, hours)]
    distances, varies = np.array(list(map(fitted, weeks))).T
    worst = int(distances.argmax())
    with as_random_walk():
        walks = fitted(weeks[worst], **OPTIONS)[0]
    figures = distances[worst], walks, model_misfit(weeks[worst])
    row = [len(weeks), int((distances <= MOST_DISTANCE).sum()), f"{np.median(distances):.2f}"]
    row += [worst + 1, *(f"{figure:.2f}" for figure in figures)]
    targets = {
        f"a distance of at most {MOST_DISTANCE} in each": distances.max() <= MOST_DISTANCE,
        "the verdict that each varies": varies.all(),
    }
    return [row], [f"the soil's weeks: {target}" for target, met in targets.items() if not met]
