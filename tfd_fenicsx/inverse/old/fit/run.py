# mypy: ignore-errors
"""Run the fit that the unknowns call for, and collect its answers and its warnings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....errors import Interrupted, Note, counted
from ....inverse.estimates import Estimate
from ....inverse.fit.unknowns import joint_unknowns, unknowns_of
from ....inverse.forward.forward_map import CaseForwardMap, Iterate
from ....inverse.forward.joint_map import JointForwardMap
from ....inverse.forward.reduced_map import ReducedForwardMap
from ..diagnostics import warnings
from ..diagnostics.agreement import Agreement
from ..diagnostics.curves import curve_findings
from ..diagnostics.identifiability import Estimates
from ..diagnostics.residuals import residual_notes
from .curves.curve_fit import CurveFit
from .findings import Findings, FinishedFit, FitResult, Move
from .rounds import Fit, Uncertainty
from .state import State, Unexplained


def run_fit(
    forwards: Mapping[str, CaseForwardMap],
    alphas: Mapping[str, float],
    previous: FinishedFit | None = None,
) -> FinishedFit:
    """Fit the cases together, on one rank.

    Args:
        forwards, alphas: each case's forward map and stated order, by its name.
        previous: a fit of the same cases on other meshes, from whose answer this one starts.
    """
    return Fitting(forwards, alphas, previous)


class Fitting:
    """One fit. It stays on the rank that ran it, for the questions that come after its answer."""

    def __init__(
        self,
        forwards: Mapping[str, CaseForwardMap],
        alphas: Mapping[str, float],
        previous: FinishedFit | None,
    ) -> None:
        self.fit: Fit
        self._uncertainty: Uncertainty | None = None
        self._choose_fit(forwards, alphas)
        self.result = self._run(previous)
        self.parts = self.fit.forward.parts(self.fit.iterate)
        self.refinement = self.fit.refinement
        self.deviations = self.fit.noise.deviations

    def _choose_fit(
        self, forwards: Mapping[str, CaseForwardMap], alphas: Mapping[str, float]
    ) -> None:
        if len(forwards) > 1:
            cases, unknowns = joint_unknowns(forwards, alphas)
            # Unless it is an unknown, this alpha serves only the search for outliers.
            guesses = {"alpha": min(alphas.values())} | unknowns.named(unknowns.guesses)
            self.fit = Fit(JointForwardMap(cases), unknowns, Iterate(guesses))
            return
        (forward,) = forwards.values()
        (alpha,) = alphas.values()
        unknowns = unknowns_of(forward, alpha)
        iterate = Iterate({"alpha": alpha} | unknowns.named(unknowns.guesses))
        if forward.curves:
            assert isinstance(forward, ReducedForwardMap)
            self.fit = CurveFit(forward, unknowns, iterate)
        else:
            self.fit = Fit(forward, unknowns, iterate)

    def _run(self, previous: FinishedFit | None) -> FitResult:
        """The fit's answer; or its last iterate, after Ctrl-C or if it explains nothing."""
        fit = self.fit
        try:
            if isinstance(previous, Fitting) and not fit.forward.curves:
                fit.iterate = previous.fit.iterate
                fit.forward.update_basis(fit.iterate)
                return self._result(fit.run_from(previous.fit))
            return self._result(fit.run())
        except Unexplained:
            return self._unfinished(warnings.unexplained_notes(fit)[0])
        except Interrupted:
            if np.isnan(fit.readings).any():
                raise
        text = (
            f"The fit was stopped after {counted(fit.iterations, 'iteration')}. This is its best "
            "iterate, with no errors and no checks."
        )
        return self._unfinished(Note("stopped", text))

    def _unfinished(self, why: Note) -> FitResult:
        fit = self.fit
        cases = [Findings(fit, part) for part in fit.forward.parts(fit.iterate)]
        for case in cases:
            case.recovered = replace(case.recovered, converged=False)
        values = fit.unknowns.named(fit.numbers).items()
        last = {name: Estimate(value, np.nan, np.nan, np.nan) for name, value in values}
        return FitResult(tuple(case.result() for case in cases), last, (why,), partial=True)

    def _result(self, uncertainty: Uncertainty) -> FitResult:
        fit = self.fit
        agreement = Agreement(self.fit, uncertainty)
        self._uncertainty = uncertainty = agreement.uncertainty
        estimates = Estimates(fit, uncertainty)
        cases = []
        grave = [*_convergence_notes(fit), *agreement.notes, *estimates.notes]
        for part in fit.forward.parts(fit.iterate):
            cases.append(Findings(fit, part, part.forward.readings(part.iterate, fit.refinement)))
            cases[-1].add_errors(uncertainty, estimates)
            grave += cases[-1].formula_notes()
        lesser = warnings.saturation_notes(fit) + warnings.outlier_notes(fit)
        # Each of these explains the symptoms that the later ones would report.
        causes = warnings.unexplained_notes(fit)
        symptoms = []
        if isinstance(fit, CurveFit):
            of_curves = curve_findings(fit, uncertainty)
            cases[0].add_curves(of_curves.curves)
            causes = causes or of_curves.causes
            grave = grave + of_curves.grave
            lesser = lesser + of_curves.lesser
            symptoms = warnings.initial_misfit_notes(fit)
        grave += causes or symptoms + residual_notes(agreement.residuals_from, uncertainty.dof)
        return FitResult(
            tuple(case.result() for case in cases),
            estimates.by_name,
            tuple(grave),
            tuple(lesser),
            estimates.correlations if estimates.by_name else None,
            agreement.separate,
        )

    def moves(self, change: np.ndarray) -> dict[str, Move]:
        fit = self.fit
        uncertainty = self._uncertainty
        assert uncertainty is not None
        curves, theta = fit.response_to(fit.noise.white(change))
        ratios = abs(theta) / np.linalg.norm(uncertainty.factor, axis=1)
        sizes = abs(theta) * fit.unknowns.slopes(fit.theta)
        moves = dict(zip(fit.unknowns.names, map(Move, sizes, ratios), strict=True))
        for curve, move, band in zip(fit.forward.curves, curves, uncertainty.curves, strict=True):
            moves[curve.label] = Move(
                np.sqrt(np.mean(move**2)), np.sqrt(np.mean((move / band) ** 2))
            )
        return moves


def _convergence_notes(fit: State) -> list[Note]:
    if fit.converged:
        return []
    return [
        Note(
            "not-converged",
            f"The fit did not converge in {counted(fit.iterations, 'iteration')}. Check the model "
            "against the data, and the guesses and bounds.",
        )
    ]
