"""The pumping test of the example `well`, as a user of TTim would fit and draw it.

python ttim_fit.py FOLDER PICTURE    # a whole script
python ttim_fit.py FOLDER            # the seconds of `Calibrate.fit` alone, once it is warm
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import ttim

THICKNESS = 10.0
RATE = 600.0
WELLS = {"near": 20.0, "middle": 60.0, "far": 150.0}


def calibration(records):
    """From the example's guesses. The conductivity and the specific storage are per thickness."""
    first, last = (bound(bound(r[:, 0]) for r in records.values()) for bound in (min, max))
    model = ttim.ModelMaq(
        kaq=100, z=[1, 0, -THICKNESS], c=300, Saq=1e-5, topboundary="semi", tmin=first, tmax=last
    )
    ttim.Well(model, rw=0.1, tsandQ=[(0, RATE)])
    model.solve(silent=True)
    fit = ttim.Calibrate(model)
    for name, guess in (("kaq", 100), ("Saq", 1e-5), ("c", 300)):
        fit.set_parameter(name=name, layers=0, initial=guess, pmin=guess / 1000)
    for name, record in records.items():
        fit.series(name, x=WELLS[name], y=0, layer=0, t=record[:, 0], h=record[:, 1])
    return fit


def draw(fit, records, picture):
    from matplotlib.figure import Figure

    figure = Figure()
    axes = figure.subplots()
    for name, record in records.items():
        axes.semilogx(*record.T, ".", label=name)
        axes.semilogx(record[:, 0], fit.model.head(WELLS[name], 0, record[:, 0])[0], "k")
    axes.legend()
    figure.savefig(picture)


def main(folder, picture=None):
    records = {
        name: np.loadtxt(Path(folder, f"{name}.csv"), delimiter=",", skiprows=1) for name in WELLS
    }
    seconds = []
    for _ in range(1 if picture else 4):
        fit = calibration(records)
        began = time.perf_counter()
        fit.fit(printdot=False)
        seconds.append(time.perf_counter() - began)
    if picture:
        draw(fit, records, picture)
    transmissivity = THICKNESS * fit.parameters["optimal"].iloc[0]
    print(json.dumps({"work": min(seconds), "value": transmissivity}))


if __name__ == "__main__":
    main(*sys.argv[1:])
