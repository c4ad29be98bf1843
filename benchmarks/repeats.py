"""The errors of single runs, against the scatter between real repeats. It is a part of real.py."""

import numpy as np
from real_records import EXPERIMENTS, Entry

HEADER = [
    "Series",
    "Each run's D",
    "Scatter",
    "Width",
    "Plain width",
    "Width over scatter",
    "Hold the mean",
]
DEVIATIONS = 1.96  # to each side of a 95% interval
MOST_FACTOR = 1.6  # between the median width and the scatter
LEAST_HELD = 9 / 11
MOST_SHIFT = 0.01  # of a run's value from the independent fit's
# Each series' runs, with the diffusivity from least squares on a closed form.
SERIES = {
    "cottrell": [
        (Entry("cottrell", "cottrell", changes=(f"inverse.data=2_DMAB_{seconds}s_CA.xlsx",)), value)
        for seconds, value in zip(
            (5, 10, 20, 50, 100, 120),
            (1.262e-5, 1.129e-5, 1.274e-5, 1.245e-5, 1.083e-5, 1.186e-5),
            strict=True,
        )
    ],
    "pmma": [
        (Entry("pmma", "pmma", f"R{number}.toml"), value)
        for number, value in enumerate((0.1209, 0.1175, 0.1291, 0.1190, 0.1407), 1)
    ],
}


def present():
    """The names of the series whose records are there."""
    return [name for name in SERIES if (EXPERIMENTS / name).is_dir()]


def compare(fit):
    """The rows of the table, and the targets that are missed. `fit` gives an entry's result."""
    rows = []
    missed = []
    held = []
    for name in present():
        entries, independent = zip(*SERIES[name], strict=True)
        runs = [fit(entry).parameters["D"] for entry in entries]
        values = np.array([run.value for run in runs])
        mean = values.mean()
        scatter = DEVIATIONS * values.std(ddof=1) / mean
        width = np.median([(run.upper - run.lower) / 2 / run.value for run in runs])
        plain = np.median([DEVIATIONS * run.plain_error / run.value for run in runs])
        holding = [run.lower <= mean <= run.upper for run in runs]
        held += holding
        row = [name, ", ".join(f"{value:.4g}" for value in values)]
        row += [f"{share:.1%}" for share in (scatter, width, plain)]
        rows.append([*row, f"{width / scatter:.2f}", f"{sum(holding)} of {len(runs)}"])
        if not 1 / MOST_FACTOR <= width / scatter <= MOST_FACTOR:
            missed.append(f"{name}: a median width within a factor of {MOST_FACTOR} of the scatter")
        if abs(values / independent - 1).max() > MOST_SHIFT:
            missed.append(f"{name}: values within {MOST_SHIFT:.0%} of the independent ones")
    if np.mean(held) < LEAST_HELD:
        missed.append("repeats: 9 of 11 intervals that hold their series' mean")
    return rows, missed
