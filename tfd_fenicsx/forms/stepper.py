"""`Stepper`: the time loop of a user's form, and its checkpoints."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from ..errors import InputError, NumericalError, counted
from ..runtime.parallel import on_root, together
from ..stepping.caputo import Memory, Scales, TimeGrid
from .algebra import Conditions, Watch, listed, values_of
from .equation import Equation
from .gradient import Adjoint

type Control = fem.Function | fem.Constant

_INDEX = "checkpoint.json"
# A repeated run ends within this share of the first, even with a loose tolerance of the solver.
_REPEATABLE = 1e-5


class Stepper:
    """Solves `F = 0` step by step, where the form `F` holds `Dt(u, alpha)`. All is collective.

    A loop over it takes the remaining steps. It yields each new time, with `u` and `t` current.
    Whatever the loop changes, in `u`, a coefficient or Dirichlet data, holds from the next step.

    Args:
        F: the residual, linear or not, with a `TestFunction` of the space of `u`.
        u: the unknown. When the first step begins, it holds the initial value.
        t: the scalar `Constant` that stands for the time.
        times: rising. The first is that of the initial value, where the derivatives' memory starts.
        scheme: "bdf2" or "euler", for uniform times, or "l1", for any.
        bcs: Dirichlet conditions of DOLFINx.
        petsc: options for the KSP and the SNES, without a prefix.
        update: called with each time, the first too, before the form is used there. It sets the
            data that UFL cannot compute from `t`, such as Dirichlet values.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        t: fem.Constant,
        times: ArrayLike,
        *,
        scheme: Literal["bdf2", "euler", "l1"] = "bdf2",
        bcs: Conditions = (),
        petsc: Mapping[str, Any] | None = None,
        update: Callable[[float], object] | None = None,
    ) -> None:
        if not (isinstance(t, fem.Constant) and t.ufl_shape == () and t.dtype == np.float64):
            raise InputError("t must be a scalar Constant, as fem.Constant(mesh, 0.0) makes.")
        if not (update is None or callable(update)):
            raise InputError("update must be a function of the time.")
        self._grid = TimeGrid(times, scheme)
        self._equation = Equation(F, u, listed(bcs), petsc, self._grid.steps)
        self._comm = self._equation.comm
        self._u = u
        self._t = t
        self._update = update
        # Ranks already fill the cores, and the history's products are too thin to gain by threads.
        self._one_thread = partial(ThreadpoolController().limit, limits=1)
        self._step = 0
        self.reset()

    @property
    def time(self) -> float:
        """The time that `u` has reached."""
        return float(self._grid.times[self._step])

    def reset(self) -> None:
        """Go back to the first time, and put the initial value back in `u`. Then you may set it."""
        if self._step:
            self._u.x.array[:] = self._initial
        self._step = 0
        self._t.value = self.time

    def run(self) -> None:
        """Take all the remaining steps."""
        for _ in self:
            pass

    def __iter__(self) -> Iterator[float]:
        if self._step == self._grid.steps:
            raise InputError("This stepper has reached its last time. To run again, call reset().")
        while self._step < self._grid.steps:
            self._advance()
            yield self.time

    def _begin(self, scales: Scales) -> None:
        """Read the initial value and the rates, and start with empty memories."""
        terms = self._equation.terms
        rates = [term.rate for term in terms if term.rate is not None]
        for function in (self._u, *rates):
            function.x.scatter_forward()
        self._initial: np.ndarray = self._u.x.array.copy()
        # What the derivatives start from: for BDF2, it gets the first time's Dirichlet values.
        self._origin = self._initial.copy()
        self._rates = [np.zeros(1) if t.rate is None else t.rate.x.array.copy() for t in terms]
        self._scales = scales
        self._memories = [Memory(t.alpha, self._grid, scales, self._origin.size) for t in terms]
        self._remembered = 0  # the last step that the memories have taken in
        self._equation.solver.forget_factor()
        self._watch = Watch([*map(values_of, (self._u, *rates)), *self._equation.inputs()])
        # Whether this rank's part of the run follows from the initial value and `update` alone.
        self._repeatable = True

    def _advance(self, adjoint: Adjoint | None = None) -> None:
        """Take one step. If it fails, `u` and `t` stay at the last one."""
        n = self._step + 1
        if n == 1:
            self._begin(self._grid.scales)
        self._repeatable &= not self._watch.changes()
        self._u.x.scatter_forward()
        last = self._u.x.array.copy()
        try:
            with self._one_thread():
                self._prepare_derivatives(n)
                correction = self._start(adjoint) if n == 1 else 0.0
                self._set_time(n, adjoint)
                self._equation.solve(correction)
        except BaseException as error:
            self._u.x.array[:] = last
            self._t.value = self.time
            if isinstance(error, NumericalError):
                raise NumericalError(f"At t = {self._grid.times[n]:.6g}: {error}") from error
            raise
        self._step = n
        self._watch.changes()
        if n == 1:
            self._equation.solver.warn_of_unused_options()
        if adjoint is not None:
            adjoint.record(n)

    def _prepare_derivatives(self, n: int) -> None:
        """Set each term's `leading` and `past` for step `n`.

        The step before it enters the memories only now, with any change that the loop made to it.
        """
        elapsed = self._grid.elapsed
        if self._remembered < n - 1:
            for memory, rate in zip(self._memories, self._rates, strict=True):
                memory.push(n - 1, self._u.x.array - self._origin - elapsed[n - 1] * rate)
            self._remembered = n - 1
        terms = self._equation.terms
        for term, memory, rate in zip(terms, self._memories, self._rates, strict=True):
            leading, past = memory.terms(n)
            term.leading.value = leading
            term.past.x.array[:] = past - leading * (self._origin + elapsed[n] * rate)

    def _set_time(self, n: int, adjoint: Adjoint | None) -> None:
        """Bring `t` and the user's data to the time of step `n`."""
        time = float(self._grid.times[n])
        self._t.value = time
        if self._update is not None:
            with together(self._comm):
                self._update(time)
            if adjoint is not None:
                adjoint.require_independent(partial(self._update, time))

    def _start(self, adjoint: Adjoint | None) -> np.ndarray | float:
        """Visit the first time, and return what the scheme adds to the first step's residual.

        For BDF2 that is half of the form, with no derivative: see `stepping.convolution`.
        """
        equation = self._equation
        self._set_time(0, adjoint)
        self._u.x.array[:] = self._initial
        correction: np.ndarray | float = 0.0
        if self._grid.correction:
            equation.impose_conditions()
            self._origin[:] = self._u.x.array
            for term in equation.terms:
                term.past.x.array[:] = -term.leading.value * self._origin
            correction = self._grid.correction * equation.residual()
            if not self._comm.allreduce(np.isfinite(correction).all(), op=MPI.LAND):
                raise InputError(
                    f'F is not finite at the first time, t = {self.time:.6g}, where "bdf2" needs '
                    'it. Check the initial value. For singular data, use "euler" or "l1".'
                )
        if adjoint is not None:
            adjoint.record(0)
        self._prepare_derivatives(1)
        return correction

    def gradient(
        self, J: ufl.Form | Mapping[float, ufl.Form], control: Control | Sequence[Control]
    ) -> Any:
        """The derivative of `J` by `control`, exact for the discrete equations.

        It runs from the first time to the last, keeping every step, and then solves the adjoint.
        So no loop need come before it, and it leaves `u` at the last time.

        Args:
            J: a functional of `u` at the last time, or a dict of functionals by time, to be summed.
            control: a `Function` or `Constant` of `F` or `J`, the `rate` of a `Dt`, or `u` for the
                initial value; or a list of those.

        Returns:
            For a `Function`, a new one with the derivative by each dof. For a `Constant`, a number
            or an array of its shape. For a list, a list.
        """
        several = isinstance(control, list | tuple)
        controls = list(control) if several else [control]
        adjoint = Adjoint(self._equation, self._grid, self._t, J, controls)
        final = self._u.x.array.copy() if self._step else None
        if final is not None:
            self._require_repeatable()
        self.reset()
        while self._step < self._grid.steps:
            self._advance(adjoint)
        if final is not None:
            self._require_equal(final)
        with self._one_thread():
            gradients = adjoint.gradients()
        return gradients if several else gradients[0]

    def _require_repeatable(self) -> None:
        """Refuse a gradient after a run that a second one would not reproduce."""
        if self._step < self._grid.steps:
            raise InputError(
                f"The run stopped at t = {self.time:.6g}, and a gradient is that of a whole run. "
                "Finish the loop, or call reset()."
            )
        self._repeatable &= not self._watch.changes()
        if not self._comm.allreduce(self._repeatable, op=MPI.LAND):
            raise InputError(
                "A gradient repeats the run, and this one cannot be repeated: it was restored, or "
                "u or its data was changed in or after the loop. Set data of time in Stepper's "
                "update. For the gradient of a new run with the current data, call reset() first."
            )

    def _require_equal(self, final: np.ndarray) -> None:
        """Refuse a gradient if the second run has not ended on the first one's `final` values."""
        squares = [np.sum(values**2) for values in (self._u.x.array - final, final)]
        difference, size = np.sqrt(self._comm.allreduce(np.array(squares)))
        if difference > _REPEATABLE * size:
            self._repeatable = False
            raise InputError(
                "A gradient repeats the run, and this one gave another result the second time. "
                "update must set its data at every time, from the time alone."
            )

    def _description(self) -> dict[str, Any]:
        """What a checkpoint has in common with a stepper that can continue it."""
        space = self._u.function_space
        layout = zlib.crc32(space.mesh.geometry.x.tobytes() + space.dofmap.list.tobytes())
        return {
            "number of ranks": self._comm.size,
            "element": str(space.ufl_element()),
            "mesh or partition": self._comm.allgather(layout),
            "scheme": self._grid.scheme,
            "list of orders": [term.alpha for term in self._equation.terms],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `u` and its whole memory to the folder `path`, with a file for each rank.

        A checkpoint that is there already stays valid until the new one is whole.
        """
        folder = Path(path)
        if self._step == 0:
            self._begin(self._grid.scales)
        state: dict[str, Any] = {
            "u": self._u.x.array,
            "initial": self._initial,
            "origin": self._origin,
            "times": self._grid.times[: self._step + 1],
            "remembered": np.array(self._remembered),
            "scales": np.array(self._scales),
        }
        for number, memory in enumerate(self._memories):
            state[f"rate{number}"] = self._rates[number]
            state |= memory.state(f"memory{number}")
        token = self._comm.bcast(secrets.token_hex(4))
        index = {"format": 1, "token": token, **self._description()}

        def commit() -> None:
            draft = folder / f"tfd-state-{token}-index"
            draft.write_text(json.dumps(index, indent=1))
            draft.replace(folder / _INDEX)
            for file in folder.glob("tfd-state-*"):
                if token not in file.name:
                    file.unlink()

        try:
            with together(self._comm):
                folder.mkdir(parents=True, exist_ok=True)
                with (folder / f"tfd-state-{token}-{self._comm.rank}.npz").open("wb") as stream:
                    np.savez(stream, **state)
                    stream.flush()
                    os.fsync(stream.fileno())
            on_root(self._comm, commit)
        except OSError as error:
            raise InputError(f"Cannot write the checkpoint {folder}: {error}.") from error

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue from a checkpoint of the same space, orders and scheme, on as many ranks.

        The times up to it must be the same, but the later ones may differ. It sets `u`, `t`
        and the initial rates, and no other coefficient.
        """
        description = self._description()
        with together(self._comm):
            state = _read_checkpoint(Path(path), description, self._comm.rank)
        grid = self._grid
        scales = Scales(*state["scales"])
        if not grid.starts_with(state["times"]):
            raise InputError(
                f"The checkpoint {path} was made on other times: "
                f"{counted(state['times'].size - 1, 'step')} from {state['times'][0]:.6g} to "
                f"{state['times'][-1]:.6g}. This stepper's times must begin with those."
            )
        if grid.lengths.min() < scales.shortest or grid.elapsed[-1] > scales.longest:
            raise InputError(
                f"The memory in the checkpoint {path} holds for steps from {scales.shortest:.3g} "
                f"and a duration of up to {scales.longest:.3g}. These times go beyond that."
            )
        self._u.x.array[:] = state["u"]
        self._begin(scales)
        self._initial = state["initial"]
        self._origin = state["origin"]
        self._remembered = int(state["remembered"])
        for number, memory in enumerate(self._memories):
            self._rates[number] = state[f"rate{number}"]
            rate = self._equation.terms[number].rate
            if rate is not None:
                rate.x.array[:] = self._rates[number]
            memory.restore(f"memory{number}", state)
        self._repeatable = False
        self._step = state["times"].size - 1
        self._t.value = self.time


def _read_checkpoint(folder: Path, description: dict[str, Any], rank: int) -> dict[str, np.ndarray]:
    """The arrays of one rank, from a checkpoint that matches a stepper's `description`."""
    try:
        index = json.loads((folder / _INDEX).read_bytes())
        differing = [key for key, value in description.items() if index[key] != value]
        if not differing:
            with np.load(folder / f"tfd-state-{index['token']}-{rank}.npz") as arrays:
                return dict(arrays)
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read the checkpoint {folder}: {error}.") from error
    key = differing[0]
    detail = "" if key == "mesh or partition" else f": {index[key]}, not {description[key]}"
    raise InputError(f"The checkpoint {folder} was made with another {key}{detail}.")
