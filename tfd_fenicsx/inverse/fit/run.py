"""Run the fit that a potential calls for, and put its answer in the user's terms."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import Interrupted, Note, NumericalError
from ...expressions import formula
from ...expressions.formula import Values
from ..diagnostics import warnings
from ..diagnostics.consistency import bound_notes
from ..diagnostics.constancy import ConstancyTest
from ..diagnostics.identifiability import Estimates
from ..estimates import Estimate, Outlier, Recovered
from ..forward.forward_map import ForwardMap, Iterate, ReducedForwardMap
from ..settings import Settings
from .curve_fit import CurveFit
from .rounds import Fit, Uncertainty
from .state import State
from .unknowns import Unknown, Unknowns


@dataclass(frozen=True)
class FitResult:
    """A fit's answer. Its own warnings put the whole of it in doubt, and `lesser` ones a part.

    `values` has alpha and the fitted parameters, and `noise` each sensor's at its first reading.
    """

    recovered: Recovered
    values: Values
    noise: np.ndarray
    lesser: tuple[Note, ...] = ()


def unknowns_of(forward: ForwardMap, alpha: float) -> Unknowns:
    """The parameters in the user's order, and alpha last."""
    positive = set(forward.models.positive)
    if forward.formula is not None and (tree := forward.formula.tree) is not None:
        positive |= formula.pole_names(tree)
        if forward.settings.lowest >= 0:
            positive |= formula.scale_names(tree)
    items = [Unknown.of(parameter, positive) for parameter in forward.models.parameters]
    return Unknowns(items + [Unknown.order(alpha)] * forward.settings.estimate_alpha)


class Fitting:
    """One fit. It stays on the rank that ran it, for the questions that come after its answer."""

    def __init__(self, forward: ForwardMap, alpha: float) -> None:
        unknowns = unknowns_of(forward, alpha)
        iterate = Iterate({"alpha": alpha} | unknowns.named(unknowns.guesses))
        self.fit: Fit
        if forward.formula is None:
            assert isinstance(forward, ReducedForwardMap)
            self.fit = CurveFit(forward, unknowns, iterate)
        else:
            self.fit = Fit(forward, unknowns, iterate)
        self._uncertainty: Uncertainty | None = None

    def run(self) -> FitResult:
        """The fit's answer; or after Ctrl-C, its last iterate."""
        fit = self.fit
        try:
            self._uncertainty = fit.run()
            return self._result(self._uncertainty)
        except Interrupted:
            if np.isnan(fit.readings).any():
                raise
        note = Note(
            "stopped",
            f"The fit was stopped after {fit.iterations} iterations. This is its last iterate, "
            "with no errors and no checks.",
        )
        last = replace(
            _iterate(fit, fit.observations.tabled(fit.readings)),
            partial=True,
            converged=False,
            warnings=(note,),
        )
        return FitResult(last, fit.iterate.values, _first_noise(fit))

    def _result(self, uncertainty: Uncertainty) -> FitResult:
        fit, settings = self.fit, self.fit.forward.settings
        estimates = Estimates(fit, uncertainty)
        found = _iterate(fit, fit.forward.table(fit.iterate, fit.refinement))
        found = _with_errors(found, fit, uncertainty, estimates)
        grave = [*_convergence_notes(fit), *estimates.notes]
        lesser = warnings.outlier_notes(fit)
        # Each of these explains the symptoms that the later ones would report.
        causes, symptoms = warnings.unexplained_notes(fit), []
        if isinstance(fit, CurveFit):
            found = _with_curve(found, fit)
            try:
                test = ConstancyTest(fit, uncertainty.dof)
                found = _with_verdict(found, test)
                causes = causes or warnings.explanation_notes(fit, test.explanations())
            except NumericalError:
                text = "With a constant potential the solution blows up, so none was tried."
                lesser.append(Note("no-verdict", text))
            grave += bound_notes(found.potential, settings)
            lesser += warnings.signal_notes(fit) + warnings.order_notes(fit)
            symptoms = warnings.initial_misfit_notes(fit)
        else:
            grave += _formula_notes(found.potential, settings)
        grave += causes or symptoms + warnings.residual_notes(fit, uncertainty.dof)
        found = replace(found, warnings=tuple(grave))
        return FitResult(found, fit.iterate.values, _first_noise(fit), tuple(lesser))

    def mesh_notes(self, error: np.ndarray) -> list[Note]:
        """A warning if the answer would move by its own error, were this added to the readings."""
        fit, uncertainty = self.fit, self._uncertainty
        assert uncertainty is not None
        change = fit.observations.flat(error)
        curve, theta = fit.response_to(fit.noise.white(change))
        errors = np.linalg.norm(uncertainty.factor, axis=1)
        ratios = dict(zip(fit.unknowns.names, abs(theta) / errors, strict=True))
        moves = dict(zip(ratios, theta * fit.unknowns.slopes(fit.theta), strict=True))
        if curve.size:
            ratios["the potential"] = np.sqrt(np.mean((curve / uncertainty.potential) ** 2))
            moves["the potential"] = np.sqrt(np.mean(curve**2))
        if not ratios or ratios[worst := max(ratios, key=ratios.__getitem__)] < 1:
            return []
        text = (
            f"The mesh is too coarse for the data's precision: its error at the sensors is about "
            f"{np.sqrt(np.mean(change**2)):.2g}, which moves {worst} by about "
            f"{abs(moves[worst]):.2g}. The errors and the band leave that out. Refine the mesh, "
            "or raise the degree."
        )
        return [Note("coarse-mesh", text)]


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


def _first_noise(fit: State) -> np.ndarray:
    return fit.noise.deviations[[series.rows.start for series in fit.observations.series]]


def _iterate(fit: State, readings: np.ndarray) -> Recovered:
    """The findings that an unfinished fit has too. `readings` is the table of the model's."""
    observations, noise, settings = fit.observations, fit.noise, fit.forward.settings
    data, values = observations.table, fit.iterate.values
    potential = fit.forward.potential_at_samples(fit.iterate)
    if fit.iterate.rho is not None:
        potential = np.clip(potential, settings.lowest, settings.highest)  # against rounding
    aside = zip(
        observations.times[~noise.kept].tolist(), observations.owner[~noise.kept], strict=True
    )
    deviations = noise.deviations[noise.kept]
    names = [name for name in fit.unknowns.names if name != "alpha"]
    return Recovered(
        times=data.times,
        readings=readings,
        data=data.values,
        sensor_names=data.names,
        alpha=fit.alpha,
        warnings=(),
        method="fit",
        potential=potential,
        misfit=float(np.sqrt(np.mean(fit.residual[noise.kept] ** 2))),
        noise=float(np.sqrt(np.mean(deviations**2)) if np.ptp(deviations) else deviations[0]),
        converged=fit.converged,
        iterations=fit.iterations,
        parameters={name: Estimate(values[name], np.nan, np.nan, np.nan) for name in names},
        outliers=tuple(Outlier(data.names[sensor], time) for time, sensor in sorted(aside)),
        correlation_time=noise.correlation.length * data.end if noise.correlation else None,
    )


def _with_errors(
    found: Recovered, fit: State, uncertainty: Uncertainty, estimates: Estimates
) -> Recovered:
    settings, parameters, potential = fit.forward.settings, dict(estimates.by_name), found.potential
    half = fit.quantile(uncertainty.dof) * uncertainty.potential
    # The bounds do not hold a formula, but its band keeps to them where it does.
    low = np.where(potential < settings.lowest, -np.inf, settings.lowest)
    high = np.where(potential > settings.highest, np.inf, settings.highest)
    order = parameters.pop("alpha", None)
    return replace(
        found,
        lower=np.clip(potential - half, low, high),
        upper=np.clip(potential + half, low, high),
        parameters=parameters,
        correlations=estimates.correlations if estimates.by_name else None,
        alpha_error=order.error if order else None,
        alpha_interval=(order.lower, order.upper) if order else None,
    )


def _with_curve(found: Recovered, fit: CurveFit) -> Recovered:
    settings, jumps = fit.forward.settings, warnings.jump_times(fit)
    return replace(
        found,
        penalty="jumps" if jumps.size or settings.penalty == "jumps" else "smooth",
        weight=settings.weight or 1 / fit.choice.prior_variance,
        jumps=tuple(jumps.tolist()),
    )


def _with_verdict(found: Recovered, test: ConstancyTest) -> Recovered:
    sensitivity = {
        warnings.described(found.sensor_names, nuisance).removeprefix("the "): shift
        for nuisance, shift in test.sensitivity().items()
    }
    return replace(found, constant=test.constant, sensitivity=sensitivity)
