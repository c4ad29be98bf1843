"""Show saved fields in a window, or write them as a picture or an animation."""

import base64
import io
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Protocol

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from PIL import Image, ImageColor

from ..errors import InputError
from ..runtime.backend import in_notebook
from .style import sensor_colours, spread
from .view_curves import Curves
from .view_data import Series, gather_function, gather_series, read_series
from .view_gl import find_backend, using
from .view_scene import Scene

if TYPE_CHECKING:
    from dolfinx.fem import Function

_WINDOW = [1200, 900]
_INLINE_WIDTH = 720
_MOST_SENSOR_COLOURS = 32  # that are kept exact among the 256 colours of a GIF


class Viewable(Protocol):
    """A result of `solve`, `synthesize`, `invert` or `load`."""

    @property
    def snapshots(self) -> Any: ...


def read_fields(folder: str | Path) -> tuple[np.ndarray, list[pv.UnstructuredGrid]]:
    """The saved times, and for each a grid of the whole domain with the point array `u`."""
    series = read_series(folder)
    grids = [series.grid.copy(deep=False) for _ in series.times]
    for grid, values in zip(grids, series.values.T, strict=True):
        grid.point_data["u"] = values
    return series.times, grids


def view(
    source: "str | os.PathLike[str] | Viewable | Function",
    *,
    screenshot: str | Path | None = None,
    time: float | None = None,
    animate: bool = False,
    window: bool | None = None,
) -> None:
    """Show saved fields in a window, in a notebook, or in a file. Collective.

    Args:
        source: a result folder, a result with snapshots, or a scalar DOLFINx `Function`.
        screenshot: a `.png` picture or a `.gif` animation to write instead of showing anything.
        time: picks the nearest saved time; the default is the last. It is a `Function`'s title.
        animate: in a notebook, show all times as an animation. A window has a slider for that.
        window: whether to open a window. By default it does, except in a notebook.
    """
    file = None if screenshot is None else Path(screenshot)
    if file is not None and file.suffix.lower() not in (".png", ".gif"):
        raise InputError(f"The screenshot {file} must end in .png, or in .gif for an animation.")
    if file is not None and animate and file.suffix.lower() != ".gif":
        raise InputError(f"An animation must end in .gif, and the screenshot {file} does not.")
    animate = animate if file is None else file.suffix.lower() == ".gif"
    if animate and time is not None:
        raise InputError("An animation shows every time. Leave out the time, or take one picture.")
    window = not in_notebook() if window is None else window
    if file is None and not window and not in_notebook():
        raise InputError("Outside a notebook, view needs a window or a screenshot.")

    def draw(series: Series) -> None:
        index = _nearest(series.times, time)
        if file is not None:
            with _replacing(file) as draft, draft.open("wb") as stream:
                _write(series, None if animate else index, stream)
        elif window:
            _interact(series, index)
        else:
            _show_inline(series, None if animate else index)

    if isinstance(source, str | os.PathLike):
        _on_root(None, lambda: draw(read_series(Path(source))))
    elif hasattr(source, "function_space"):
        field = gather_function(source, time)
        _on_root(source.function_space.mesh.comm, lambda: None if field is None else draw(field))
    elif not hasattr(source, "snapshots"):
        raise InputError(
            f"view takes a Function, a result or its folder, not {type(source).__name__}."
        )
    elif not source.snapshots:
        raise InputError("This result holds no fields. Compute it with snapshots=10, for example.")
    else:
        series = gather_series(source)
        _on_root(source.snapshots.space.mesh.comm, lambda: None if series is None else draw(series))


def _on_root(comm: Any, work: Callable[[], object]) -> None:
    try:
        from mpi4py import MPI

        from ..runtime.parallel import on_root
    except (ImportError, RuntimeError):
        # A desktop that only views results need not have MPI.
        work()
    else:
        on_root(MPI.COMM_WORLD if comm is None else comm, work)


def _nearest(times: np.ndarray, time: float | None) -> int:
    if time is None:
        return len(times) - 1
    slack = 1e-3 * (np.ptp(times) or abs(times[0]))
    if not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(
            f"No field was saved near t = {time:g}. Choose a time from {times[0]:g} to "
            f"{times[-1]:g}."
        )
    return int(np.abs(times - time).argmin())


def _write(series: Series, index: int | None, stream: BinaryIO) -> None:
    """One time as a PNG on its own scale, or, without an `index`, all as a GIF on one scale."""
    with ExitStack() as stack:
        scene: Curves | Scene
        if series.dimension == 1:
            scene = Curves(series, alone=index)
        else:
            if index is not None:
                series = series.only(index)
                index = 0
            scene = Scene(series, stack.enter_context(_plotter(window=False)))
        if index is None:
            _animate(scene.picture, series, stream)
        else:
            Image.fromarray(scene.picture(index)).save(stream, "PNG")


def _show_inline(series: Series, index: int | None) -> None:
    from IPython.display import display

    stream = io.BytesIO()
    _write(series, index, stream)
    data = base64.b64encode(stream.getvalue()).decode()
    if index is None:  # not every front end shows image/gif, but all show HTML
        image = f'<img src="data:image/gif;base64,{data}" width="{_INLINE_WIDTH}" alt="u in time">'
        display({"text/html": image, "text/plain": "<animation of u>"}, raw=True)
    else:
        content = {"image/png": data, "text/plain": f"<u at {series.title(index)}>"}
        display(content, metadata={"image/png": {"width": _INLINE_WIDTH}}, raw=True)


@contextmanager
def _plotter(*, window: bool) -> Iterator[pv.Plotter]:
    with using(find_backend(window=window)):
        plotter = pv.Plotter(off_screen=not window, notebook=False, window_size=_WINDOW)
        try:
            yield plotter
        finally:
            plotter.close()


@contextmanager
def _replacing(file: Path) -> Iterator[Path]:
    """A draft that becomes `file` only once it is whole."""
    draft = file.with_name(f".tfd-picture-{secrets.token_hex(4)}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        try:
            yield draft
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write the screenshot {file}: {error.strerror or error}. Choose another place."
        ) from error


def _palette(sample: np.ndarray, sensors: int) -> Image.Image:
    """A palette for all frames: the colours of the colour bar, of the sensors and of `sample`."""
    colours = sensor_colours(sensors)
    fixed = [
        *colormaps["viridis"](np.linspace(0, 1, 96), bytes=True)[:, :3].ravel(),
        *np.linspace(0, 255, 12).repeat(3),
        *(c for i in spread(sensors, _MOST_SENSOR_COLOURS) for c in ImageColor.getrgb(colours[i])),
    ]
    # Pillow matches colours coarsely, and would take a near white for the background.
    seen = np.unique(sample[sample.min(axis=2) < 230], axis=0)
    palette = Image.fromarray(seen[None]).quantize(256 - len(fixed) // 3)
    # Older Pillows pad their palette to 256 colours.
    palette.putpalette([*map(int, fixed), *(palette.getpalette() or [])][: 3 * 256])
    return palette


def _animate(picture: Callable[[int], np.ndarray], series: Series, file: BinaryIO) -> None:
    count = len(series.times)
    sample = np.vstack([picture(index)[::3, ::3] for index in {0, count // 2, count - 1}])
    palette = _palette(sample, len(series.sensors))
    frames = (
        Image.fromarray(picture(index)).quantize(palette=palette, dither=Image.Dither.NONE)
        for index in range(count)
    )
    pause = int(np.clip(4000 / count, 40, 400))
    durations = [pause] * (count - 1) + [1200]
    next(frames).save(file, "GIF", save_all=True, append_images=frames, duration=durations, loop=0)


def _interact(series: Series, index: int) -> None:
    with _plotter(window=True) as plotter:
        scene: Curves | Scene
        if series.dimension == 1:
            scene = Curves(series)
            plotter.set_background("white")
            chart = pv.ChartMPL(scene.figure, size=(1, 0.88), loc=(0, 0.11))
            chart.border_color = "white"
            plotter.add_chart(chart)
        else:
            scene = Scene(series, plotter)
        scene.show(index)
        if len(series.times) > 1:
            _add_slider(plotter, scene.show, len(series.times), index)
        plotter.show(title="tfd view")


def _add_slider(plotter: pv.Plotter, show: Callable[[int], None], count: int, index: int) -> None:
    """A slider over the saved times, which the left and right arrow keys move too."""

    def move(value: float) -> None:
        show(round(value))
        plotter.render()

    slider = plotter.add_slider_widget(
        move,
        (0, count - 1),
        value=index,
        pointa=(0.25, 0.04),
        pointb=(0.75, 0.04),
        color="black",
        style="modern",
        interaction_event="always",
    ).GetRepresentation()
    slider.ShowSliderLabelOff()

    def step(by: int) -> None:
        slider.SetValue(round(slider.GetValue()) + by)
        move(slider.GetValue())

    plotter.add_key_event("Left", lambda: step(-1))
    plotter.add_key_event("Right", lambda: step(1))
