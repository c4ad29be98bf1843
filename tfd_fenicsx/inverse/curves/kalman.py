"""The Kalman filter and smoother, for several columns of data at once. The loops are in `kalman.c`.

The state at a node holds the *body* x, then the value c of each curve, and then further states of
the curves and of the noise. From one node to the next it is multiplied by a matrix T, and each
state but the body's gets an independent shock. A reading is `y = h' state + white noise`.

The readings are taken one at a time (Durbin and Koopman, Time Series Analysis by State Space
Methods). With the state's mean a and covariance P, the filter does

    v = y - h' a,    f = h' P h + variance,    k = P h / f,    a += k v,    P -= f k k'.

The `v / sqrt(f)` are the whitened data. The smoother goes backwards, with a vector r and a matrix
N:

    u = v / f - k' r,    D = 1 / f + k' N k,    r += h u,    N = (I - h k') N (I - k h') + h h' / f.

The smoothed state is `a + P r`, with the covariance `P - P N P`. The filter starts from P = 0.
Unknown initial values are columns of data, which avoids the cancellation of a huge first P.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...runtime.native import Library, library
from ..interruption import stop_if_asked


def _kernel() -> Library:
    return library(Path(__file__).with_name("kalman.c"))


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The readings as a linear function of the curves' values c at the nodes:

        x[0] = 0,    x[n + 1] = transitions[n] @ [x[n], c[n]],    y[i] = rows[i] @ [x, c][node[i]].

    `transitions` has the shape (nodes - 1, body, body + curves), and `rows` a row for each reading.
    """

    transitions: np.ndarray
    rows: np.ndarray
    node: np.ndarray

    @property
    def nodes(self) -> int:
        return len(self.transitions) + 1

    @property
    def body(self) -> int:
        return self.transitions.shape[1]

    @property
    def curves(self) -> int:
        return self.rows.shape[1] - self.body

    @cached_property
    def fields(self) -> dict[str, Any]:
        """Its part of the C structure."""
        pointer = _kernel().pointer
        return {
            "nodes": self.nodes,
            "body": self.body,
            "curves": self.curves,
            "readings": self.node.size,
            "transitions": pointer(self.transitions),
            "sequence": pointer(np.argsort(self.node, kind="stable")),
            "node": pointer(self.node),
            "rows": pointer(self.rows),
        }

    def respond(self, curves: np.ndarray) -> np.ndarray:
        """The readings for `curves` of shape (curves, nodes)."""
        kernel = _kernel()
        readings = np.empty(self.node.size)
        by_node = kernel.pointer(np.ascontiguousarray(curves.T, dtype=float))
        kernel.lib.respond(
            kernel.ffi.new("System *", self.fields), by_node, kernel.pointer(readings)
        )
        return readings

    def respond_to(self, index: int, values: np.ndarray | float) -> np.ndarray:
        """The readings if one curve has these values, and the others are zero."""
        curves = np.zeros((self.curves, self.nodes))
        curves[index] = values
        return self.respond(curves)

    def also_reading(self, curves: np.ndarray, nodes: np.ndarray) -> "LinearModel":
        """The model with further readings, each of which is one curve's value at one node."""
        rows = np.eye(self.rows.shape[1])[self.body + curves]
        return replace(self, rows=np.vstack([self.rows, rows]), node=np.r_[self.node, nodes])


class States:
    """The states beyond the body, which are numbered from 0. The first ones are the curves."""

    def __init__(self, curves: int, nodes: int) -> None:
        self.shocks = [np.zeros(nodes) for _ in range(curves)]
        self.coefficients = [np.ones(nodes)]
        self.pattern = [(curve, curve, 0) for curve in range(curves)]

    def add(self) -> int:
        """The number of a new state. `shocks` has the variance that it gets at each node."""
        self.shocks.append(np.zeros_like(self.shocks[0]))
        return len(self.shocks) - 1

    def link(self, factors: np.ndarray | None, *pairs: tuple[int, int]) -> None:
        """On the step into each node, add to each pair's first state the second times a factor.

        None stands for factors of 1.
        """
        index = 0
        if factors is not None:
            index = len(self.coefficients)
            self.coefficients.append(factors)
        self.pattern += [(target, source, index) for target, source in pairs]


class Disturbances(NamedTuple):
    """The noise of each reading: a white part, and `amplitudes` times the state in `colours`.

    A reading with an infinite variance is skipped. A colour of -1 stands for no state.
    """

    variances: np.ndarray
    colours: np.ndarray
    amplitudes: np.ndarray


class Smoothed(NamedTuple):
    """The result of the backward pass. A last axis of columns belongs to the columns of data.

    Attributes:
        means, variances: of the curves, in the shapes (nodes, curves, columns) and (nodes, curves).
        errors, precisions: u and D, in the shapes (readings, columns) and (readings,).
        pulls, information: r and the diagonal of N for the watched states, in the shapes
            (nodes, watched, columns) and (nodes, watched).
    """

    means: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    precisions: np.ndarray
    pulls: np.ndarray
    information: np.ndarray


class Filtered:
    """The forward pass over `data` of shape (readings, columns), which it overwrites.

    `start` has the first means of the `states`, with a column for each of the data's.

    Attributes:
        innovations: the whitened data.
        weights: one over the standard deviation of each reading's innovation; zero if skipped.
        means: the filtered curves, of shape (nodes, curves, columns).
    """

    def __init__(
        self,
        model: LinearModel,
        states: States,
        noise: Disturbances,
        data: np.ndarray,
        start: np.ndarray,
    ) -> None:
        stop_if_asked()
        kernel = _kernel()
        body = model.body
        size = body + len(states.shocks)
        readings, columns = data.shape
        self._model = model
        self.innovations = data
        self.weights = np.empty(readings)
        self.means = np.empty((model.nodes, model.curves, columns))
        arrays = {
            "pattern": np.array(states.pattern, dtype=np.intp) + np.array([body, body, 0]),
            "coefficients": np.array(states.coefficients),
            "shocks": np.array(states.shocks),
            "variances": noise.variances,
            "colour": np.where(noise.colours < 0, -1, noise.colours + body),
            "amplitudes": noise.amplitudes,
            "weights": self.weights,
            "gains": np.empty((readings, size)),
            "covariances": np.empty((model.nodes, model.curves, size)),
        }
        self._pointers = {name: kernel.pointer(array) for name, array in arrays.items()}
        sizes = {"size": size, "entries": len(states.pattern)}
        self._system = kernel.ffi.new("System *", model.fields | self._pointers | sizes)
        first = np.zeros((size, columns))
        first[body:] = start
        pointers = map(kernel.pointer, (first, data, self.means))
        if kernel.lib.filter(self._system, columns, *pointers):
            raise MemoryError

    def smooth(self, innovations: np.ndarray, means: np.ndarray, watched: list[int]) -> Smoothed:
        """The backward pass. It overwrites the `innovations` and filtered `means` that it is given.

        These may be any combinations of the columns of the forward pass.
        """
        kernel = _kernel()
        model = self._model
        readings, columns = innovations.shape
        result = Smoothed(
            means,
            np.empty((model.nodes, model.curves)),
            innovations,
            np.empty(readings),
            np.empty((model.nodes, len(watched), columns)),
            np.empty((model.nodes, len(watched))),
        )
        watch = model.body + np.array(watched, dtype=np.intp)
        of_curves = map(kernel.pointer, (innovations, means, result.variances, result.precisions))
        of_shocks = map(kernel.pointer, (watch, result.pulls, result.information))
        if kernel.lib.smooth(self._system, columns, *of_curves, watch.size, *of_shocks):
            raise MemoryError
        return result
