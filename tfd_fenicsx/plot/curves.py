"""Matplotlib pictures of results. No text in them comes from the user."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..grid import sample_potential
from ..parallel import together
from ..result import Result

if TYPE_CHECKING:
    from ..inverse.recovery import Recovery

_MOST_POINTS = 4000
_MOST_LABELS = 8


def _render(
    result: Result, path: str | Path | None, height: float, draw: Callable[[Figure], None]
) -> Figure | None:
    comm = result.snapshots.space.mesh.comm
    figure = None
    style: dict[str, Any] = {"figsize": (7, height), "layout": "constrained"}
    with together(comm):
        if comm.rank == 0 and path is not None:
            draw(figure := Figure(**style))
            figure.savefig(path, dpi=150)
        elif comm.rank == 0:
            import matplotlib.pyplot as plt

            draw(figure := plt.figure(**style))
            if figure.canvas.required_interactive_framework:
                plt.show()
    return figure


def _finish(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(alpha=0.25)
    axes.margins(x=0.01)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    if 0 < (count := len(axes.get_legend_handles_labels()[0])) <= _MOST_LABELS:
        # Above the axes, where it cannot hide a curve.
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(count, 4),
            frameon=False,
            borderaxespad=0.1,
        )


def plot_solution(solution: Result, path: str | Path | None) -> Figure | None:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for i, column in enumerate(solution.readings.T, 1):
            axes.plot(solution.times, column, label=f"sensor {i}")
        axes.set_xlabel("time $t$")
        _finish(axes, "$u$")

    return _render(solution, path, 4, draw)


def plot_recovery(result: "Recovery", path: str | Path | None, truth: Any) -> Figure | None:
    def draw(figure: Figure) -> None:
        top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 2, 1.2])
        shown = slice(None, None, -(-len(result.times) // _MOST_POINTS))
        times = result.times[shown]
        top.plot(times, result.potential[shown], label=f"recovered ({result.method})", zorder=3)
        if result.lower is not None and result.upper is not None:
            band = result.lower[shown], result.upper[shown]
            top.fill_between(times, *band, alpha=0.3, linewidth=0, label="95% band")
        if truth is not None:
            later = result.times > 0
            values = sample_potential(truth, result.times[later])[shown]
            top.plot(result.times[later][shown], values, "k--", linewidth=1, label="true", zorder=4)
        single = len(result.sensors) == 1
        for i, (data, model) in enumerate(
            zip(result.data[shown].T, result.readings[shown].T, strict=True)
        ):
            dots: dict[str, Any] = {"color": f"C{i + 1}", "markersize": 3.5, "markeredgewidth": 0}
            middle.plot(times, data, "o", label="data" if single else f"sensor {i + 1}", **dots)
            middle.plot(times, model, "k", linewidth=0.8, label=None if i else "model", zorder=3)
            bottom.plot(times, data - model, "o", **(dots | {"markersize": 2.5}))
        bottom.axhline(0, color="k", linewidth=0.8)
        bottom.set_xlabel("time $t$")
        _finish(top, r"potential $\rho$")
        _finish(middle, "$u$ at the sensor" if single else "$u$ at the sensors")
        _finish(bottom, "data \N{MINUS SIGN} model")
        figure.align_ylabels()

    return _render(result, path, 7, draw)
