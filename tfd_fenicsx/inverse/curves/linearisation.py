"""The readings' derivative by the curves, as a small linear state-space model.

A change c of the curves moves the model's state by z, which solves the `Linearisation`

    M (D z + rho z) + storage z' + K z = B c,    y = C z + C_D (D z + rho z) + d c.

**Memory.** With a sum of exponentials, the derivative D is a set of immobile zones p_k:

    D z = m_0 z' + sum_k (m_k / l_k) (z - p_k),    l_k p_k' = z - p_k.

That has hundreds of states, of which few matter. They are projected on the leading modes of their
responses to the curves and to the sensors, at complex frequencies (a proper orthogonal
decomposition). The projection is Galerkin's, so it stays stable however rho and K vary. It takes
the fewest modes that give the transfer function well enough. Only the derivative has that error:
the residual comes from the accurate model.

**Steps.** What is left is `E x' + G(t) x = B(t) c`. From node to node G is frozen, `B c` is linear,
and the exponential is Pade's of degrees (1, 2), which is of third order and allows a singular E.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...problem.derivative import Orders, with_alpha
from ...problem.sensors import drift
from ...stepping.exponential_sum import exponential_sum
from ..forward.forward_map import Iterate
from ..forward.nonlinear import Linearisation, linearise
from ..forward.reduced_map import ReducedForwardMap
from ..interruption import stop_if_asked
from .kalman import LinearModel
from .prior import nearest_nodes

_SHIFT = 1e-6  # of a curve's size: a forward difference of a factor over it is right to six digits
# The transfer function may be off by this share, plus what a jump as large as the curve would show
# by this many deviations. A relative error only slows the iteration by as much.
_TOLERANCE = 5e-3
_UNSEEN = 0.3
_FREQUENCIES_PER_DECADE = 3
_ANGLE = 1.2  # of the frequencies: near the imaginary axis, but clear of the poles of a flow
_NEGLIGIBLE = 1e-6  # a relative singular value, of inputs, outputs or responses
# exp(z) is about 2 Re(residue / (pole - z)).
_POLE = 2 + 1j * np.sqrt(2)
_RESIDUE = (3 + _POLE) / (2 - _POLE)
_CELLS_AT_ONCE = 2048


def _of_linear_model(
    forward: ReducedForwardMap, iterate: Iterate, times: np.ndarray, refinement: float
) -> Linearisation:
    """The linearisation of a model in which a curve scales loads, or the potential."""
    model = forward.model(iterate)
    mass, stiffness = model.matrices

    def inputs(at: Iterate) -> tuple[np.ndarray, np.ndarray]:
        rho = forward.potential(at)(t=times)
        factors = np.column_stack([factor(t=times) for factor in forward.model(at).factors])
        return model.weighted(factors, rho), rho

    factors, rho = inputs(iterate)
    states = np.zeros((1, len(mass)))
    if forward.formula.curves:
        states = forward.states(iterate, refinement)
    pushes = []
    direct = []
    for index, nodal in enumerate(iterate.curves):
        step = _SHIFT * (1 + abs(nodal).max())
        raised_factors, raised_rho = inputs(iterate.with_curve(index, nodal + step))
        of_factors = (raised_factors - factors) / step
        losses = (raised_rho - rho)[:, None] / step * states
        pushes.append(of_factors @ model.loads - losses @ mass.T)
        direct.append(of_factors @ model.direct + losses @ model.derivative_outputs.T)
    return Linearisation(
        mass[None],
        stiffness[None],
        np.diag(model.storage),
        np.stack(pushes, axis=1),
        model.outputs[None],
        model.derivative_outputs[None],
        np.stack(direct, axis=1),
        model.profile_rows @ model.coordinates,
    )


def _at(matrices: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
    """The matrices of some nodes; or the one matrix that serves all."""
    return matrices[nodes] if len(matrices) > 1 else matrices


def _leading(rows: np.ndarray) -> np.ndarray:
    """A few rows with nearly the same sum of outer products as these."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    chosen = sizes**2 >= _NEGLIGIBLE * sizes[0] ** 2
    return sizes[chosen, None] * directions[chosen]


class _Extended:
    """A linearisation with its zones. A basis V has the shape (1 + zones, size, states).

    The entries of z with no mass are Dirichlet values and reservoirs. They are few, and are kept.
    """

    def __init__(self, linear: Linearisation, rho: np.ndarray, orders: Orders, times: np.ndarray):
        self.linear = linear
        self.rho = rho
        shortest = np.diff(times).min()
        self.lags, masses = exponential_sum(orders, shortest, times[-1], 20 * _TOLERANCE)
        self.first = masses[self.lags == 0].sum()
        self.masses = masses[self.lags > 0]
        self.lags = self.lags[self.lags > 0]
        mass = linear.mass.mean(axis=0)
        self.massive = mass.diagonal() != 0
        # The zones' equations are weighted by this, which makes the whole symmetric where M is.
        self.metric = np.where(np.outer(self.massive, self.massive), mass, np.eye(len(mass)))
        self.metric = (self.metric + self.metric.T) / 2

    def symbol(self, frequencies: np.ndarray) -> np.ndarray:
        """The Laplace symbol of D."""
        zones = self.masses / (1 + frequencies[:, None] * self.lags)
        return frequencies * (self.first + zones.sum(axis=1))

    def exchange(self, basis: np.ndarray) -> np.ndarray:
        """The matrix that takes x to `D z - m_0 z'`."""
        return np.tensordot(self.masses / self.lags, basis[0] - basis[1:], 1)

    def projected(
        self, basis: np.ndarray, nodes: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """E and G at some nodes. E may have one matrix for all."""
        linear = self.linear
        body = basis[0]
        zones = basis[1:]
        tests = self.masses[:, None, None] * (self.metric @ zones)
        tested_mass = body.T @ _at(linear.mass, nodes)
        mass = tested_mass @ body
        both = ([0, 1], [0, 1])
        inertia = self.first * mass + body.T @ linear.storage @ body
        inertia += np.tensordot(tests, zones, both)
        stiffness = body.T @ _at(linear.stiffness, nodes) @ body
        stiffness = stiffness + tested_mass @ self.exchange(basis)
        stiffness += np.tensordot(tests / self.lags[:, None, None], zones - body, both)
        return inertia, stiffness + self.rho[nodes, None, None] * mass

    def sensed(self, basis: np.ndarray, nodes: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that take x' and x to the sensors' readings, at some nodes."""
        linear = self.linear
        of_derivative = _at(linear.derivative_outputs, nodes)
        of_state = _at(linear.outputs, nodes) @ basis[0]
        of_body = of_derivative @ basis[0]
        if of_derivative.any():
            of_state = of_state + of_derivative @ self.exchange(basis)
            of_state = of_state + self.rho[nodes, None, None] * of_body
        return self.first * of_body, of_state


class _Responses:
    """The transfer function of an extended system, at its slowest and at its fastest node.

    The inputs are the curves in units of their scales, and the outputs are weighted by `weights`:
    one over the noise of each sensor, and then of each point of the profiles.
    """

    def __init__(
        self, system: _Extended, times: np.ndarray, scales: np.ndarray, weights: np.ndarray
    ) -> None:
        linear = system.linear
        self._system = system
        massive = system.massive
        pace = (
            linear.stiffness[:, massive, massive].sum(axis=1)
            / system.metric[massive, massive].sum()
        )
        pace = pace + system.rho
        self._nodes = np.unique([pace.argmin(), pace.argmax()])
        cell = float(np.median(np.diff(times)))
        quickest = np.pi / min(cell, np.diff(times)[np.searchsorted(times, cell)])
        count = int(_FREQUENCIES_PER_DECADE * np.log10(quickest * times[-1])) + 2
        sizes = np.geomspace(1 / times[-1], quickest, count)
        self._frequencies = sizes * np.exp(1j * _ANGLE)
        pushes = (scales[:, None] * linear.pushes).reshape(-1, massive.size)
        self._inputs = _leading(pushes / np.sqrt(times.size)).T
        # From here on, the first axes are the frequencies' and the nodes'.
        shifts = system.symbol(self._frequencies)[:, None] + system.rho[self._nodes]
        shifts = shifts[..., None, None]
        matrices = shifts * _at(linear.mass, self._nodes) + _at(linear.stiffness, self._nodes)
        matrices = matrices + self._frequencies[:, None, None, None] * linear.storage
        sensors = _at(linear.outputs, self._nodes)
        sensors = sensors + shifts * _at(linear.derivative_outputs, self._nodes)
        count = sensors.shape[2]
        outputs = weights[:count, None] * sensors
        if weights.size > count:
            points = _leading(weights[count:, None] * linear.profile_rows)
            points = np.broadcast_to(points, (*shifts.shape[:2], *points.shape))
            outputs = np.concatenate([outputs, points], axis=2)
        # Many sensors count as the few combinations in which they differ.
        unit = outputs / np.linalg.norm(outputs, axis=(2, 3), keepdims=True).clip(1e-300)
        flat = np.moveaxis(unit, 2, 3).reshape(-1, outputs.shape[2])
        combinations = _leading(np.vstack([flat.real, flat.imag]))
        lengths = np.linalg.norm(combinations, axis=1, keepdims=True)
        self._outputs = combinations / lengths.clip(1e-300) @ outputs
        self._primal = np.linalg.solve(matrices, self._inputs.astype(complex)[None, None])
        self._dual = np.linalg.solve(matrices.swapaxes(2, 3), self._outputs.swapaxes(2, 3))
        self._transfer = self._outputs @ self._primal
        self._allowed = _TOLERANCE * np.linalg.norm(self._transfer, axis=(2, 3))
        self._allowed += _UNSEEN * np.sqrt(sizes * cell)[:, None]

    def _kept(self) -> np.ndarray:
        """Unit vectors for the massless entries that the curves move, and for their zones."""
        system = self._system
        linear = system.linear
        moved = ~system.massive & self._primal.any(axis=(0, 1, 3))
        remembered = linear.mass.any(axis=(0, 1)) | linear.derivative_outputs.any(axis=(0, 1))
        chosen = np.vstack([moved, np.tile(moved & remembered, (system.lags.size, 1))])
        basis = np.zeros((*chosen.shape, chosen.sum()))
        basis[chosen] = np.eye(chosen.sum())
        return basis

    def _modes(self) -> np.ndarray:
        """The leading modes of the responses, each weighted by what its frequency asks for."""
        system = self._system
        masses = np.r_[system.first, system.masses]
        filters = 1 / (1 + np.outer(np.r_[0, system.lags], self._frequencies))
        parts = [system.massive[:, None] * part for part in (self._primal, self._dual)]
        lengths = [np.linalg.norm(part, axis=(2, 3)).clip(1e-300) for part in parts]
        need = np.sqrt(lengths[0] * lengths[1] * abs(self._frequencies)[:, None] / self._allowed)
        scaled = [
            part * (need / length)[..., None, None]
            for part, length in zip(parts, lengths, strict=True)
        ]
        responses = np.einsum("zf,fnsc->zsfnc", filters, np.concatenate(scaled, axis=3))
        responses = responses.reshape(*responses.shape[:2], -1)
        snapshots = np.concatenate([responses.real, responses.imag], axis=2)
        root = np.linalg.cholesky(system.metric).T
        weighted = (np.sqrt(masses)[:, None, None] * (root @ snapshots)).reshape(
            -1, snapshots.shape[2]
        )
        _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
        chosen = sizes > _NEGLIGIBLE * sizes[0]
        return snapshots @ (directions[chosen].T / sizes[chosen])

    def basis(self) -> np.ndarray:
        """The smallest basis that meets the tolerance, or else the best."""
        kept = self._kept()
        basis = np.concatenate([kept, self._modes()], axis=2)
        inertia, stiffness = self._system.projected(basis, self._nodes)
        matrices = self._frequencies[:, None, None, None] * inertia + stiffness
        inputs = (basis[0].T @ self._inputs).astype(complex)[None, None]
        outputs = self._outputs @ basis[0]
        for count in range(kept.shape[2] + 1, basis.shape[2]):
            states = np.linalg.solve(matrices[..., :count, :count], inputs[:, :, :count])
            errors = np.linalg.norm(outputs[..., :count] @ states - self._transfer, axis=(2, 3))
            if (errors <= self._allowed).all():
                return basis[..., :count]
        return basis


@dataclass(frozen=True, eq=False)
class _Descriptor:
    """The reduced system. Its last states are the readings of the sensors that need one.

    Those are the sensors with a lag, and those that read a time derivative.
    """

    system: _Extended
    basis: np.ndarray
    lags: np.ndarray

    @cached_property
    def stateful(self) -> np.ndarray:
        return (self.lags > 0) | self.system.linear.derivative_outputs.any(axis=(0, 2))

    @cached_property
    def size(self) -> int:
        return self.basis.shape[2] + int(self.stateful.sum())

    def _matrices(self, nodes: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """E, G and B at some nodes."""
        linear = self.system.linear
        stateful = self.stateful
        body = self.basis.shape[2]
        pushes = np.concatenate(
            [linear.pushes[nodes] @ self.basis[0], linear.direct[nodes][..., stateful]], axis=2
        )
        inertia, stiffness = np.zeros((2, len(pushes), self.size, self.size))
        inertia[:, :body, :body], stiffness[:, :body, :body] = self.system.projected(
            self.basis, nodes
        )
        of_rates, of_states = self.system.sensed(self.basis, nodes)
        inertia[:, body:, :body] = -of_rates[:, stateful]
        stiffness[:, body:, :body] = -of_states[:, stateful]
        inertia[:, body:, body:] = np.diag(self.lags[stateful])
        stiffness[:, body:, body:] = np.eye(self.size - body)
        return inertia, stiffness, pushes.swapaxes(1, 2)

    def steps(self, times: np.ndarray) -> np.ndarray:
        """`[A, B0, B1]` for each cell, where `x[n + 1] = A x[n] + B0 c[n] + B1 c[n + 1]`."""
        curves = self.system.linear.pushes.shape[1]
        steps = np.empty((times.size - 1, self.size, self.size + 2 * curves))
        for first in range(0, len(steps), _CELLS_AT_ONCE):
            stop_if_asked()
            nodes = slice(first, first + _CELLS_AT_ONCE + 1)
            inertia, stiffness, pushes = self._matrices(nodes)
            lengths = np.diff(times[nodes])[:, None, None]
            inertia = (inertia[1:] + inertia[:-1]) / 2
            matrices = _POLE * inertia + lengths / 2 * (stiffness[1:] + stiffness[:-1])
            loads = [
                lengths * (1 / _POLE - _POLE**-2) * pushes[:-1],
                lengths * _POLE**-2 * pushes[1:],
            ]
            solved = np.linalg.solve(matrices, np.concatenate([inertia, *loads], axis=2))
            steps[first : first + _CELLS_AT_ONCE] = (2 * _RESIDUE * solved).real
        return steps

    def sensor_rows(self, sensor: int, nodes: np.ndarray) -> np.ndarray:
        """The rows that take `[x, c]` to one sensor's readings at some nodes."""
        linear = self.system.linear
        body = self.basis.shape[2]
        rows = np.zeros((nodes.size, self.size + linear.pushes.shape[1]))
        if self.stateful[sensor]:
            rows[:, body + self.stateful[:sensor].sum()] = 1
        else:
            rows[:, :body] = _at(linear.outputs[:, sensor], nodes) @ self.basis[0]
            rows[:, self.size :] = linear.direct[nodes, :, sensor]
        return rows


def linearised(
    forward: ReducedForwardMap,
    iterate: Iterate,
    refinement: float,
    scales: np.ndarray,
    deviations: np.ndarray,
) -> LinearModel:
    """The derivative of `forward.predict` by the curves at `forward.nodes`.

    It is as accurate as the curves' `scales` and the readings' standard `deviations` ask for.
    """
    observations = forward.observations
    data = forward.data
    times = observations.end * forward.nodes
    later = np.r_[_SHIFT * times[1], times[1:]]  # a formula may be singular at t = 0
    model = forward.model(iterate)
    linearisation = (
        linearise if forward.models.experiment.equation.training_reason else _of_linear_model
    )
    linear = linearisation(forward, iterate, later, refinement)
    orders = with_alpha(iterate.alpha, model.other_orders)
    system = _Extended(linear, forward.potential(iterate)(t=later), orders, times)
    sensors = len(data.names)
    measured = forward.profile_gains(iterate)
    point_weights = np.zeros(len(linear.profile_rows))
    points = np.flatnonzero(~np.isnan(measured))
    of_profiles = slice(len(observations) - points.size, None)
    point_weights[points] = measured[points] / deviations[of_profiles]
    weights = [1 / np.median(deviations[one.rows]) for one in observations.series[:sensors]]
    basis = _Responses(system, times, scales, np.r_[weights, point_weights]).basis()
    descriptor = _Descriptor(system, basis, model.lags)

    node = nearest_nodes(forward.nodes, observations.times)
    size = descriptor.size
    rows = np.zeros((node.size, size + scales.size))
    for sensor, series in enumerate(observations.series[:sensors]):
        rows[series.rows] = descriptor.sensor_rows(sensor, node[series.rows])
    gains = drift(forward.models.experiment.sensors, iterate.values, data.times)[0]
    gains = observations.flat(np.broadcast_to(gains, data.values.shape))
    rows[: gains.size] *= gains[:, None]
    rows[of_profiles, : basis.shape[2]] = (
        measured[points, None] * linear.profile_rows[points] @ basis[0]
    )

    # With `x - B1 c` as the state, a step needs only the curves at its start.
    steps = descriptor.steps(times)
    transitions = steps[..., : size + scales.size].copy()
    newest = steps[..., size + scales.size :]
    transitions[1:, :, size:] += transitions[1:, :, :size] @ newest[:-1]
    rows[:, size:] += np.einsum("ri,ric->rc", rows[:, :size], newest[node - 1])
    return LinearModel(transitions, rows, node)
