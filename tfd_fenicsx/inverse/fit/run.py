"""Run the fit that a potential calls for, and put its answer in the user's terms."""

from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from ...errors import Interrupted, Note, NumericalError
from ...expressions import formula
from ...expressions.formula import Values
from ...models.reduced_order import ReducedModel
from ..diagnostics import warnings
from ..diagnostics.consistency import bound_notes
from ..diagnostics.constancy import ConstancyTest
from ..diagnostics.identifiability import Estimates
from ..estimates import Constant, Estimate, Outlier
from ..forward.forward_map import COARSE, Forward
from ..settings import Settings
from .curve_fit import CurveFit
from .parametric_fit import FormulaFit
from .state import State, Uncertainty
from .unknowns import Unknown, Unknowns


class Fields(TypedDict, total=False):
    """The fit's part of a `Recovery`, which describes each."""

    potential: np.ndarray
    readings: np.ndarray
    misfit: float
    noise: float
    converged: bool
    iterations: int
    partial: bool
    parameters: dict[str, Estimate]
    outliers: tuple[Outlier, ...]
    correlation_time: float | None
    lower: np.ndarray
    upper: np.ndarray
    correlations: np.ndarray
    alpha_error: float
    alpha_interval: tuple[float, float]
    penalty: str
    weight: float
    jumps: tuple[float, ...]
    constant: Constant
    sensitivity: dict[str, float]


@dataclass(frozen=True)
class FitResult:
    """The warnings are ranked: `grave` ones put the whole answer in doubt, `lesser` ones a part.

    `noise` is each sensor's at its first sample.
    """

    values: Values
    noise: np.ndarray
    fields: Fields
    grave: list[Note]
    lesser: list[Note] = field(default_factory=list)


def unknowns_of(forward: Forward, alpha: float) -> Unknowns:
    """The parameters in the user's order, and alpha last."""
    positive = set(forward.models.positive)
    if forward.formula is not None and (tree := forward.formula.tree) is not None:
        positive |= formula.pole_names(tree)
        if forward.settings.lowest >= 0:
            positive |= formula.scale_names(tree)
    items = [Unknown.of(parameter, positive) for parameter in forward.models.parameters]
    return Unknowns(items + [Unknown.order(alpha)] * forward.settings.estimate_alpha)


class Fitting:
    """One fit. It stays on the rank that ran it, for the questions that come after its findings."""

    def __init__(self, forward: Forward, alpha: float) -> None:
        unknowns = unknowns_of(forward, alpha)
        values = {"alpha": alpha} | {item.name: item.start for item in unknowns}
        kind = CurveFit if forward.formula is None else FormulaFit
        self.fit: CurveFit | FormulaFit = kind(forward, unknowns, values)
        self._uncertainty: Uncertainty | None = None

    def run(self) -> FitResult:
        """After Ctrl-C, the findings are the last iterate."""
        fit = self.fit
        try:
            self._uncertainty = spread = fit.run()
            return self._findings(spread)
        except Interrupted:
            if np.isnan(fit.readings).any():
                raise
        fields = _iterate(fit) | {"partial": True, "converged": False}
        note = Note(
            "stopped",
            f"The fit was stopped after {fit.iterations} iterations. This is its last iterate, "
            "with no errors and no checks.",
        )
        return FitResult(fit.values, fit.noise.deviations[0], fields, [note])

    def _findings(self, spread: Uncertainty) -> FitResult:
        fit, settings = self.fit, self.fit.forward.settings
        estimates = Estimates(fit, spread)
        fields = _iterate(fit) | _errors(fit, spread, estimates)
        grave = [*_convergence_notes(fit), *estimates.notes]
        lesser = warnings.outlier_notes(fit)
        # Each of these explains the symptoms that the later ones would report.
        causes = warnings.unexplained_notes(fit)
        if isinstance(fit, CurveFit):
            fields |= _curve(fit)
            try:
                verdict = ConstancyTest(fit, spread.dof)
                fields |= _verdict(fit, verdict)
                causes = causes or warnings.explanation_notes(fit, verdict.explanations())
            except NumericalError:
                lesser.append(
                    Note(
                        "no-verdict",
                        "With a constant potential the solution blows up, so none was tried.",
                    )
                )
            grave += bound_notes(fields["potential"], settings)
            lesser += warnings.signal_notes(fit) + warnings.order_notes(fit)
        else:
            grave += _formula_notes(fields["potential"], settings)
        symptoms = warnings.false_start_notes(fit) if isinstance(fit, CurveFit) else []
        grave += causes or symptoms + warnings.residual_notes(fit, spread.dof)
        return FitResult(fit.values, fit.noise.deviations[0], fields, grave, lesser)

    def mesh_notes(self, finer: ReducedModel) -> list[Note]:
        """Would the answer move by its own error, were the model this one on a finer mesh?"""
        fit, spread, forward = self.fit, self._uncertainty, self.fit.forward
        assert spread is not None
        steps = forward.steering(fit.rho, fit.alpha, COARSE)
        change = forward.response.readings(
            finer, forward.potential(fit.values, fit.rho), fit.alpha, steps
        ) - forward.readings(fit.values, fit.rho, steps)
        curve, theta = fit.response_to(fit.noise.white(change))
        errors = np.linalg.norm(spread.root, axis=1)
        ratios = dict(zip(fit.unknowns.names, abs(theta) / errors, strict=True))
        moves = dict(zip(ratios, theta * fit.unknowns.slopes(fit.theta), strict=True))
        if curve.size:
            ratios["the potential"] = np.sqrt(np.mean((curve / spread.potential) ** 2))
            moves["the potential"] = np.sqrt(np.mean(curve**2))
        if not ratios or ratios[worst := max(ratios, key=ratios.__getitem__)] < 1:
            return []
        size = np.sqrt(np.mean(change[fit.data.present] ** 2))
        return [
            Note(
                "coarse-mesh",
                "The mesh is too coarse for the data's precision: its error at the sensors is "
                f"about {size:.2g}, which moves {worst} by about {abs(moves[worst]):.2g}. The "
                "errors and the band leave that out. Refine the mesh, or raise the degree.",
            )
        ]


def _convergence_notes(fit: State) -> list[Note]:
    if fit.converged:
        return []
    return [
        Note(
            "not-converged",
            f"The fit did not converge in {fit.iterations} iterations. Check the model against the "
            "data, and the guesses and bounds.",
        )
    ]


def _formula_notes(potential: np.ndarray, settings: Settings) -> list[Note]:
    low, high = settings.lowest, settings.highest
    if (low, high) == (0, np.inf) or low <= potential.min() <= potential.max() <= high:
        return []
    return [
        Note(
            "on-bound",
            f"The potential leaves the bounds [{low:g}, {high:g}], which hold only a free curve. "
            "Give the formula's parameters bounds of their own.",
        )
    ]


def _potential(fit: State) -> np.ndarray:
    potential, settings = fit.forward.at_samples(fit.values, fit.rho), fit.forward.settings
    if fit.rho is None:
        return potential
    return np.clip(potential, settings.lowest, settings.highest)  # against rounding


def _iterate(fit: State) -> Fields:
    data, noise = fit.data, fit.noise
    names = [name for name in fit.unknowns.names if name != "alpha"]
    aside = zip(*np.nonzero(data.present & ~noise.kept), strict=True)
    deviations = noise.deviations[noise.kept]
    return {
        "potential": _potential(fit),
        "readings": fit.readings,
        "misfit": float(np.sqrt(np.mean(fit.residual[noise.kept] ** 2))),
        "noise": float(np.sqrt(np.mean(deviations**2)) if np.ptp(deviations) else deviations[0]),
        "converged": fit.converged,
        "iterations": fit.iterations,
        "parameters": {name: Estimate(fit.values[name], np.nan, np.nan, np.nan) for name in names},
        "outliers": tuple(Outlier(data.names[sensor], float(data.times[n])) for n, sensor in aside),
        "correlation_time": noise.correlation.length * data.end if noise.correlation else None,
    }


def _errors(fit: State, spread: Uncertainty, estimates: Estimates) -> Fields:
    settings, parameters = fit.forward.settings, dict(estimates.by_name)
    potential = _potential(fit)
    half = fit.quantile(spread.dof) * spread.potential
    # The bounds do not hold a formula, but its band keeps to them where it does.
    low = np.where(potential < settings.lowest, -np.inf, settings.lowest)
    high = np.where(potential > settings.highest, np.inf, settings.highest)
    fields: Fields = {
        "lower": np.clip(potential - half, low, high),
        "upper": np.clip(potential + half, low, high),
        "parameters": parameters,
    }
    if parameters:
        fields["correlations"] = estimates.correlations
    if order := parameters.pop("alpha", None):
        fields |= {"alpha_error": order.error, "alpha_interval": (order.lower, order.upper)}
    return fields


def _curve(fit: CurveFit) -> Fields:
    settings, jumps = fit.forward.settings, warnings.jump_times(fit)
    return {
        "penalty": "jumps" if jumps.size or settings.penalty == "jumps" else "smooth",
        "weight": settings.weight or 1 / fit.choice.prior_variance,
        "jumps": tuple(jumps.tolist()),
    }


def _verdict(fit: CurveFit, verdict: ConstancyTest) -> Fields:
    named = replace(fit.data, labels=fit.data.names)
    return {
        "constant": verdict.constant,
        "sensitivity": {
            warnings.described(named, doubt).removeprefix("the "): shift
            for doubt, shift in verdict.sensitivity().items()
        },
    }
