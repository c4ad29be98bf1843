"""Error against time: adaptive steps, uniform steps, and pycaputo's graded trapezoidal method.

    python benchmarks/schemes.py [--plot FILE]

All advance the paper's example as the same semi-discrete system. The error is the
largest at the sensor, over a method's own times from 1e-8 of the end on. Times are CPU seconds for
the steps alone, with the matrices or the basis at hand.
"""

import argparse
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import table
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from scipy.linalg import solveh_banded
from scipy.sparse import dia_array
from threadpoolctl import threadpool_limits

import tfd_fenicsx as tfd
from tfd_fenicsx.fem.system import System
from tfd_fenicsx.models.build import ModelBuilder
from tfd_fenicsx.stepping.adaptive import AdaptiveRun, integrate_adaptive
from tfd_fenicsx.stepping.breakpoints import FINEST, Schedule
from tfd_fenicsx.stepping.convolution import SCHEMES
from tfd_fenicsx.stepping.grid import Grid
from tfd_fenicsx.stepping.uniform import march

sys.path.insert(0, str(Path(__file__).parents[1] / "demos" / "paper"))
from example import END, ORDERS, POTENTIALS, SENSOR, problem

RHO = POTENTIALS["smooth"]
GOAL = 1e-5
REFERENCE = 1e-9
CELLS = 100
MORE_CELLS = 1000
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
EVEN_STEPS = (64, 512, 4096)
GRADED_STEPS = (64, 128, 256, 512, 1024)
# For each number of steps pycaputo gets the best of these gradings, as multiples of 1/alpha. With
# stronger ones, or more steps, its weights lose their digits.
GRADINGS = (1.25, 1.5, 1.75, 2)
CHOSEN = ("adaptive steps, full model", "adaptive steps, reduced model")


def trapezoidal(builder, start):
    """It gets one banded solve a step, as its manual advises, instead of a general root finder."""
    with ExitStack() as stack:
        system = System(stack, builder.experiment, 1)
        order = np.argsort(system.nodes()[:, 0])
        mass, stiffness = (
            dia_array(matrix[:, :][order][:, order]) for matrix in (system.mass, system.stiffness)
        )
        load = system.vector(system.forms.load[0])[order]
        row = next(system.sensors.point_rows())[order]
        start = start[order]
    alpha = builder.problem.alpha
    mass_bands, stiffness_bands = (
        np.array([np.r_[0, matrix.diagonal(1)], matrix.diagonal()]) for matrix in (mass, stiffness)
    )

    class Linear(Trapezoidal):
        def solve(self, t, y0, c, r):
            bands = (1 + c[0] * RHO(t)) * mass_bands + c[0] * stiffness_bands
            return solveh_banded(bands, mass @ r + c[0] * load)

    def source(t, y):
        return solveh_banded(mass_bands, load - stiffness @ y) - RHO(t) * y

    def run(size):
        steps, grading = size
        control = make_graded_controller(0.0, END, steps, r=grading / alpha)
        ds = (CaputoDerivative(alpha),) * start.size
        method = Linear(ds=ds, control=control, source=source, source_jac=None, y0=(start,))
        events = evolve(method, dtinit=control.timesteps[0])
        rows = np.array([(e.t, row @ e.y) for e in events if isinstance(e, StepCompleted)])
        assert abs(rows[-1, 0] - END) < 1e-9
        return rows[:, 0].clip(max=END), rows[:, 1]

    return run


def even(model, alpha, scheme, steps):
    grid = Grid(alpha, END, steps, scheme)
    return grid.times, march(model, grid, RHO(grid.times[1:])).readings[:, 0]


def chosen(model, alpha, tolerance, times=()):
    schedule = Schedule.of(END, [], np.array(times), tolerance)
    path = integrate_adaptive(
        model, AdaptiveRun(alpha, RHO, schedule, tolerance, END / 8, listed=len(times) > 0)
    )
    return path.times, path.readings[:, 0]


def judge(exact, run, size):
    """The error and the seconds of `run(size)`: the least of a few runs, if it is quick."""
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 0.1:
        began = time.process_time()
        times, readings = run(size)
        seconds.append(time.process_time() - began)
    late = np.flatnonzero(times >= FINEST * END)
    rows = late[np.unique(np.geomspace(1, late.size, 300).round().astype(int)) - 1]
    truth = exact(times[rows])
    return abs(readings[rows] - truth[1:]).max() / abs(truth).max(), min(seconds)


def measure(alpha, cells, graded=None):
    """The curves, and pycaputo's steps and best gradings. Given those, only what meets the goal."""
    stated = problem(alpha, cells)
    reference, reduced = (
        tfd.reduce(stated, end=END, sensors=SENSOR, tolerance=tolerance).model
        for tolerance in (REFERENCE, GOAL)
    )
    builder = ModelBuilder.of(stated, SENSOR, "full", None)

    def exact(times):
        return chosen(reference, alpha, REFERENCE, times)[1]

    # The reference is checked against another scheme where that is accurate, at the end.
    assert abs(exact([END])[-1] - even(reference, alpha, "bdf2", 2**14)[1][-1]) < 1e-8
    with builder.open(Grid(alpha, END, 256), 0, 3) as full:
        rival = trapezoidal(builder, full.initial)
        methods = {}
        tolerances = TOLERANCES if graded is None else TOLERANCES[1:3]
        if graded is None:
            graded = [
                min(((steps, r) for r in GRADINGS), key=lambda size: judge(exact, rival, size)[0])
                for steps in GRADED_STEPS
            ]
            methods = {name: (partial(even, full, alpha, name), EVEN_STEPS) for name in SCHEMES}
        methods["pycaputo"] = rival, graded
        for name, model in zip(CHOSEN, (full, reduced), strict=True):
            methods[name] = partial(chosen, model, alpha), tolerances
        return graded, {
            name: np.array([judge(exact, run, size) for size in sizes])
            for name, (run, sizes) in methods.items()
        }


def seconds_for_goal(curve):
    """On the line, in logarithms, through the last run above the goal and the next."""
    errors, seconds = np.log(curve).T
    if not (errors <= np.log(GOAL)).any():
        return np.nan
    first = int((errors <= np.log(GOAL)).argmax())
    pair = [first, max(first - 1, 0)]
    return np.exp(np.interp(np.log(GOAL), errors[pair], seconds[pair]))


def row(alpha, cells, curves):
    ours = [seconds_for_goal(curves[name]) for name in CHOSEN]
    rival = seconds_for_goal(curves["pycaputo"])
    if np.isnan(rival):
        theirs = [f"stops at {curves['pycaputo'][:, 0].min():.0e}", "", ""]
    else:
        theirs = [f"{rival:.2f}", *(f"{rival / seconds:.0f}" for seconds in ours)]
    return [cells + 1, alpha, *(f"{seconds:.3f}" for seconds in ours), *theirs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", help="draw error against time to this file")
    arguments = parser.parse_args()
    threadpool_limits(1)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    rows = []
    for alpha, axes in zip(ORDERS, figure.subplots(1, 3, sharex=True, sharey=True), strict=True):
        graded, curves = measure(alpha, CELLS)
        for name, curve in curves.items():
            axes.loglog(curve[:, 1], curve[:, 0], "o-", markersize=4, label=name)
        axes.set(title=rf"$\alpha = {alpha}$", xlabel="CPU seconds")
        axes.grid(alpha=0.25)
        rows.append(row(alpha, CELLS, curves))
        met = curves["pycaputo"][:, 0] <= GOAL
        if met.any():
            around = graded[max(met.argmax() - 1, 0) : met.argmax() + 1]
            rows.append(row(alpha, MORE_CELLS, measure(alpha, MORE_CELLS, around)[1]))
    figure.axes[0].set_ylabel("largest relative error")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    header = ["Unknowns", "alpha", "Full model", "Reduced model", "pycaputo"]
    table([*header, "pycaputo / full", "pycaputo / reduced"], sorted(rows))
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=120)
