# mypy: ignore-errors
"""The noise beside a free curve, where the model or the sensor is not exact.

Generalised least squares under a fitted correlation trusts its kernel at every frequency. A sensor
that smooths its output then seems free of noise from one reading to the next, so the fit matches
the readings' differences and lets their level go. So the correlation is only measured here. The
curve is then fitted as if the noise were independent, and as large as it is in the mean over a
stretch of the record: see `Noise.equivalent`.
"""

from dataclasses import replace

import numpy as np

from .....inverse.priors.joint import JointPrior
from .....inverse.priors.marginal_likelihood import Spectrum, compressed
from ...noise.correlation import lengthened, log_probability, most_likely, with_growth
from ...noise.covariance import Noise
from ..state import State
from .curve_step import Tangent

# The search for the correlation keeps this many of the spline's modes, or this many times as many
# as the fit uses.
_FEWEST_MODES = 48
_MODES_PER_DOF = 3
# A rough curve with a short correlation is about as likely as a smooth one with a long correlation,
# and no kernel is exact enough to decide that. So each of the spline's degrees of freedom must gain
# this much log evidence: half of what Akaike's criterion asks.
_COST_PER_DOF = 0.5
# A level is estimated again until it changes by less than this share. It can fall sixfold a time.
_SAME_LEVEL = 0.2
_MOST_LEVELLINGS = 6


class NoiseLikelihood:
    """The marginal likelihood as a function of the noise, with the structures of these priors.

    The first curve's prior variance is chosen anew for each noise.
    """

    def __init__(self, state: State, tangent: Tangent, priors: JointPrior) -> None:
        choice = priors.curves[0].best
        self._state = state
        self._order = choice.family.order
        self._weight = 1 / choice.prior_variance if choice.fixed else None
        modes = max(_FEWEST_MODES, int(_MODES_PER_DOF * choice.posterior().dof))
        spline = tangent.design[:, priors.nodes_of(0)] @ choice.family.spline[:, :modes]
        own = priors.embed(0, choice.family.directions(choice.change_points))
        others = tangent.design @ np.hstack([own, priors.others(0)])
        self._matrix = np.column_stack([spline, others, tangent.target(state, state.noise)])
        self._modes = spline.shape[1]

    def _spectrum(self, noise: Noise) -> tuple[Spectrum, np.ndarray]:
        effect, rest = np.split(compressed(noise.whiten(self._matrix)), [self._modes], axis=1)
        spectrum = Spectrum(effect, self._order, self._state.misfit(noise))
        return spectrum, spectrum.left.T @ rest

    def evidence(self, noise: Noise) -> float:
        """The log evidence at the best prior variance."""
        spectrum, columns = self._spectrum(noise)
        return spectrum.best(columns, self._weight)[1]

    def _penalised(self, noise: Noise) -> float:
        spectrum, columns = self._spectrum(noise)
        prior_variance, evidence = spectrum.best(columns, self._weight)
        return evidence - _COST_PER_DOF * float((1 - spectrum.damping(prior_variance) ** 2).sum())

    def _levelled(self, noise: Noise) -> Noise:
        spectrum, columns = self._spectrum(noise)
        squares = spectrum.squares(columns, spectrum.best(columns, self._weight)[0])
        return replace(noise, levels=noise.levels * self._state.misfit(noise).factor(squares))

    def _settled(self, noise: Noise) -> Noise:
        """The noise at its own level. Under one that is far too high, the priors weigh too much."""
        for _ in range(_MOST_LEVELLINGS):
            before = noise
            noise = self._levelled(noise)
            if np.allclose(noise.levels, before.levels, rtol=_SAME_LEVEL, atol=0):
                break
        return noise

    def measure(self) -> Noise:
        """The noise that the data shows. Unless it correlates, a stated level stands."""
        state = self._state
        readings = self._state.readings
        stated = state.stated_noise
        earlier = state.measured
        start = with_growth(stated if stated.known else earlier, self.evidence, readings)
        if earlier.correlation is not None:  # its kernel stays, as long as it beats white noise
            found = lengthened(
                replace(start.unstated(), correlation=earlier.correlation), self._penalised
            )
            independent = self._settled(replace(found, correlation=None))
            if log_probability(found, self.evidence) > log_probability(independent, self.evidence):
                return self._levelled(found)
            start = start if start.known else replace(start, levels=independent.levels)
        found, _ = most_likely(start.unstated(), self.evidence, curve=True, brief=True, smooth=True)
        if found.correlation is None:
            return replace(start, correlation=None)
        if not start.known:
            found = with_growth(found, self.evidence, readings)
        return self._levelled(lengthened(found, self._penalised))
