"""`Problem`: the equation on a mesh, as the user states it."""

import copy
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from typing import Any, Literal

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..errors import InputError, counted, require_choice, require_count, require_keys
from ..expressions.coefficient import Coefficient, Region
from ..expressions.scope import FunctionLike, Scope, SumLike, require_names
from ..expressions.table import RecordLike, Table
from .boundary import BoundaryMarker, ConditionLike, condition
from .equation import AMBIENT, Equation, ImmobileZone, Matrix, OtherOrder, OtherTerm, PointSource
from .mesh import MOST_DEGREE, USUAL_DEGREE, Origin, origin_of, require_usable, well_mixed_body
from .parameters import Parameter, ParameterLike, StatedCurve, parameter, stated_curve
from .sensors import checked_point

type ByRegion[T] = T | Mapping[str | int, T]
type DiffusivityLike = FunctionLike | Sequence[Sequence[FunctionLike]] | np.ndarray
type VelocityLike = FunctionLike | Sequence[FunctionLike] | np.ndarray
type Coordinates = Literal["cartesian", "cylindrical", "spherical"]

_MOST_DIMENSIONS = {"cartesian": 3, "cylindrical": 2, "spherical": 1}


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation, but for its potential rho::

        capacity (d_t^alpha u + rho(t) (u - ambient)) + velocity . grad u
            - div(diffusivity grad u) + absorption u = source.

    Functions may be numbers, formulas, callables, UFL expressions or DOLFINx functions.
    A callable takes those of `x` (shape (3, n)), `t` and `u` that it names, and then any
    parameters. The equation's functions of position may also be dicts by region.

    Args:
        mesh: any DOLFINx mesh; or None for a well-mixed body of unit volume.
        alpha: the order of the Caputo derivative, in (0, 1].
        other_orders: dicts with an `order` in (0, 1] and a `weight`, which are numbers or formulas
            of parameters. Each adds `weight d_t^order u` to `d_t^alpha u`.
        immobile: dicts with a `ratio`, a `rate` and perhaps a `decay`, likewise. Each is a zone
            `m' = rate (u - m) - decay m` that starts at u, and adds `ratio rate (u - m)` to
            `d_t^alpha u`.
        source: of position, time and u; or a list of pairs `(a(t), f(x))`, which are summed. It is
            zero in regions that a dict leaves out.
        initial: of position.
        diffusivity: of position, time and u, or a symmetric positive matrix of such functions.
        velocity: a function of position and time for each axis, or a UFL vector. It is zero in
            regions that a dict omits. In a porous body it is the Darcy flux.
        ambient: of time: the value that the potential draws u towards.
        absorption: of position and time, not negative. It is zero in regions that a dict omits.
        capacity: of position and u, and positive: a porosity, a storage or a heat capacity.
        point_sources: dicts with a `point`, and the `rate(t)` that is put in there in all.
        boundary: `Dirichlet`, `Flux`, `Robin` or `Reservoir` by place: "xmin" to "zmax", a group's
            name or number, a predicate of `x`, or "all" for the rest. Elsewhere nothing diffuses
            in or out.
        parameters: names for every formula. Each is a number, an unknown `{"guess": ...}` with
            optional `"bounds"`, or a measured `{"value": ..., "error": ...}`.
        tables: series that formulas call by name, as in `inlet(t)`, linear between their rows.
        curves: unknown functions of time, which formulas call as they call tables. Each is a dict
            with a "guess", and perhaps "bounds", a "penalty" and "breaks". `solve` takes the guess.
        coordinates: "cylindrical" takes x as the radius and, in 2D, y as the axis. "spherical"
            takes x as the radius, in 1D.
        degree: of the Lagrange elements, from 1 to 4. By default it is 1; but where the cells are
            chosen, 3 in 1D and 2 otherwise.
        refine: whether a fit may go beyond the stated cells or degree, where they move its answer.
        cell_tags, facet_tags: numbered groups, for a mesh that does not carry its own.
    """

    mesh: Mesh
    _: KW_ONLY
    alpha: float
    other_orders: Sequence[Mapping[str, float | str]] = ()
    immobile: Sequence[Mapping[str, float | str]] = ()
    source: ByRegion[SumLike] = 0.0
    initial: ByRegion[FunctionLike] = 0.0
    diffusivity: ByRegion[DiffusivityLike] = 1.0
    velocity: ByRegion[VelocityLike] | None = None
    ambient: FunctionLike = 0.0
    absorption: ByRegion[FunctionLike] = 0.0
    capacity: ByRegion[FunctionLike] = 1.0
    point_sources: Sequence[Mapping[str, Any]] = ()
    boundary: Mapping[BoundaryMarker, ConditionLike] | None = None
    parameters: Mapping[str, ParameterLike] | None = None
    tables: Mapping[str, RecordLike] | None = None
    curves: Mapping[str, Mapping[str, Any]] | None = None
    coordinates: Coordinates = "cartesian"
    degree: int = None  # type: ignore[assignment]  # until it is checked
    refine: bool = True
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    _stated: "Problem | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_mesh()
        if not (isinstance(self.alpha, numbers.Real) and 0 < self.alpha <= 1):
            raise InputError(f"alpha must satisfy 0 < alpha <= 1, not {self.alpha!r}.")
        object.__setattr__(self, "alpha", float(self.alpha))
        for key, example in (
            ("boundary", '{"all": Dirichlet(0)}'),
            ("parameters", '{"D": {"guess": 1}}'),
            ("tables", '{"inlet": "inlet.csv"}'),
            ("curves", '{"q": {"guess": 0}}'),
        ):
            if not isinstance(getattr(self, key), Mapping | None):
                raise InputError(f"{key} must be a dict, such as {example}.")
        # Copies, so that a loop may reuse its dict for the next problem.
        for item in fields(self):
            object.__setattr__(self, item.name, _copied(getattr(self, item.name)))
        require_names(self.parameters or (), self.tables or (), self.curves or ())
        # A slip in a formula shows now. The tables are read when the start time is known.
        scope = self.scope({name: Table(name) for name in self.tables or ()})
        self.equation(scope)
        for name in self.curves or ():
            scope.guess(name)

    def _check_mesh(self) -> None:
        if self.mesh is None:
            object.__setattr__(self, "mesh", well_mixed_body())
        require_usable(self.mesh)
        usual = USUAL_DEGREE[self.mesh.topology.dim] if origin_of(self.mesh) == "chosen" else 1
        degree = usual if self.degree is None else self.degree
        object.__setattr__(self, "degree", require_count("degree", degree, 1, MOST_DEGREE))
        if not isinstance(self.refine, bool):
            raise InputError(f"refine must be True or False, not {self.refine!r}.")
        spatial = {
            "boundary": self.boundary,
            "velocity": self.velocity is not None,
            "point_sources": self.point_sources,
            "coordinates": self.coordinates != "cartesian",
        }
        for key, stated in spatial.items():
            if stated and origin_of(self.mesh) == "well-mixed":
                raise InputError(f"{key} needs a mesh. Without one, the body is well mixed.")
        require_choice("coordinates", self.coordinates, _MOST_DIMENSIONS)
        dimension = self.mesh.geometry.dim
        most = _MOST_DIMENSIONS[self.coordinates]
        if dimension > most:
            raise InputError(
                f'coordinates = "{self.coordinates}" takes x as the radius, on a mesh of at most '
                f"{counted(most, 'dimension')}. This one has {dimension}."
            )

    @property
    def origin(self) -> Origin:
        """That of the mesh, which also counts as refined if a fit has raised its degree."""
        origin = origin_of(self.mesh)
        return "refined" if origin == "stated" and self.degree > self.stated.degree else origin

    @property
    def stated(self) -> "Problem":
        """The problem as the user gave it, before any mesh was chosen or refined."""
        return self._stated or self

    def on(self, mesh: Mesh, degree: int) -> "Problem":
        """The same problem with these elements. Another mesh must carry the problem's tags."""
        changes = {"mesh": mesh, "degree": degree, "_stated": self.stated}
        if mesh is not self.mesh:
            changes |= {"cell_tags": None, "facet_tags": None}
        problem = copy.copy(self)
        vars(problem).update(changes)
        return problem

    @property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters, checked."""
        return tuple(parameter(*item) for item in (self.parameters or {}).items())

    @property
    def values(self) -> dict[str, float]:
        """The value or guess of each parameter, and alpha."""
        return {p.name: p.value for p in self.declared} | {"alpha": self.alpha}

    @property
    def stated_curves(self) -> tuple[StatedCurve, ...]:
        """The curves, checked."""
        return tuple(stated_curve(*item) for item in (self.curves or {}).items())

    def scope(self, tables: Mapping[str, Table]) -> Scope:
        """The names of its formulas, with these tables, and with the guesses of all unknowns."""
        return Scope(self.values, tables={**tables, **{c.name: c.call for c in self.stated_curves}})

    def equation(self, scope: Scope) -> Equation:
        """The checked data, with the names of `scope` put in."""
        space = "" if origin_of(self.mesh) == "well-mixed" else "xyz"[: self.mesh.geometry.dim]
        steady = partial(scope.coefficient, variables=space)
        timed = partial(scope.coefficient, variables=space + "t")
        of_solution = partial(scope.coefficient, variables=space + "u")
        flow = {} if self.velocity is None else self.velocity
        return Equation(
            source=tuple(
                term
                for region, (name, value) in _regions("source", self.source).items()
                for term in scope.terms(name, value, space + "tu", region)
            ),
            point_sources=_point_sources(scope, self.point_sources, self.mesh.topology.dim),
            initial=_each("initial", self.initial, steady),
            capacity=_each("capacity", self.capacity, of_solution),
            diffusivity=_each("diffusivity", self.diffusivity, partial(_matrix, scope, space)),
            velocity=_each("velocity", flow, partial(_vector, scope, space)),
            ambient=scope.coefficient(AMBIENT, self.ambient, "t"),
            absorption=_each("absorption", self.absorption, timed),
            conditions=tuple(
                condition(scope, where, given, space)
                for where, given in (self.boundary or {}).items()
            ),
            other_orders=(
                *_other_terms(scope, "other_orders", self.other_orders, OtherOrder),
                *_other_terms(scope, "immobile", self.immobile, ImmobileZone),
            ),
        )


def _copied(given: Any) -> Any:
    """New dicts, lists and arrays, around the same functions."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_copied, given))
    return given.copy() if isinstance(given, np.ndarray) else given


def _regions(key: str, given: Any) -> dict[Region, tuple[str, Any]]:
    """The name to use in messages, and the value, for each region."""
    if not isinstance(given, Mapping):
        return {None: (key, given)}
    return {region: (f"{key}.{region}", value) for region, value in given.items()}


def _each[T](key: str, given: Any, check: Callable[[str, Any], T]) -> dict[Region, T]:
    """The checked value for each region, or for None if one value holds everywhere."""
    return {region: check(*named) for region, named in _regions(key, given).items()}


def _matrix(scope: Scope, space: str, name: str, value: Any) -> Matrix:
    """Check a diffusivity. A scalar becomes a 1 x 1 matrix. `space` is "x", "xy" or "xyz"."""
    size = len(space)
    if getattr(value, "ufl_shape", None) == (size, size):
        value = [[value[i, j] for j in range(size)] for i in range(size)]
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [[scope.coefficient(name, value, space + "tu")]]
    if len(value) != size or not all(hasattr(row, "__len__") and len(row) == size for row in value):
        raise InputError(f"{name} must be a {size} x {size} matrix on this mesh.")
    return [[scope.coefficient(name, entry, space + "tu") for entry in row] for row in value]


def _vector(scope: Scope, space: str, name: str, value: Any) -> list[Coefficient]:
    """Check a velocity, which has a component for each letter of `space`."""
    size = len(space)
    if getattr(value, "ufl_shape", None) == (size,):
        value = [value[i] for i in range(size)]
    if isinstance(value, np.ndarray):
        value = value.tolist()
    entries = value if isinstance(value, list | tuple) else [value]
    if len(entries) != size:
        raise InputError(
            f"{name} must have {counted(size, 'component')} on this mesh, such as "
            f"{[1] + [0] * (size - 1)}."
        )
    return [scope.coefficient(name, entry, space + "t") for entry in entries]


def _entries(
    key: str, given: Any, required: Sequence[str], allowed: Sequence[str], example: str
) -> Sequence[Mapping[str, Any]]:
    """Check the keys in a list of dicts. A single dict stands for a list of one."""
    entries = [given] if isinstance(given, Mapping) else given
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, Mapping) and set(required) <= set(entry) for entry in entries
    ):
        raise InputError(
            f"{key} must be a list, and each entry must have its {' and its '.join(required)}, "
            f"as in [{{ {example} }}]."
        )
    for index, entry in enumerate(entries):
        require_keys(f"{key}[{index}]", entry, allowed)
    return entries


def _other_terms(
    scope: Scope, key: str, given: Any, kind: type[OtherOrder] | type[ImmobileZone]
) -> Iterator[OtherTerm]:
    """Check a list of dicts, each with the first two fields of `kind`, and perhaps its third."""
    names = [item.name for item in fields(kind)]
    example = f"{names[0]} = 0.5, {names[1]} = 2"
    for index, entry in enumerate(_entries(key, given, names[:2], names, example)):
        parts = {
            name: scope.coefficient(f"The {name} of {key}[{index}]", value, "")
            for name, value in entry.items()
        }
        term = kind(**parts)
        term.at(scope.values)  # refuses a value that is out of range
        yield term


def _point_sources(scope: Scope, given: Any, dimension: int) -> tuple[PointSource, ...]:
    keys = ("point", "rate")
    example = f"point = {[0.0] * dimension}, rate = 1"
    return tuple(
        PointSource(
            checked_point(f"The point of point source {number}", entry["point"], dimension),
            scope.coefficient(f"The rate of point source {number}", entry["rate"], "t"),
        )
        for number, entry in enumerate(_entries("point_sources", given, keys, keys, example), 1)
    )
