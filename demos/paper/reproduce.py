"""Make the six figures of Cen, Shin and Zhou, and their tables, from synthetic data.

python demos/paper/reproduce.py [--out results/paper]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import experiments as ex
import numpy as np
from example import END, ORDERS, POTENTIALS, SENSOR, l2
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import tfd_fenicsx as tfd

# The paper's too large, best and too small steps, as powers of 2 in their number.
PAPER_STEPS = {0.25: (3, 10, 13), 0.5: (2, 9, 13), 0.75: (5, 8, 10)}
STYLES = ("s-", ".-", "^-")
ERROR = r"$\ell^2$ error"


def panels(rows, columns, **options):
    figure = Figure(figsize=(10.5, 0.5 + 2.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend(figure, axes):
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )


def convergence(experiment, label, symbol, rate, sensors=()):
    """A panel per potential, and a row of them for each of `sensors`, if the rate depends on it."""
    figure, rows = panels(len(sensors) or 1, 3, sharey=True, squeeze=False)
    table = [["sensor", "potential", "alpha", "slope", "coarsest error", "finest error"]]
    for row, sensor in zip(rows, sensors or SENSOR[0], strict=True):
        run = partial(experiment, sensor=sensor) if sensors else experiment
        for axes, name in zip(row, POTENTIALS, strict=True):
            curves = [run(name, alpha) for alpha in ORDERS]
            for alpha, (sizes, errors), style in zip(ORDERS, curves, STYLES, strict=True):
                axes.loglog(sizes, errors, style, markersize=6, label=rf"$\alpha = {alpha}$")
                ends = (f"{error:.2e}" for error in errors[[0, -1]])
                table.append([sensor, name, alpha, f"{ex.slope(sizes, errors):.2f}", *ends])
            sizes, errors = curves[1]
            guide = 0.6 * errors[0] * (sizes / sizes[0]) ** rate
            axes.loglog(sizes, guide, "k--", linewidth=1, label=f"$O({symbol}^{{{rate}}})$")
            title = f"{name}, $x_0 = {sensor:g}$" if sensors else name
            axes.set(title=title, xlabel=f"{label} ${symbol}$")
            axes.xaxis.set_minor_formatter(NullFormatter())
        row[0].set_ylabel(ERROR)
    legend(figure, rows[0, 0])
    return figure, table


def draw_truth(axes, name):
    times = np.linspace(0, END, 2001)
    axes.plot(times, POTENTIALS[name](times), "k--", linewidth=1, label="true", zorder=3)


def reconstructions():
    figure, row = panels(1, 3, sharey=True)
    table = [["potential", "noise", "error", "iterations to settle", "iterations to 1e-6"]]
    for axes, name in zip(row, POTENTIALS, strict=True):
        for noise, colour in ((1e-3, "C1"), (0, "C0")):
            result = ex.reconstruction(name, 0.5, 256, noise=noise)
            label = f"{noise:.1%} noise" if noise else "exact data"
            axes.plot(result.times, result.potential, colour, linewidth=1.2, label=label)
            truth = POTENTIALS[name](result.times)
            errors = np.array([l2(result.times, rho - truth) for rho in result.iterates])
            settled = np.flatnonzero(abs(errors / errors[-1] - 1) > 0.01)[-1] + 1
            table.append(
                [name, f"{noise:.1%}", f"{errors[-1]:.4f}", settled, ex.iterations_to(result, 1e-6)]
            )
        draw_truth(axes, name)
        axes.set(title=name, xlabel="$t$")
    row[0].set_ylabel(r"$\rho$")
    legend(figure, row[0])
    return figure, table


def nonlinear():
    figure, grid = panels(2, 2, sharex=True, sharey="row")
    table = [["alpha", "noise", "error", "iterations to 1e-6", "weighted iterations to 1e-6"]]
    for column, noise in zip(grid.T, (0, 1e-2), strict=True):
        for index, alpha in enumerate(ORDERS):
            result, distances = ex.nonlinear_decay(alpha, noise)
            for axes, norm in zip(column, ("plain", "weighted"), strict=True):
                axes.semilogy(distances[norm, "truth"], f"C{index}", label=rf"$\alpha = {alpha}$")
                to_limit = distances[norm, "limit"][:-1]
                axes.semilogy(np.where(to_limit > 1e-9, to_limit, np.nan), f"C{index}:")
            weighted = int(np.argmax(result.weighted_updates <= 1e-6)) + 1
            error = f"{distances['plain', 'truth'][-1]:.3f}"
            table.append([alpha, f"{noise:.0%}", error, ex.iterations_to(result, 1e-6), weighted])
        column[0].set_title(f"{noise:.0%} noise" if noise else "exact data")
        column[1].set_xlabel("iteration $k$")
    grid[0, 0].plot([], "k-", label="from the truth")
    grid[0, 0].plot([], "k:", label="from the limit")
    grid[0, 0].set_ylabel(r"$\ell^2$ distance")
    grid[1, 0].set_ylabel(rf"$\ell^2_\omega$ distance, $\omega = {ex.OMEGA}$")
    legend(figure, grid[0, 0])
    return figure, table


def step_size():
    figure, grid = panels(4, 3, sharey="row")
    table = [["alpha", "paper's best N", "error there", "our best N", "error there"]]
    powers = np.arange(2, 14)
    for column, alpha in zip(grid.T, ORDERS, strict=True):
        sizes, errors = ex.time_convergence("smooth", alpha, (2**powers).tolist(), noise=1e-3)
        column[0].loglog(sizes, errors, "o-", markersize=4)
        column[0].set(title=rf"$\alpha = {alpha}$", xlabel=r"step $\tau$")
        for axes, power in zip(column[1:], PAPER_STEPS[alpha], strict=True):
            result = ex.reconstruction("smooth", alpha, 2**power, noise=1e-3)
            style = "o-" if power <= 5 else "-"
            axes.plot(
                result.times,
                result.potential,
                style,
                markersize=3,
                linewidth=0.8,
                label="recovered",
            )
            draw_truth(axes, "smooth")
            axes.set(title=f"$N = 2^{{{power}}}$", xlabel="$t$")
        theirs = PAPER_STEPS[alpha][1]
        ours = powers[errors.argmin()]
        table.append(
            [alpha, 2**theirs, f"{errors[theirs - 2]:.4f}", 2**ours, f"{errors.min():.4f}"]
        )
    for axes, label in zip(grid[:, 0], [ERROR, *[r"$\rho$"] * 3], strict=True):
        axes.set_ylabel(label)
    legend(figure, grid[1, 0])
    return figure, table


FIGURES = {
    "1_space": lambda: convergence(ex.space_convergence, "mesh size", "h", 2),
    "2_time": lambda: convergence(ex.time_convergence, "step", r"\tau", 0.5, sensors=(0.0, 0.25)),
    "3_noise": lambda: convergence(ex.noise_convergence, "relative noise", r"\delta", 0.5),
    "4_reconstructions": reconstructions,
    "5_nonlinear": nonlinear,
    "6_step_size": step_size,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--only", choices=FIGURES, help="make just this figure")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfd.TfdWarning)  # some steps are too small on purpose
    for name in [arguments.only] if arguments.only else FIGURES:
        figure, table = FIGURES[name]()
        if MPI.COMM_WORLD.rank == 0:
            arguments.out.mkdir(parents=True, exist_ok=True)
            figure.savefig(arguments.out / f"{name}.png", dpi=110)
            lines = [",".join(map(str, row)) for row in table]
            (arguments.out / f"{name}.csv").write_text("\n".join(lines) + "\n")
            print(f"\n{arguments.out / name}.png", *lines, sep="\n", flush=True)
