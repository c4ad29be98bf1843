"""Exit with 0 if this conda environment uses its own OpenGL driver, BLAS, MPI and compiler."""

import shutil
import sys
import sysconfig
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx  # noqa: F401
import gmsh  # noqa: F401
import psutil
import pyvista

plotter = pyvista.Plotter(off_screen=True)
plotter.add_mesh(pyvista.Sphere())
plotter.screenshot()

files = {Path(region.path) for region in psutil.Process().memory_maps()}
compiler = shutil.which(sysconfig.get_config_var("CC").split()[0])
if compiler:
    files.add(Path(compiler))
prefix = Path(sys.prefix).resolve()
for name in ("libEGL_mesa", "libgallium", "libGLU", "libopenblas", "libmpi", "gcc"):
    used = [file for file in files if file.name.startswith(name)]
    if not used or not all(file.resolve().is_relative_to(prefix) for file in used):
        sys.exit(f"{name} should come from {prefix}, but these are in use: {used}")
print("OpenGL, OpenBLAS, MPI and the compiler are the environment's own.")
