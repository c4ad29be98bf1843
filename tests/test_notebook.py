"""The tutorial, and what a cell shows, in a real Jupyter kernel."""

import base64
import io
import json
import tempfile

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from PIL import Image

from support import ROOT, environment, lack_of_opengl

CELLS = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text())["cells"]
SOLUTION = """
import matplotlib.pyplot as plt, tfd_fenicsx as tfd
rod = tfd.Problem(tfd.box_mesh([[0], [1]], 8), alpha=0.5, initial="1 + x")
solution = tfd.solve(rod, 1, end=1, steps=8, sensors=[[0.5]], snapshots=3)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a cell, and return what it shows as pairs of a message's type and its content."""

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
        pairs = [(message["msg_type"], message["content"]) for message in messages]
        return [pair for pair in pairs if pair[0] not in ("status", "execute_input")]

    variables = {key: value for key, value in environment().items() if key != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as short:  # a socket's path has at most 103 letters
        manager = KernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),  # this very Python
            transport="ipc",
            ip=f"{short}/kernel",
            connection_file=f"{short}/kernel.json",
        )
        variables["IPYTHONDIR"] = short
        manager.start_kernel(cwd=tmp_path_factory.mktemp("kernel"), env=variables)
        client = manager.client()
        try:
            client.start_channels()
            client.wait_for_ready(timeout=120)
            yield run
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)


def shown(outputs, kind):
    return [content["data"][kind] for _, content in outputs if kind in content.get("data", ())]


def test_the_tutorial_is_stored_without_outputs():
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in CELLS)


def test_the_tutorial_runs_without_a_warning_and_draws_each_picture_once(run):
    pictures, pages = [], ""
    for code in ("".join(cell["source"]) for cell in CELLS if cell["cell_type"] == "code"):
        if "tfd.view(" in code and lack_of_opengl():
            continue
        outputs = run(code)
        assert [content for kind, content in outputs if kind == "stream"] == []
        pictures += shown(outputs, "image/png")
        assert len(shown(outputs, "image/png")) == (".plot(" in code or "tfd.view(" in code), code
        pages += "".join(shown(outputs, "text/html"))
    assert len(pictures) >= 2
    for words in ("<td>D</td>", "<td>k</td>", "may well be constant", "The potential varies"):
        assert words in pages


@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("solution.plot()", 1),
        ("solution.plot();", 1),
        ("figure = solution.plot()\nfigure.suptitle('mine')", 1),
        ("for _ in range(2): solution.plot()", 2),
        ("solution.plot(ax=plt.subplots()[1])", 1),
        ("tfd.view(solution)", 1),
        ("tfd.view(solution, screenshot='u.png')", 0),
    ],
)
def test_a_picture_shows_once(run, code, count):
    run(SOLUTION)
    assert len(shown(run(code), "image/png")) == count
    assert run("pass") == []


def test_an_animation_shows_inline(run):
    (page,) = shown(run(SOLUTION + "tfd.view(solution, animate=True)"), "text/html")[-1:]
    data = base64.b64decode(page.partition("base64,")[2].partition('"')[0])
    assert Image.open(io.BytesIO(data)).n_frames == 3


@pytest.mark.parametrize("progress", [True, False])
def test_progress_shows_in_one_place_and_is_erased(run, progress):
    outputs = run(f"""
import time
from mpi4py import MPI
from tfd_fenicsx.runtime.watch import tick, watching
with watching(MPI.COMM_WORLD, {progress}):
    for done in (1, 3):
        time.sleep(0.75 if done == 1 else 0.25)
        tick(MPI.COMM_WORLD, "Solving", done, 4)
""")
    kinds = ["display_data", "update_display_data", "update_display_data"]
    assert [kind for kind, _ in outputs] == kinds * progress
    if progress:
        first, second, last = shown(outputs, "text/html")
        assert "Solving" in first and "25%" in first and "75%" in second and last == ""
