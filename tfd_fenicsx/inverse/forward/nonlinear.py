"""The readings of a `NonlinearModel`, and its linearisation along a path, for free curves.

The steps are those of `bdf2`, with every term implicit: at a small alpha a lagged source is
unstable on steps of any size that a fit can afford.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...expressions.coefficient import Coefficient
from ...models.nonlinear import NonlinearModel, Path
from ...problem.derivative import symbol, with_alpha
from ...stepping.compiled.recurrence import time_derivative
from .time_grids import Response, interpolation

if TYPE_CHECKING:
    from .forward_map import Iterate
    from .reduced_map import ReducedForwardMap

_SHIFT = 1e-6  # of a curve's size: a forward difference over it is right to six digits
_BLOCK = 512  # times that are linearised together, to bound the memory
# A larger state is projected on at most this many vectors. They come from so many rates, times so
# many leading directions of the pushes and of the path; and from this many of the times.
_MOST_VECTORS = 32
_RATES = 6
_DIRECTIONS = 4
_SAMPLED_TIMES = 64
_NEGLIGIBLE = 1e-6  # a direction with a smaller singular value, relatively, is left out


class Linearisation(NamedTuple):
    """How a change dx of the state follows changes dc of the curves. At the time with the index n,

        mass[n] D + storage dx' + stiffness[n] dx = dc @ pushes[n],
        change of the readings = outputs[n] dx + derivative_outputs[n] D + dc @ direct[n],

    where `D = d_t^alpha dx + rho dx`. The readings are before any lag or drift. `mass` is singular
    where a Dirichlet value may change. `profile_rows` takes dx to the profiles' points.
    """

    mass: np.ndarray
    stiffness: np.ndarray
    storage: np.ndarray
    pushes: np.ndarray
    outputs: np.ndarray
    derivative_outputs: np.ndarray
    direct: np.ndarray
    profile_rows: np.ndarray


def linearise(
    forward: "ReducedForwardMap", iterate: "Iterate", times: np.ndarray, refinement: float
) -> Linearisation:
    """The linearisation at rising `times` after t = 0, on a few dozen states at most."""
    model = forward.model(iterate)
    assert isinstance(model, NonlinearModel)
    potential = forward.potential(iterate)
    path = _path(forward.response, model, potential, iterate.alpha, times, refinement)

    # The model and the potential with each curve raised.
    raised = []
    for index, nodal in enumerate(iterate.curves):
        step = _SHIFT * (1 + abs(nodal).max())
        other = iterate.with_curve(index, nodal + step)
        raised.append((forward.model(other), forward.potential(other), step))

    def pushes(part: Path) -> np.ndarray:
        """The residuals' derivatives by the curves, of shape (times, curves, size + sensors)."""
        residuals = model.residuals(part)
        changes = []
        for other, other_potential, step in raised:
            rho = other_potential(t=part.times)
            derivatives = part.derivatives + (rho - part.rho)[:, None] * part.states
            assert isinstance(other, NonlinearModel)
            changed = other.residuals(part._replace(derivatives=derivatives, rho=rho))
            changes.append((changed - residuals) / step)
        return np.stack(changes, axis=1)

    size = model.initial.size
    if size <= _MOST_VECTORS:
        basis = np.eye(size)
    else:
        sampled = path.part(slice(None, None, -(-times.size // _SAMPLED_TIMES)))
        rates = 1 / np.geomspace(times[-1], np.median(np.diff(times, prepend=0)) / 2, _RATES)
        basis = _basis(model, sampled, pushes(sampled)[..., :size], rates, iterate.alpha)
    count = basis.shape[1]

    blocks = []
    for first in range(0, times.size, _BLOCK):
        part = path.part(slice(first, first + _BLOCK))
        pushed, direct = np.split(pushes(part), [size], axis=2)
        blocks.append((*model.tangents(part, basis), pushed @ basis, direct))
    stiffness, mass, pushed, direct = map(np.concatenate, zip(*blocks, strict=True))
    reservoirs = basis[size - model.volumes.size :]
    return Linearisation(
        mass=mass[:, :count],
        stiffness=stiffness[:, :count],
        storage=reservoirs.T * model.volumes @ reservoirs,
        pushes=pushed,
        outputs=-stiffness[:, count:],
        derivative_outputs=-mass[:, count:],
        direct=direct,
        profile_rows=model.profile_rows @ (model.coordinates @ basis),
    )


def _path(
    response: Response,
    model: NonlinearModel,
    potential: Coefficient,
    alpha: float,
    times: np.ndarray,
    refinement: float,
) -> Path:
    """The solution at `times`, interpolated between the steps over the whole record."""

    def solve(refinement: float) -> np.ndarray:
        grid = response.grid(alpha, refinement)
        run = response.path(model, potential, grid, range(grid.steps + 1))
        states = np.array(list(run.states.values()))
        derivatives = time_derivative(grid, model.other_orders, states, run.potential)
        derivatives[0] /= 1 + grid.start_correction
        at_times = interpolation(grid.times, times)
        return np.array([at_times @ states, at_times @ np.vstack([derivatives[:1], derivatives])])

    states, derivatives = response.refined(solve, refinement)
    return Path(times, states, derivatives, potential(t=times))


def _leading(rows: np.ndarray, most: int) -> np.ndarray:
    """Orthonormal rows that span the most of `rows`."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > _NEGLIGIBLE * sizes.max(initial=0)][:most]


def _basis(
    model: NonlinearModel, path: Path, pushes: np.ndarray, rates: np.ndarray, alpha: float
) -> np.ndarray:
    """A rational Krylov basis of the mean tangent, from the pushes and from the sensors.

    The path's own shapes join it, since the tangent varies with them. Free entries, prescribed ones
    and reservoirs get vectors of their own, as their equations have unlike units.
    """
    size = model.initial.size
    stiffness, mass = model.mean_tangents(path)
    storage = sparse.diags_array(np.pad(model.volumes, (size - model.volumes.size, 0)))
    inputs = np.vstack([_leading(rows, _DIRECTIONS) for rows in pushes.swapaxes(0, 1)])
    free = ~model.is_prescribed
    shapes = _leading((path.states - model.initial) * free, 2 * _DIRECTIONS)
    responses = [shapes]
    shifts = symbol(with_alpha(alpha, model.other_orders), rates) + max(path.rho.mean(), 0)
    for rate, shift in zip(rates, shifts, strict=True):
        matrix = (stiffness + shift * mass).tocsc()
        factor = splu((matrix[:size] + rate * storage).tocsc())
        responses.append(factor.solve(inputs.T).T)
        responses.append(factor.solve(matrix[size:].toarray().T, "T").T * free)
    rows = np.vstack(responses)

    reservoirs = np.arange(size) >= size - model.volumes.size
    parts = []
    for entries in (free & ~reservoirs, ~free):
        part = rows * entries
        norms = np.linalg.norm(part, axis=1, keepdims=True)
        vectors = _leading(part / np.where(norms > 0, norms, 1), _MOST_VECTORS)
        parts.append(vectors * entries)  # rounding would give a prescribed vector some mass
    return np.vstack([*parts, np.eye(model.volumes.size, size, size - model.volumes.size)]).T
