"""Show saved fields in a window, or write them as a picture or an animation."""

import base64
import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Protocol

import numpy as np
import pyvista as pv
from PIL import Image, ImageColor

from ..errors import InputError
from ..runtime.backend import in_notebook
from .view_curves import Curves
from .view_data import Series, gather_series, read_series
from .view_scene import Scene

if TYPE_CHECKING:
    from dolfinx.fem import Function

_WINDOW = [1200, 900]
_INLINE_WIDTH = 720
_BACKEND = "VTK_DEFAULT_OPENGL_WINDOW"
_X = "vtkXOpenGLRenderWindow"
# VTK crashes where it has no way to render, so this first draws a pixel in a process of its own.
_PROBE = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
renderer, window = vtkRenderer(), vtkRenderWindow()
renderer.SetBackground(1, 1, 1)
window.SetOffScreenRendering(True)
window.AddRenderer(renderer)
window.Render()
from vtkmodules.vtkCommonCore import vtkUnsignedCharArray
pixel = vtkUnsignedCharArray()
window.GetPixelData(0, 0, 0, 0, 1, pixel, 0)
print(pixel.GetValue(0), window.GetClassName())
"""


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

    def draw(series: Any) -> None:
        index = None if animate else _nearest(series.times, time)
        if file is not None:
            _save(series, index, file)
        elif window:
            _interact(series, _nearest(series.times, time))
        else:
            _show_inline(series, index)

    if isinstance(source, str | os.PathLike):
        _on_root(None, lambda: draw(read_series(Path(source))))
    else:
        comm, series = gather_series(source, time)
        _on_root(comm, lambda: draw(series))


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


def find_backend(*, window: bool) -> str:
    """The class of VTK's window that works here, on the screen or off it."""
    display = os.environ.get("DISPLAY")
    instead = "Write a picture instead with --screenshot FILE.png (in Python, screenshot=...)"
    needs_x = window and sys.platform == "linux"
    if needs_x and not display:
        raise InputError(
            f"There is no display to open a window on (DISPLAY is not set). {instead}, "
            "log in with ssh -X, or copy the result folder to a desktop machine."
        )
    # Left to itself, VTK tries X, EGL and OSMesa in turn, and reports each failure.
    environment = {**os.environ, **({_BACKEND: _X} if needs_x else {})}
    quiet: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with suppress(OSError, subprocess.SubprocessError, ValueError):
        command = [sys.executable, "-P", "-c", _PROBE]
        output = subprocess.check_output(command, env=environment, timeout=60, **quiet)
        red, backend = output.decode(errors="replace").split()[-2:]
        if red == "255" and (backend == _X or not needs_x):
            return backend
    if needs_x:
        raise InputError(
            f"No OpenGL window can be opened on the display {display}. {instead}, "
            "or check the display and its OpenGL driver (on Debian or Ubuntu: libgl1)."
        )
    forced = f"unset {_BACKEND}, " if _BACKEND in os.environ else ""
    raise InputError(
        f"No picture can be drawn, because OpenGL does not work here. To get one, {forced}"
        "install EGL or OSMesa (on Debian or Ubuntu: libegl1 and libgl1-mesa-dri, or "
        "libosmesa6), or copy the result folder to another machine."
    )


@contextmanager
def _plotter(*, window: bool) -> Iterator[pv.Plotter]:
    """A plotter that goes straight to a working back end. The user's later plots are left alone."""
    backend = find_backend(window=window)
    with ExitStack() as stack:
        if _BACKEND in os.environ:
            stack.callback(os.environ.update, {_BACKEND: os.environ[_BACKEND]})
        else:
            stack.callback(os.environ.pop, _BACKEND)
        os.environ[_BACKEND] = backend
        plotter = pv.Plotter(off_screen=not window, notebook=False, window_size=_WINDOW)
        stack.callback(plotter.close)
        plotter.set_background("white")
        yield plotter


def _write(series: Series, index: int | None, stream: BinaryIO) -> None:
    """One time as a PNG on its own scale, or, without an `index`, all as a GIF on one scale."""
    with ExitStack() as stack:
        if series.dimension == 1:
            picture = Curves(series, index).picture
        else:
            picture = Scene(series, stack.enter_context(_plotter(window=False)), index).picture
        if index is None:
            _animate(picture, series, stream)
        else:
            Image.fromarray(picture(index)).save(stream, "PNG")


def _save(series: Series, index: int | None, file: Path) -> None:
    """Write a draft, which replaces `file` only once it is whole."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".tfd-picture-", dir=file.parent) as scratch:
            with Path(scratch, "draft").open("wb") as stream:
                _write(series, index, stream)
            Path(scratch, "draft").replace(file)
    except OSError as error:
        raise InputError(
            f"Cannot write the screenshot {file}: {error.strerror or error}. Choose another place."
        ) from error


def _show_inline(series: Series, index: int | None) -> None:
    from IPython.display import display

    stream = io.BytesIO()
    _write(series, index, stream)
    data = base64.b64encode(stream.getvalue()).decode()
    if index is None:  # not every front end shows image/gif, but all show HTML
        image = f'<img src="data:image/gif;base64,{data}" width="{_INLINE_WIDTH}" alt="u in time">'
        display({"text/html": image, "text/plain": "<animation of u>"}, raw=True)
    else:
        content = {"image/png": data, "text/plain": f"<u at {series.titles[index]}>"}
        display(content, metadata={"image/png": {"width": _INLINE_WIDTH}}, raw=True)


def _animate(picture: Callable[[int], np.ndarray], series: Series, file: BinaryIO) -> None:
    """Write the picture of each time as a GIF. All share a palette, so that no colour flickers."""
    count = len(series.times)
    sample = np.vstack([picture(index)[::3, ::3] for index in {0, count // 2, count - 1}])
    # The sensors have too few pixels to win colours of their own, so theirs are reserved.
    reserved = ["white", *(mark.colour for mark in series.marks if mark.name)]
    exact = [part for colour in reserved for part in ImageColor.getrgb(colour)]
    # Pillow matches colours coarsely, and would take a near white for the background.
    colours = sample[sample.min(axis=2) < 230]
    palette = Image.fromarray(colours[None]).quantize(256 - len(reserved), kmeans=100)
    palette.putpalette([*exact, *(palette.getpalette() or [])][: 3 * 256])
    frames = (
        Image.fromarray(picture(index)).quantize(palette=palette, dither=Image.Dither.NONE)
        for index in range(count)
    )
    pause = int(np.clip(4000 / count, 40, 400))
    durations = [pause] * (count - 1) + [1200]
    next(frames).save(file, "GIF", save_all=True, append_images=frames, duration=durations, loop=0)


def _interact(series: Series, index: int) -> None:
    """Open a window, with a slider over the saved times that the arrow keys move too."""
    with _plotter(window=True) as plotter:
        scene = Curves(series) if series.dimension == 1 else Scene(series, plotter)
        if isinstance(scene, Curves):
            chart = pv.ChartMPL(scene.figure, size=(1, 0.88), loc=(0, 0.11))
            chart.border_color = "white"
            plotter.add_chart(chart)
        scene.show(index)

        def move(value: float) -> None:
            scene.show(round(value))
            plotter.render()

        def step(by: int) -> None:
            slider.SetValue(round(slider.GetValue()) + by)
            move(slider.GetValue())

        last = len(series.times) - 1
        if last:
            look = {"pointa": (0.25, 0.04), "pointb": (0.75, 0.04), "color": "black"}
            slider = plotter.add_slider_widget(
                move, (0, last), value=index, style="modern", interaction_event="always", **look
            ).GetRepresentation()
            slider.ShowSliderLabelOff()
            plotter.add_key_event("Left", lambda: step(-1))
            plotter.add_key_event("Right", lambda: step(1))
        plotter.show(title="tfd view")
