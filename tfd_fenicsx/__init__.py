"""Time-fractional diffusion on FEniCSx, and the recovery of its potential.

Names are loaded on first use, so that `tfd --help` does not wait for DOLFINx.
"""

import contextlib
import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

# With its default provider, conda-forge's MPICH is reported to abort or crawl on macOS.
if sys.platform == "darwin":
    os.environ.setdefault("FI_PROVIDER", "tcp")

# The DOLFINx wheel finds libmpi only once mpi4py has loaded it.
with contextlib.suppress(ImportError, RuntimeError):
    from mpi4py import MPI  # noqa: F401

from .errors import InputError, Interrupted, NumericalError, TfdError, TfdWarning
from .runtime.backend import require_dolfinx

if TYPE_CHECKING:
    from .api.invert import invert
    from .api.results.loading import load
    from .api.results.recovery import JointRecovery, Recovery
    from .api.results.result import Solution
    from .api.solve import reduce, solve, synthesize
    from .forms.equation import Dt
    from .forms.fields import discrete_laplacian, evaluate
    from .forms.stepper import Stepper
    from .inverse.paper import paper_rule
    from .io.meshes.box import box_mesh
    from .io.meshes.hull import hull_mesh
    from .io.meshes.read import read_mesh
    from .io.records.read import read_record
    from .plot.view import view
    from .problem.boundary import Dirichlet, Flux, Reservoir, Robin
    from .problem.problem import Problem
    from .stepping.history import History, caputo_derivative

__version__ = "0.4.0"
__all__ = [
    "Dirichlet",
    "Dt",
    "Flux",
    "History",
    "InputError",
    "Interrupted",
    "JointRecovery",
    "NumericalError",
    "Problem",
    "Recovery",
    "Reservoir",
    "Robin",
    "Solution",
    "Stepper",
    "TfdError",
    "TfdWarning",
    "box_mesh",
    "caputo_derivative",
    "discrete_laplacian",
    "evaluate",
    "hull_mesh",
    "invert",
    "load",
    "paper_rule",
    "read_mesh",
    "read_record",
    "reduce",
    "solve",
    "synthesize",
    "view",
]

_PLAIN = {
    "inverse.paper": ("paper_rule",),
    "io.records.read": ("read_record",),
    "plot.view": ("view",),
    "stepping.history": ("History", "caputo_derivative"),
}
_ON_DOLFINX = {
    "api.results.result": ("Solution",),
    "api.solve": ("reduce", "solve", "synthesize"),
    "api.invert": ("invert",),
    "api.results.loading": ("load",),
    "api.results.recovery": ("JointRecovery", "Recovery"),
    "forms.equation": ("Dt",),
    "forms.fields": ("discrete_laplacian", "evaluate"),
    "forms.stepper": ("Stepper",),
    "io.meshes.box": ("box_mesh",),
    "io.meshes.hull": ("hull_mesh",),
    "io.meshes.read": ("read_mesh",),
    "problem.boundary": ("Dirichlet", "Flux", "Reservoir", "Robin"),
    "problem.problem": ("Problem",),
}


def __getattr__(name: str) -> Any:
    for module, names in (_PLAIN | _ON_DOLFINX).items():
        if name in names:
            if module in _ON_DOLFINX:
                require_dolfinx()
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
