"""Speed and memory, as ratios between whole processes of one run. See docs/performance.md.

    python benchmarks/run.py [--only PART] [--large] [--plot FILE]

It prints one table, and exits with 1 if a target is missed.
"""

import argparse
import compileall
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from operator import ge, le
from pathlib import Path

import numpy as np
from everyday import rows
from measure import HERE, job, table, timed

NONLINEAR = {"end": 5, "steps": 1024, "nonlinear": True}
NOISE = {"plain": 1e-3, "layered": 2e-3, "plume": 2e-3}
PATIENCE = 10  # seconds within which a process is run again, up to three times in all
SWEEPS = 5  # of the paper's iteration, on a linear problem


class Bench:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.rows = []
        self.missed = False
        self._done = {}

    def once(self, name, ranks=1, **arguments):
        key = name, ranks, *sorted(arguments.items())
        if key not in self._done:
            print(f"running {name} {arguments}", file=sys.stderr)
            measured = name in (
                "invert",
                "heating",
                "solve",
                "steady",
                "steady_plume",
            ) and arguments["cells"] not in (4, 16)
            patience = PATIENCE if measured else 0
            self._done[key] = job(name, ranks, patience=patience, **arguments)
        return self._done[key]

    def data(self, **arguments):
        file = self.folder / ("_".join(map(str, arguments.values())) + ".npy")
        self.once("make_data", file=file, **arguments)
        return file

    def marching(self, dimension, cells, ranks=1):
        file = self.data(dimension=dimension, end=0.5, steps=4096 if dimension == 2 else 1024)
        return self.once(
            "invert", ranks, file=file, dimension=dimension, cells=cells, method="marching"
        )

    def fit(self, sample, dimension, cells):
        case = {"sample": sample, "dimension": dimension}
        file = self.data(end=0.5, steps=1024, noise=NOISE[sample], **case)
        return self.once("invert", file=file, cells=cells, method="fit", **case)

    def steady(self, dimension, cells):
        return self.once("steady", dimension=dimension, cells=cells)

    def quickest(self, dimension, cells):
        """In 2D multigrid may beat the factor of *steady*; in 3D *steady* is multigrid."""
        rivals = [self.steady(dimension, cells)]
        if dimension == 2:
            rivals.append(self.once("steady", dimension=2, cells=cells, multigrid=True))
        return min(rivals, key=lambda rival: rival["seconds"])

    def unstructured(self, size):
        file = str(self.folder / f"square_{size}.msh")
        self.once("make_mesh", file=file, size=size)
        return file

    def add(self, work, figure, ratio, target, error=""):
        """`target` is like "<= 2", or empty for a row that only informs."""
        met = ""
        if target:
            met = "yes" if (ge if target[0] == ">" else le)(ratio, float(target[2:])) else "NO"
        self.missed |= met == "NO"
        error = f"{error:.1e}" if error != "" else ""
        self.rows.append(
            [work, figure, f"{ratio:.2f}" if ratio < 100 else f"{ratio:,.0f}", target, met, error]
        )
        print(*self.rows[-1], sep=" | ", file=sys.stderr)  # a run that is cut short keeps its rows

    def compare(self, work, ours, rival, name, seconds, memory=None):
        self.add(work, f"time / {name}", ours["seconds"] / rival["seconds"], seconds, ours["error"])
        if memory is not None:
            self.add("", f"memory / {name}", ours["memory"] / rival["memory"], memory)

    def warm_up(self):
        """Compile every form."""
        for dimension in (2, 3):
            self.steady(dimension, 4)
            self.marching(dimension, 4)
            self.fit("layered", dimension, 4)
        self.fit("plain", 2, 4)
        self.once("solve", cells=4, **NONLINEAR)

    def linear(self, dimension, cells, seconds, memory=None, textbook=None):
        ours = self.marching(dimension, cells)
        work = f"`marching`, *plain*, {dimension}D, {ours['dofs']:,} unknowns"
        self.compare(work, ours, self.steady(dimension, cells), "*steady*", seconds, memory)
        if textbook is not None:
            sweep = self.once(
                "textbook", cells=cells, end=0.5, steps=4096, timed=4, nonlinear=False
            )
            self.add(
                "",
                "*textbook* (extrapolated) / time",
                SWEEPS * sweep["sweep"] / ours["seconds"],
                textbook,
            )

    def fitted(self, sample, dimension, cells, seconds="", memory="", to_quickest=""):
        ours = self.fit(sample, dimension, cells)
        kind = " from a file" * isinstance(cells, str)
        work = f"`fit`, *{sample}*, {dimension}D{kind}, {ours['dofs']:,} unknowns"
        self.compare(work, ours, self.steady(dimension, cells), "*steady*", seconds, memory)
        quickest = self.quickest(dimension, cells)["seconds"]
        self.add("", "time / the quickest steady solve", ours["seconds"] / quickest, to_quickest)

    def curve_in_a_load(self):
        """The same shape, as the strength of a source and as the potential."""
        file = self.folder / "heating.npy"
        self.once("make_heating", file=file, noise=NOISE["layered"])
        self.once("heating", file=file, cells=4)
        self.fit("layered", 2, 4)
        for cells in (32, 512):
            ours = self.once("heating", file=file, cells=cells)
            rival = self.fit("layered", 2, cells)
            work = f"A curve in the source of *layered*, 2D, {ours['dofs']:,} unknowns"
            self.compare(work, ours, rival, "the potential's", "<= 1.25", "<= 1.1")

    def plume(self):
        self.once("steady_plume", cells=4)
        self.fit("plume", 2, 16)
        ours = self.fit("plume", 2, 512)
        rival = self.once("steady_plume", cells=512)
        work = f"`fit`, *plume*, 2D, {ours['dofs']:,} unknowns"
        self.compare(work, ours, rival, "its steady solve", "<= 4", "<= 2")

    def nonlinear(self):
        rival = self.once("textbook", cells=256, timed=40, **NONLINEAR)
        ours = self.once("solve", cells=256, **NONLINEAR)
        gap = abs(ours["readings"][40] - rival["reading"])
        work = "nonlinear, 2D, 66,049 unknowns"
        self.add(
            f"Forward, {work}",
            "*textbook* sweep (extrapolated) / time",
            rival["sweep"] / ours["seconds"],
            ">= 4",
            gap,
        )
        case = {"file": self.data(dimension=2, **NONLINEAR), "dimension": 2, "nonlinear": True}
        sweeps = self.once("invert", cells=16, method="fixed-point", **case)["sweeps"]
        ours = self.once("invert", cells=256, method="marching", **case)
        figure = f"{sweeps} *textbook* sweeps (extrapolated) / time"
        self.add(
            f"Inverse, {work}",
            figure,
            sweeps * rival["sweep"] / ours["seconds"],
            ">= 40",
            ours["error"],
        )

    def steps(self):
        case = {"cells": 128, "end": 0.5, "nonlinear": False}
        short, long = (self.once("solve", steps=n, model="full", **case) for n in (500, 5000))
        check = self.once("solve", steps=5000, model="reduced", history="direct", **case)
        long["error"] = abs(np.subtract(long["readings"], check["readings"])).max()
        self.compare(
            "Full model, 16,641 unknowns, 5000 steps", long, short, "500 steps", "<= 11", "<= 1.2"
        )

    def forms(self, cells=512, steps=200, long_cells=128, long_steps=10_000):
        """`Stepper` on *plain*, against our full model and against a loop written by hand."""
        case = {"steps": steps, "end": 0.5, "nonlinear": False, "model": "full"}
        self.once("solve", cells=4, **case)
        self.once("form_by_hand", cells=4, steps=2, timed=2)
        for options in ({}, {"varying": True}, {"gradient": True}):
            self.once("form_steps", cells=4, steps=2, **options)
        work = f"`Stepper`, {(cells + 1) ** 2:,} unknowns, {steps} steps"
        size = {"cells": cells, "steps": steps}
        constant = self.once("form_steps", **size)
        varying = self.once("form_steps", varying=True, **size)
        for name, ours, potential, target in (
            (work, constant, {"potential": 2}, "<= 1.5"),
            ("The same with a potential of t", varying, {}, ""),
        ):
            rival = self.once("solve", cells=cells, **case, **potential)
            ours["error"] = abs(ours["readings"][-1] - rival["readings"][-1])
            self.compare(name, ours, rival, "the full model's", target, "")
        both = self.once("form_steps", gradient=True, **size)
        ratio = both["gradient"] / both["forward"]
        self.add("Its gradient by a field", "CPU time / a forward run's", ratio, "<= 3")
        ratio = (
            self.once("form_steps", cells=cells, steps=10 * steps)["memory"] / constant["memory"]
        )
        self.add("Ten times the steps", "memory / that of the first row", ratio, "<= 1.1")

        size = {"cells": long_cells, "steps": long_steps}
        ours = self.once("form_steps", **size)
        rival = self.once("form_by_hand", timed=long_steps // 5, **size)
        self.add(
            f"`Stepper`, {(long_cells + 1) ** 2:,} unknowns, {long_steps:,} steps",
            "a direct sum by hand (extrapolated) / time",
            rival["whole"] / ours["seconds"],
            ">= 5",
            abs(ours["readings"][long_steps // 5 - 1] - rival["reading"]),
        )

    def unknowns(self, dimension, small, large):
        few, many = (self.marching(dimension, cells) for cells in (small, large))
        work = f"`marching`, {dimension}D, {many['dofs']:,} unknowns"
        self.compare(work, many, few, f"{few['dofs']:,} unknowns", "<= 15", "<= 11")

    def ranks(self):
        self.marching(3, 4)  # it compiles the forms
        one, two = (self.marching(3, 63, ranks) for ranks in (1, 2))
        work = f"`marching`, 3D, {one['dofs']:,} unknowns"
        self.add(
            work, "time on 1 rank / on 2", one["seconds"] / two["seconds"], ">= 1.6", two["error"]
        )

    def start_up(self):
        tfd = [sys.executable, "-m", "tfd_fenicsx"]
        imports = timed([sys.executable, "-X", "importtime", *tfd[1:], "--help"])[1].stderr
        self.add("`tfd --help`", "DOLFINx modules imported", imports.count(" dolfinx"), "<= 0")
        case = HERE.parent / "tfd_fenicsx" / "cli" / "examples" / "paper" / "case.toml"
        invert = [*tfd, "invert", case, "--set", "output.plots=false", "--out", self.folder / "out"]
        bare = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx"]
        ours, rival = np.min(
            [[timed(command)[0] for command in (invert, bare)] for _ in range(7)], axis=0
        )
        error = float(timed(invert)[1].stdout.split("potential: ")[1].split()[0]) * np.sqrt(0.5)
        self.add(
            "The paper's 1D inversion, no plot",
            "time / `import dolfinx`",
            ours / rival,
            "<= 2.7",
            error,
        )

    def plot(self, file, sizes):
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator, NullFormatter

        figure = Figure(figsize=(9, 3.6), layout="constrained")
        panels = figure.subplots(1, 2)
        for colour, dimension in (("C0", 2), ("C1", 3)):
            for run, style, name in (
                (partial(self.fit, "layered"), "o-", "whole fit"),
                (self.quickest, "s--", "quickest steady solve"),
            ):
                for axes, key, unit in zip(panels, ("seconds", "memory"), (1, 2**30), strict=True):
                    axes.loglog(
                        (np.array(sizes[dimension]) + 1) ** dimension,
                        [run(dimension, cells)[key] / unit for cells in sizes[dimension]],
                        style,
                        color=colour,
                        markersize=4,
                        label=f"{dimension}D, {name}",
                    )
        for axes, label in zip(panels, ("seconds", "peak memory (GiB)"), strict=True):
            axes.set(xlabel="unknowns", ylabel=label)
            axes.grid(alpha=0.25)
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=4,
            frameon=False,
        )
        figure.savefig(file, dpi=120)


def meshes(bench, large):
    """The fit on large meshes."""
    bench.warm_up()
    bench.fitted("plain", 2, 512)
    bench.fitted("layered", 2, 512)
    bench.fitted("layered", 2, bench.unstructured(0.0025))
    bench.fitted("layered", 3, 64, "<= 3.5")
    if large:
        bench.fitted("plain", 2, 1000, "<= 1.3")
        bench.fitted("layered", 2, 1000, "<= 2.5", "<= 1.6", "<= 3.6")
        bench.fitted("layered", 3, 99, "<= 3.5")


def marching(bench, large):
    """The paper's methods, and how their cost grows."""
    bench.warm_up()
    bench.linear(2, 512, "<= 2.5", "", "")
    bench.linear(3, 63, "")
    if large:
        bench.linear(2, 1000, "<= 2", "<= 1.5", ">= 1000")
        bench.linear(3, 99, "<= 3", "")
    bench.nonlinear()
    bench.steps()
    bench.unknowns(2, *((315, 1000) if large else (161, 512)))
    bench.unknowns(3, *((45, 99) if large else (28, 63)))
    bench.start_up()


def main():
    parts = {
        "ttim": rows.against_ttim,
        "commands": rows.whole_commands,
        "nonlinear": rows.small_nonlinear,
        "long": rows.long_records,
        "parameters": rows.many_parameters,
        "measurements": rows.many_measurements,
        "rows": rows.many_rows,
        "curves": Bench.curve_in_a_load,
        "plume": Bench.plume,
        "forms": Bench.forms,
        "meshes": lambda bench: meshes(bench, arguments.large),
        "marching": lambda bench: marching(bench, arguments.large),
        "ranks": Bench.ranks,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these parts")
    parser.add_argument("--large", action="store_true", help="add the million-unknown rows")
    parser.add_argument("--plot", help="draw cost against size to this file")
    arguments = parser.parse_args()
    # As an install would.
    compileall.compile_dir(Path(find_spec("tfd_fenicsx").origin).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder)
        rows.hide_numba(bench.folder)
        for name in arguments.only:
            parts[name](bench)
        table(["Work", "Figure", "Ratio", "Target", "Met", "Error"], bench.rows)
        if arguments.plot:
            sizes = {2: [104, 512, 1000], 3: [24, 64, 99]}
            bench.plot(arguments.plot, {d: n[: 2 + arguments.large] for d, n in sizes.items()})
    return bench.missed


if __name__ == "__main__":
    sys.exit(main())
