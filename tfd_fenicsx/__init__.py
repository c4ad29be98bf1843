"""Time-fractional diffusion on FEniCSx, and the recovery of its potential.

Names are loaded on first use, so that `tfd --help` does not wait for DOLFINx.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

# The DOLFINx wheel finds libmpi only once mpi4py has loaded it.
with contextlib.suppress(ImportError, RuntimeError):
    from mpi4py import MPI  # noqa: F401

from .backend import require_dolfinx
from .errors import InputError, Interrupted, NumericalError, TfdError, TfdWarning

if TYPE_CHECKING:
    from .caputo import History, caputo_derivative
    from .inverse.api import invert
    from .inverse.recovery import Recovery
    from .inverse.rule import paper_rule
    from .io.box import box_mesh
    from .io.hull import hull_mesh
    from .io.meshes import read_mesh
    from .io.records import read_record
    from .plot.view import view
    from .problem import Dirichlet, Flux, Problem, Robin
    from .solution import Solution, reduce, solve, synthesize

__version__ = "0.1.0"
__all__ = [
    "Dirichlet",
    "Flux",
    "History",
    "InputError",
    "Interrupted",
    "NumericalError",
    "Problem",
    "Recovery",
    "Robin",
    "Solution",
    "TfdError",
    "TfdWarning",
    "box_mesh",
    "caputo_derivative",
    "hull_mesh",
    "invert",
    "paper_rule",
    "read_mesh",
    "read_record",
    "reduce",
    "solve",
    "synthesize",
    "view",
]

_PLAIN = {
    "caputo": ("History", "caputo_derivative"),
    "inverse.rule": ("paper_rule",),
    "io.records": ("read_record",),
    "plot.view": ("view",),
}
_ON_DOLFINX = {
    "inverse.api": ("invert",),
    "inverse.recovery": ("Recovery",),
    "io.box": ("box_mesh",),
    "io.hull": ("hull_mesh",),
    "io.meshes": ("read_mesh",),
    "problem": ("Dirichlet", "Flux", "Problem", "Robin"),
    "solution": ("Solution", "reduce", "solve", "synthesize"),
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
