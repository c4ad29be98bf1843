"""The reduced models of an experiment, as a function of its fitted parameters."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from math import isclose

from ...expressions.coefficient import Coefficient
from ...expressions.formula import Values
from ...problem.equation import signs
from ...problem.parameters import Curve
from ...runtime.parallel import Leader
from ..reduced_order import ReducedModel
from .affine_model import AffineModel, Perturbations, direct_at_start
from .error_estimate import ShiftRange
from .reductor import Reduction, Reductor

# Opens the matrices at these values of the parameters, for these rates, on this stack.
type Opener = Callable[[ExitStack, Values, ShiftRange], Reductor]

# A basis serves parameters within this relative distance of those that it was made for. The
# readings' error is the square of the change, times the basis's errors for input and sensor.
_NEAR = 0.01
# A difference quotient goes back and forth between a few values of the parameters in coefficients.
_KEPT_PROJECTIONS = 8


class ParametricModel:
    """The reduced model as a function of the fitted parameters.

    `at` gives the model for any values, in one basis; `update_basis` makes that basis fit them.
    Call both inside `leader.run`, on rank 0 alone: the other ranks join in for work on the mesh.

    Attributes:
        parameters: the fitted ones.
        experiment: the one that the first basis was made for, with those as names.
        reduction: the present basis, with its model at the values that it was made for.
    """

    def __init__(
        self,
        stack: ExitStack,
        opener: Opener,
        span: ShiftRange,
        shared: Reduction | None,
        leader: Leader,
    ) -> None:
        self._opener = opener
        self.leader = leader
        leader.register(self)
        self._stack = stack.enter_context(ExitStack())
        self._open: Reductor | None = None
        self._projections: dict[tuple[float, ...], AffineModel] = {}
        if shared is None:
            self._rebuild({}, span)
        else:
            self.reduction = shared
        experiment = self.reduction.experiment
        self._nominal = dict(experiment.scope.values)
        self.parameters = tuple(p for p in experiment.problem.declared if p.fitted)
        self.experiment = experiment
        self._signs = [sign for sign in signs(experiment.equation) if sign.parameters]

    def at(self, values: Values, perturbations: Perturbations | None = None) -> ReducedModel:
        """The model at these values. It raises `InputError` if they make the problem invalid."""
        values = self._nominal | dict(values)
        if not all(sign.settled(values, self.reduction.box) for sign in self._signs):
            self.leader.call(self._require_signs, values)
        return self._projection(values).model(values, perturbations)

    def derivatives(self, values: Values) -> dict[str, ReducedModel]:
        """For each parameter that only scales inputs, a model whose readings are the derivative."""
        if not self.reduction.input_slopes:
            return {}
        values = self._nominal | dict(values)
        model = self.at(values).at_rest()
        zero = Coefficient.of_tree("zero", 0.0)
        derivatives = {}
        for name, slopes in self.reduction.input_slopes.items():
            indices = range(len(model.factors))
            factors = tuple(slopes[i].at(values) if i in slopes else zero for i in indices)
            # A sensor with a lag starts from its first reading, which may hold the load.
            first = direct_at_start(factors, model.direct)
            derivatives[name] = replace(model, factors=factors, initial_readings=first)
        return derivatives

    @property
    def _needs_own_bases(self) -> bool:
        """Whether each value of the parameters that change the basis needs a basis of its own.

        One basis gives a sensor's derivatives by those parameters, because it was also grown
        from the sensor's row. A profile has too many rows for that. A hyper-reduced basis needs
        neither, since it is trained on nearby values of the parameters.
        """
        experiment = self.experiment
        return experiment.profile_points is not None and not experiment.equation.training_reason

    def _projection(self, values: Values) -> AffineModel:
        names = self.reduction.nonaffine_parameters
        project = self._project
        if self._needs_own_bases:
            names = self.reduction.basis_parameters
            project = self._reduce
        if not self._moved(names, values, 0):
            return self.reduction.projection
        key = tuple(values[name] for name in sorted(names))
        projection = self._projections.pop(key, None) or self.leader.call(project, values)
        self._projections[key] = projection
        if len(self._projections) > _KEPT_PROJECTIONS:
            del self._projections[next(iter(self._projections))]
        return projection

    def update_basis(
        self, values: Values, span: ShiftRange, potential: Curve | None = None, fields: bool = False
    ) -> bool:
        """Make the models accurate near `values`, for these rates; say whether they changed.

        With `fields`, the states of the model at `values` also expand to the right fields. Only
        a hyper-reduced model depends on the `potential`.
        """
        values = self._nominal | dict(values)
        reduction = self.reduction
        span = span.with_orders(reduction.experiment.equation.orders_at(values))
        if not self._moved(reduction.basis_parameters, values, 0 if fields else _NEAR):
            # A slower body has the error that the basis's own body has in a quicker run.
            speed = reduction.projection.speed
            slower = speed(reduction.experiment.scope.values) / speed(values)
            excess = reduction.goal.excess(reduction.estimator.at(values), span.quickened(slower))
            if excess.max() <= reduction.goal.spare:
                return False
        self.leader.call(self._rebuild, values, span)
        return True

    def _moved(self, names: frozenset[str], values: Values, share: float) -> bool:
        """Whether any of the `names` is more than this share from its value in the basis."""
        in_basis = self.reduction.experiment.scope.values
        return not all(isclose(values[name], in_basis[name], rel_tol=share) for name in names)

    def _close(self) -> None:
        self._open = None
        self._stack.close()

    def _rebuild(self, values: Values, span: ShiftRange) -> None:
        self._close()
        reductor = self._opener(self._stack, values, span)
        self.reduction = reductor.reduce()
        self._projections.clear()
        self._open = reductor
        if not self.reduction.nonaffine_parameters:  # the fit can use the memory
            self._close()

    def _opened(self) -> Reductor:
        """The reductor of the present basis. Its matrices are assembled again if need be."""
        if self._open is None:
            self._close()
            reduction = self.reduction
            reductor = self._opener(self._stack, reduction.experiment.scope.values, reduction.span)
            if reduction.nonaffine_parameters:
                reductor.resume(reduction)
            self._open = reductor
        return self._open

    def _require_signs(self, values: Values) -> None:
        self._opened().system.forms.require_signs(values)

    def _project(self, values: Values) -> AffineModel:
        return self._opened().project(values)

    def _reduce(self, values: Values) -> AffineModel:
        with ExitStack() as stack:
            return self._opener(stack, values, self.reduction.span).reduce().projection
