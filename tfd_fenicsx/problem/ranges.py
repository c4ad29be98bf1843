"""The maximum principle: the range of the solution that its data allows.

A constant b bounds u from above if no initial, Dirichlet or ambient value exceeds it, and nothing
lifts the constant solution u = b: no flux or point source is positive, `source(u = b) <= 0`, and
`(capacity rho + absorption) b >= 0`. That holds for every order up to 1, and likewise from below.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..expressions.coefficient import Coefficient, Region, Term
from ..expressions.formula import Values
from ..expressions.intervals import bound_product, enclose
from .equation import Equation

type Range = tuple[float, float]

# Formulas are bounded on this many boxes along each axis that varies, and along time.
_BOXES = {1: 256, 2: 32, 3: 8}
_SLABS = 32
# A callable of time alone is sampled this often.
_SAMPLES = 1024


@dataclass(frozen=True, eq=False)
class Ranges:
    """Bounds of functions over the mesh's `box` and up to the time `end`.

    `drawn` holds, by name, the range of the values that a callable or a field has given so far.
    """

    box: np.ndarray
    end: float
    values: Values
    drawn: Mapping[str, Range]

    def _boxes(self, u: Range) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A row for each slab of time, and a column for each box."""
        count = _BOXES[int(np.count_nonzero(self.box[1] > self.box[0]))]
        ticks = [np.linspace(a, b, 1 + (count if b > a else 1)) for a, b in self.box.T]
        lows, highs = (np.meshgrid(*(t[part] for t in ticks)) for part in (np.s_[:-1], np.s_[1:]))
        boxes = {
            axis: (a.ravel(), b.ravel()) for axis, a, b in zip("xyz", lows, highs, strict=True)
        }
        slabs = np.linspace(0, self.end, _SLABS + 1)[:, None]
        return boxes | {"t": (slabs[:-1], slabs[1:]), "u": (np.array(u[0]), np.array(u[1]))}

    def _bounds(self, given: Coefficient, u: Range) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds of a function, which broadcast to the shape of `_boxes`."""
        given = given.at(self.values)
        if given.tree is not None:
            return enclose(given.tree, self._boxes(u))[:2]
        if given.arguments == ("t",):
            samples = given(t=np.linspace(0, self.end, _SAMPLES + 1)[1:])
            return samples.min(), samples.max()
        low, high = self.drawn.get(given.name, (-np.inf, np.inf))
        return np.array(low), np.array(high)

    def of(self, given: Coefficient, u: Range = (0.0, 0.0)) -> Range:
        """The range of a function, for u in this range."""
        low, high = self._bounds(given, u)
        return float(low.min()), float(high.max())

    def of_sum(self, terms: Iterable[Term], u: float = 0.0) -> Range:
        """The range of a sum of terms, at this u."""
        low = np.zeros(())
        high = np.zeros(())
        for term in terms:
            factors = self._bounds(term.factor, (u, u))
            coefficients = self._bounds(term.coefficient, (u, u))
            products = np.broadcast_arrays(
                *(bound_product(a, f) for a in factors for f in coefficients)
            )
            low = low + np.min(products, axis=0)
            high = high + np.max(products, axis=0)
        return float(low.min()), float(high.max())

    def _inflows(self, equation: Equation, u: float) -> Iterator[Range]:
        """The range of each source, flux and other supply, at this u."""
        by_region: dict[Region, list[Term]] = {}
        for term in equation.source:
            by_region.setdefault(term.region, []).append(term)
        yield from (self.of_sum(terms, u) for terms in by_region.values())
        yield from (self.of(source.rate) for source in equation.point_sources)
        yield from (self.of(reservoir.inflow) for reservoir in equation.reservoirs)
        if equation.reservoirs and equation.has_flow:  # a flow adds to one, and takes no fluid away
            yield -np.inf, np.inf
        fluxes = (c for c in equation.conditions if not c.dirichlet and c.transfer is None)
        yield from (self.of_sum(flux.data, u) for flux in fluxes)

    def of_data(self, equation: Equation) -> Range:
        """The range of the initial, Dirichlet and ambient values."""
        with_values = (c for c in equation.conditions if c.dirichlet or c.transfer is not None)
        ranges = [
            *map(self.of, equation.initial.values()),
            *(self.of_sum(c.data) for c in with_values if c.reservoir is None),
            *(self.of(reservoir.initial) for reservoir in equation.reservoirs if reservoir.initial),
            *([] if equation.ambient.number == 0 else [self.of(equation.ambient)]),
        ]
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    def not_negative(self, equation: Equation) -> bool:
        """Whether u stays at or above zero."""
        inflows = self._inflows(equation, 0.0)
        return self.of_data(equation)[0] >= 0 and all(low >= 0 for low, _ in inflows)

    def of_solution(self, equation: Equation, data: Range, potential: Range) -> Range:
        """The range of u. An end is infinite where something may drive u beyond the `data`."""
        losses = [*equation.absorption.values(), *(zone.decay for zone in equation.decaying_zones)]
        absorbs = any(part.number != 0 for part in losses)
        ends = []
        towards_zero = equation.ambient.number == 0
        for side, sign in enumerate((-1, 1)):
            bound = sign * data[side]
            if (potential[1] > 0 and towards_zero) or absorbs:  # u may decay to zero
                bound = max(bound, 0.0)
            grows = potential[0] < 0 and (bound > 0 or not towards_zero)
            fed = any(not sign * f[side] <= 0 for f in self._inflows(equation, sign * bound))
            ends.append(sign * (np.inf if grows or fed else bound) + 0.0)
        return ends[0], ends[1]
