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
    from .api.invert import invert as invert
    from .api.results.loading import load as load
    from .api.results.recovery import JointRecovery as JointRecovery
    from .api.results.recovery import Recovery as Recovery
    from .api.results.result import Solution as Solution
    from .api.solve import reduce as reduce
    from .api.solve import solve as solve
    from .api.solve import synthesize as synthesize
    from .forms.equation import Dt as Dt
    from .forms.fields import discrete_laplacian as discrete_laplacian
    from .forms.fields import evaluate as evaluate
    from .forms.stepper import Stepper as Stepper
    from .inverse.paper import paper_rule as paper_rule
    from .io.meshes.box import box_mesh as box_mesh
    from .io.meshes.hull import hull_mesh as hull_mesh
    from .io.meshes.read import read_mesh as read_mesh
    from .io.records.read import read_record as read_record
    from .plot.view import view as view
    from .problem.boundary import Dirichlet as Dirichlet
    from .problem.boundary import Flux as Flux
    from .problem.boundary import Reservoir as Reservoir
    from .problem.boundary import Robin as Robin
    from .problem.problem import Problem as Problem
    from .stepping.history import History as History
    from .stepping.history import caputo_derivative as caputo_derivative

__version__ = "0.4.0"

# The public names by their modules. Those of the first list work without DOLFINx.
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
__all__ = ["InputError", "Interrupted", "NumericalError", "TfdError", "TfdWarning"]
__all__ += [name for names in (_PLAIN | _ON_DOLFINX).values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in (_PLAIN | _ON_DOLFINX).items():
        if name in names:
            if module in _ON_DOLFINX:
                require_dolfinx()
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
