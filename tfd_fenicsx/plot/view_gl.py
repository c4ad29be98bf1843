"""Find a way to render. VTK crashes where there is none, so each is tried in a subprocess."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError

_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_X = "vtkXOpenGLRenderWindow"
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


def _probe(environment: dict[str, str]) -> str | None:
    """The class of VTK's window, if it draws a pixel right."""
    try:
        run = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    words = run.stdout.decode(errors="replace").split()[-2:]
    return words[1] if run.returncode == 0 and words[:1] == ["255"] else None


def find_backend(*, window: bool) -> str:
    """The VTK window class that works here, on the screen or off it."""
    display = os.environ.get("DISPLAY")
    instead = "Write a picture instead with --screenshot FILE.png (in Python, screenshot=...)"
    needs_x = window and sys.platform == "linux"
    if needs_x and not display:
        raise InputError(
            f"There is no display to open a window on (DISPLAY is not set). {instead}, "
            "log in with ssh -X, or copy the result folder to a desktop machine."
        )
    # Left to itself, VTK tries X, EGL and OSMesa in turn, and reports each failure.
    environment = {**os.environ, **({_VARIABLE: _X} if needs_x else {})}
    backend = _probe(environment)
    if needs_x and backend != _X:
        raise InputError(
            f"No OpenGL window can be opened on the display {display}. {instead}, "
            "or check the display and its OpenGL driver (on Debian or Ubuntu: libgl1)."
        )
    if backend is None:
        forced = f"unset {_VARIABLE}, " if _VARIABLE in os.environ else ""
        raise InputError(
            f"No picture can be drawn, because OpenGL does not work here. To get one, {forced}"
            "install EGL or OSMesa (on Debian or Ubuntu: libegl1 and libgl1-mesa-dri, or "
            "libosmesa6), or copy the result folder to another machine."
        )
    return backend


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Make VTK go straight to `backend`, and leave the user's own later plots alone."""
    previous = os.environ.get(_VARIABLE)
    os.environ[_VARIABLE] = backend
    try:
        yield
    finally:
        if previous is None:
            del os.environ[_VARIABLE]
        else:
            os.environ[_VARIABLE] = previous
