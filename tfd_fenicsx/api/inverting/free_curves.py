"""The curves that a fit looks for: where they may stand, their bounds, and their breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, Note
from ...expressions import formula
from ...expressions.coefficient import Coefficient, split
from ...inverse.free_curve import POTENTIAL, FreeCurve
from ...inverse.settings import Settings
from ...models.build import ModelBuilder
from ...problem.equation import Equation
from ...problem.experiment import Experiment
from ...problem.parameters import StatedCurve
from ..inputs.records import Clock

_GUESS_ROWS = 1025  # of the table that stands for a guess, until the fit has an iterate
_LEAST_SHARE = 1e-3  # of its guess, below which a curve that may not be zero is not taken


@dataclass(frozen=True, eq=False)
class FreeCurves:
    """What a fit works on: a `builder` whose formulas call the `curves`, and the `potential`."""

    builder: ModelBuilder
    potential: Coefficient
    curves: tuple[FreeCurve, ...] = ()
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(
        cls, builder: ModelBuilder, settings: Settings, clock: Clock, end: float
    ) -> "FreeCurves":
        stated = builder.problem.stated_curves
        times = np.linspace(0, end, _GUESS_ROWS)
        if not stated and settings.potential is None:
            breaks, notes = _on_the_clock("inverse.breaks", settings.breaks, clock, end)
            zero = Coefficient.of_tree(POTENTIAL, 0.0)
            bounds = (settings.lowest, settings.highest)
            free = FreeCurve(POTENTIAL, zero, bounds, settings.penalty, breaks, settings.weight)
            call = Coefficient.of_tree("potential", (free.table(times, 0 * times), "t"))
            return cls(builder, call, (free,), tuple(notes))
        guesses = {curve.name: builder.scope.guess(curve.name) for curve in stated}
        tables = {
            c.name: replace(c.call, times=times, values=guesses[c.name](t=times)) for c in stated
        }
        builder = replace(builder, values={**builder.values, **tables})
        given = 0.0 if settings.potential is None else settings.potential
        potential = builder.scope.coefficient("inverse.potential", given, "t")
        curves = []
        notes = []
        if stated:
            experiment = builder.parametric(settings.estimate_alpha)
            _require_not_in_sensors(experiment)
            equation = experiment.equation
            _require_fittable(equation, potential, stated)
        for curve in stated:
            bounds = _bounds(curve, tables[curve.name].values, equation, potential, settings)
            breaks, more = _on_the_clock(f"curves.{curve.name}.breaks", curve.breaks, clock, end)
            curves.append(FreeCurve(curve.name, guesses[curve.name], bounds, curve.penalty, breaks))
            notes += more
        return cls(builder, potential, tuple(curves), tuple(notes))


def _require_not_in_sensors(experiment: Experiment) -> None:
    for part in experiment.sensor_coefficients():
        if part.curves:
            name = min(part.curves)
            raise InputError(
                f"{part.name}: the curve {name} cannot be fitted in a sensor. Give a formula with "
                'parameters, as in offset = "a + b*t".'
            )


def _require_fittable(
    equation: Equation, potential: Coefficient, stated: Sequence[StatedCurve]
) -> None:
    used = potential.curves.union(*(part.curves for part in equation.coefficients()))
    idle = [curve.name for curve in stated if curve.name not in used]
    if idle:
        raise InputError(
            f"No formula calls the curve {idle[0]}, so there is nothing to fit. Write {idle[0]}(t) "
            f'in one, as in flux = "{idle[0]}(t)". A callable cannot call a curve.'
        )
    for matrix in (matrix for matrix in equation.diffusivity.values() if len(matrix) > 1):
        name = min((name for row in matrix for entry in row for name in entry.curves), default=None)
        if name:
            raise InputError(
                f"{matrix[0][0].name}: the curve {name} cannot be fitted in a matrix. It can in a "
                f'scalar, as in diffusivity = "{name}(t)", and by region.'
            )


def _bounds(
    curve: StatedCurve,
    guess: np.ndarray,
    equation: Equation,
    potential: Coefficient,
    settings: Settings,
) -> tuple[float, float]:
    """The stated bounds, and a lower one where the curve must stay positive."""
    key = f"curves.{curve.name}"
    low, high = curve.bounds
    if not low <= guess.min() <= guess.max() <= high:
        raise InputError(f"{key}.guess is outside its bounds [{low:g}, {high:g}].")

    def scales(parts: Sequence[Coefficient]) -> bool:
        factors = (term.factor for part in parts if part.curves for term in split(part))
        return any(curve.name in formula.scale_names(factor.tree or 0.0) for factor in factors)

    diffusivities = [matrix[0][0] for matrix in equation.diffusivity.values()]
    divisors = (
        formula.pole_names(part.tree or 0.0) for part in (potential, *equation.coefficients())
    )
    losses = [*equation.operator_coefficients(), *[potential] * (settings.lowest >= 0)]
    if guess.min() > 0 and (scales(diffusivities) or any(curve.name in d for d in divisors)):
        return (low if low > 0 else _LEAST_SHARE * guess.min()), high
    return (max(low, 0.0) if guess.min() >= 0 and scales(losses) else low), high


def _on_the_clock(
    key: str, given: Sequence[Any], clock: Clock, end: float
) -> tuple[tuple[float, ...], list[Note]]:
    """The breaks within the record, as times from t = 0."""
    times, notes = clock.times_of(key, given, end)
    inside = (times > 0) & (times < end)
    if times.size and not inside.any():
        raise InputError(
            f"{key}: none lies within the record, which runs from t = 0 to {end:.6g}. Numbers "
            "count from time.start."
        )
    outside = [f"{time:.6g}" for time in times if not 0 <= time <= end]
    if outside:
        text = f"{key}: t = {', '.join(outside)} is outside the record, and was left out."
        notes.append(Note("unused-option", text))
    return tuple(np.unique(times[inside]).tolist()), notes
