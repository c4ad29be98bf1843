"""Keep the mesh from missing a narrow feature of a function: integrate it finely, or say so."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ...errors import Note
from ...expressions import formula
from ...expressions.coefficient import Coefficient
from ...expressions.intervals import enclose
from ...runtime.parallel import together
from ..coefficients import ValueRanges, quadrature_degree
from ..subdomains import IntegrationDomain, bounding_box, position, value_range
from ..terms import Integral
from .indicators import Indicator
from .simplices import Entities, tabulate
from .subdivision import NEGLIGIBLE, RefinedCells, Subdivision

# A term that may be off by more than this share of its total draws a warning.
ALLOWED = 0.01
# A term of u is checked at one u, this share of the way from its least to its largest value. An
# odd share seldom hits a zero of the term.
_TYPICAL = 0.618
# A term that is assembled at every step is checked again once its count of evaluations, or the
# bound of its formula, has grown by this factor. The bound grows when a feature is switched on.
_GROWTH = 1.5
_AHEAD = 1.25  # the bound is taken up to this multiple of the present time, so most steps need none


@dataclass(frozen=True, eq=False)
class Correction:
    """What takes the place of the forms' own quadrature on some cells or facets.

    Attributes:
        domain, dofs: those entities, and the local dofs of each, ghosts too.
        blocks: each one's integrals of `f v`, as a column, or of `f u v`.
        total: the integral of the magnitude of f, over the term's whole domain.
        change: how far the forms' own quadrature is off, summed in magnitude over the dofs.
        spot: where it is off most.
    """

    domain: IntegrationDomain
    dofs: np.ndarray
    blocks: np.ndarray
    total: float
    change: float
    spot: np.ndarray

    @classmethod
    def of(cls, refined: RefinedCells, space: fem.FunctionSpace, bilinear: bool) -> "Correction":
        """The correction from the fine rule on the `refined` cells. Collective."""
        subdivision = refined.subdivision
        element = subdivision.entities.restricted(space.element.basix_element)
        blocks = np.zeros((refined.ids.size, element.dim, element.dim if bilinear else 1))
        plain = np.zeros(blocks.shape[:2])
        size = 0.0
        with together(space.mesh.comm):
            for rows, rule, values in refined.fine():
                basis = tabulate(element, rule.reference)[0]
                weighted = (values * rule.weights)[:, :, None]
                np.add.at(blocks, rows, basis.mT @ (weighted * basis if bilinear else weighted))
                size += abs(weighted).sum()
            for rows, rule, values in refined.coarse():
                plain[rows] = (values * rule.weights) @ tabulate(element, rule.reference)[0, 0]
        changes = abs(blocks.sum(axis=2) - plain).sum(axis=1)
        size, change = subdivision.sum([size, changes.sum()])
        domain = subdivision.entities.domain.take(refined.ids)
        total = max(size, subdivision.magnitude)
        return cls(
            domain, domain.dofs(space), blocks, total, change, refined.where_largest(changes)
        )


class AdaptiveQuadrature:
    """Finds each integral's correction, and gathers warnings. Its methods are collective.

    `box` holds the mesh, and `extremes` has the range of what callables have returned so far.
    """

    def __init__(self, space: fem.FunctionSpace, coordinates: str) -> None:
        self.space = space
        self.box = bounding_box(space.mesh)
        self.degree = quadrature_degree(space.element.basix_element.degree)
        self.extremes = ValueRanges()
        self._coordinates = coordinates
        self._notes: dict[str, Note] = {}
        self._corrections = WeakKeyDictionary[Integral, Correction | None]()
        self._schedules = WeakKeyDictionary[Hashable, _Schedule]()

    @property
    def notes(self) -> list[Note]:
        return list(self._notes.values())

    def near(self, spot: np.ndarray) -> str:
        return f"near {position(spot[: self.space.mesh.geometry.dim], self.box)}"

    def warn(self, name: str, fault: str) -> None:
        """Warn that the function with this name has this fault, unless it has a warning already."""
        self._notes.setdefault(name, Note("unresolved", f"{name} {fault}"))

    def subdivision(
        self,
        domain: IntegrationDomain,
        coefficients: Sequence[Coefficient],
        radial: bool = True,
        **frozen: float,
    ) -> Subdivision | None:
        """The subdivision for the product of `coefficients`, with `t` and `u` as `frozen`.

        It is None if the product is constant in space, or holds UFL, which has no bounds. With
        `radial`, its integrals include the weight of a round body.
        """
        has_ufl = any(part.expression is not None for part in coefficients)
        if has_ufl or not _varying_name(coefficients):
            return None
        trees = [formula.replaced(p.tree, frozen) for p in coefficients if p.tree is not None]
        tree = reduce(lambda a, b: ("*", a, b), trees or [1.0])
        callables = [part for part in coefficients if part.function is not None]
        function = partial(self._sample, callables, frozen) if callables else None
        entities = Entities(domain, self._coordinates if radial else "cartesian")
        return Subdivision(entities, Indicator(tree, function), self.degree, self.box)

    def _sample(
        self, callables: Sequence[Coefficient], frozen: dict[str, float], x: np.ndarray
    ) -> np.ndarray:
        """The product of `callables` at `x`."""
        if "u" in frozen:  # the solution need not have this value there, so NaN is no fault
            u = np.full(x.shape[1], frozen["u"])
            factors = [np.nan_to_num(part(x=x, t=frozen["t"], u=u)) for part in callables]
        else:
            factors = [self.extremes.include(part.name, part(x=x, **frozen)) for part in callables]
        return math.prod(factors[1:], start=factors[0])

    def refined(self, subdivision: Subdivision | None, strict: bool = False) -> RefinedCells | None:
        """The refined cells, or None if the forms' own quadrature serves everywhere."""
        ids = None if subdivision is None else subdivision.marked()
        return None if subdivision is None or ids is None else subdivision.cut(ids, strict)

    def correction(self, integral: Integral) -> Correction | None:
        """An integral's correction; None if it needs none, or is not affine."""
        if not (integral.affine and integral.integrand.pointwise):
            return None
        if integral not in self._corrections:
            self._corrections[integral] = self._correction(integral)
        return self._corrections[integral]

    def _correction(self, integral: Integral) -> Correction | None:
        integrand = integral.integrand
        coefficients = [part.at(integral.values) for part in integral.coefficients]
        refined = self.refined(self.subdivision(integral.domain, coefficients), integrand.strict)
        if refined is None:
            return None
        correction = Correction.of(refined, self.space, integrand.bilinear)
        if refined.error_bound > ALLOWED * correction.total:
            self.warn(
                _varying_name(coefficients),
                f"has a feature {self.near(refined.spot)} that is too narrow to integrate on this "
                f"mesh, so its total may be off by more than {ALLOWED:.0%}. Refine the mesh there, "
                f"or give the feature a region or boundary of its own{integrand.remedy}.",
            )
        # Across a jump only the correction is smooth in the parameters, however little it changes.
        jumps = refined.subdivision.function.jumps
        return correction if jumps or correction.change > NEGLIGIBLE * correction.total else None

    def due(self, key: Hashable, coefficients: Sequence[Coefficient], time: float) -> bool:
        """Count one more evaluation of the term `key`, and say whether to check its quadrature."""
        name = _varying_name(coefficients)
        if not name or name in self._notes:
            return False
        if key not in self._schedules:
            self._schedules[key] = _Schedule([part.at({}) for part in coefficients], self.box)
        return self._schedules[key].due(time)

    def audit(self, integral: Integral) -> None:
        """Now and then, warn if the forms' quadrature is off for a term that has no correction."""
        coefficients = [part for part in integral.coefficients if part.expression is None]
        time = integral.symbols.time
        if not (integral.integrand.pointwise and self.due(integral, coefficients, time)):
            return
        frozen = {"t": time}
        if any("u" in part.arguments for part in coefficients):
            low, high = value_range(
                self.space.mesh.comm, integral.symbols.solution.x.array
            ).tolist()
            frozen["u"] = low + _TYPICAL * (high - low)
            if not np.isfinite(frozen["u"]):  # a blow-up, which the time loop reports
                return
        bound = [part.at(integral.values) for part in coefficients]
        refined = self.refined(self.subdivision(integral.domain, bound, True, **frozen))
        if refined is None:
            return
        correction = Correction.of(refined, self.space, bilinear=False)
        if correction.change + refined.error_bound > ALLOWED * correction.total:
            spot = correction.spot if correction.change > refined.error_bound else refined.spot
            hint = " Only terms a(t) f(x) are integrated more finely."
            self.warn(
                _varying_name(coefficients),
                f"changes too sharply for the mesh {self.near(spot)} at t = {time:.4g}, so it may "
                f"be off by more than {ALLOWED:.0%} of its total. Refine the mesh there."
                + ("" if integral.integrand.bilinear else hint),
            )


def _varying_name(coefficients: Sequence[Coefficient]) -> str:
    """The name of the last coefficient that varies in space, or "" if none does."""
    return next((part.name for part in reversed(coefficients) if "x" in part.arguments), "")


class _Schedule:
    """The times at which to check the quadrature of a term that is assembled at every step.

    Checking each time would cost too much. All ranks agree, without communicating.
    """

    def __init__(self, coefficients: Sequence[Coefficient], box: np.ndarray) -> None:
        self._trees = [p.tree for p in coefficients if p.tree is not None and "t" in p.arguments]
        # Any fixed range of u serves to compare one time with another.
        self._boxes = dict(zip("xyz", map(tuple, box.T), strict=True)) | {"u": (0.0, 1.0)}
        self._uses = 0
        self._uses_at_check = 0
        self._limit = 0.0
        self._within_limit_until = 0.0

    def due(self, time: float) -> bool:
        """Count one more evaluation, and say whether to check it."""
        self._uses += 1
        if self._uses < _GROWTH * self._uses_at_check and not self._over_limit(time):
            return False
        self._uses_at_check = self._uses
        self._limit = _GROWTH * self._bound(time, time)
        self._within_limit_until = 0.0
        return True

    def _over_limit(self, time: float) -> bool:
        if time > self._within_limit_until and self._bound(time, _AHEAD * time) <= self._limit:
            self._within_limit_until = _AHEAD * time
        return time > self._within_limit_until and self._bound(time, time) > self._limit

    def _bound(self, start: float, end: float) -> float:
        boxes = self._boxes | {"t": (start, end)}
        return float(sum(enclose(tree, boxes).most for tree in self._trees))
