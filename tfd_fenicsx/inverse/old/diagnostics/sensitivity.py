# mypy: ignore-errors
"""How the readings and the free curves would change, were a stated constant a little off."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....inverse.forward.forward_map import ROUGH, Iterate
from ....inverse.forward.time_grids import interpolation
from ..fit.curves.curve_fit import CurveFit
from ..fit.finite_differences import try_predict
from ..noise.covariance import Noise

PERCENT = 0.01
_TAKEN_UP = 0.02  # the share of an effect that the error of a difference over 1% may leave


@dataclass(frozen=True)
class NuisanceParameter:
    """Something that the user stated, and that may be a little off.

    `kind` is "gain", "offset", "alpha" or one of `Experiment.stated_terms`. The first two are those
    of one `sensor`, or of all if that is None. An offset is a share of its largest reading.
    """

    kind: str
    sensor: int | None = None


class Sensitivity:
    """The nuisance parameters of a finished fit, and their effects."""

    def __init__(self, fit: CurveFit) -> None:
        self._fit = fit
        self._observations = fit.observations
        samples = fit.observations.samples
        # The weights of the nodes in a mean over the samples.
        self.weights = interpolation(fit.forward.nodes, samples).sum(axis=0) / samples.size

    def _nuisances(self) -> Iterator[NuisanceParameter]:
        yield from map(NuisanceParameter, self._fit.forward.models.experiment.stated_terms)
        if "alpha" not in self._fit.unknowns.names:
            yield NuisanceParameter("alpha")
        sensors = range(len(self._observations.series))
        for sensor in [*sensors, None] if len(sensors) > 1 else sensors:
            yield from (NuisanceParameter("gain", sensor), NuisanceParameter("offset", sensor))

    def instrument(self, nuisance: NuisanceParameter, readings: np.ndarray) -> np.ndarray:
        """The readings' derivative by a gain or an offset."""
        owner = self._observations.owner
        whole = readings if nuisance.kind == "gain" else self._observations.scales[owner]
        return whole if nuisance.sensor is None else whole * (owner == nuisance.sensor)

    def readings(
        self, iterate: Iterate, nuisance: NuisanceParameter | None = None, change: float = 0.0
    ) -> np.ndarray:
        """The readings on long steps, with a nuisance parameter changed by this share."""
        forward = self._fit.forward
        kind = nuisance.kind if nuisance else None
        if kind == "alpha":  # it is the curves themselves that stay
            alpha = (1 + change) * iterate.alpha
            curves = iterate.curves * forward.units(iterate.alpha) / forward.units(alpha)
            iterate = Iterate({**iterate.values, "alpha": alpha}, curves)
        model = forward.model(iterate, {kind: 1 + change} if kind else None)
        readings = forward.flat(forward.readings(iterate, forward.coarsened(iterate, ROUGH), model))
        if nuisance and kind in ("gain", "offset"):
            readings += change * self.instrument(nuisance, readings)
        return readings

    def effects(self, iterate: Iterate, noise: Noise) -> tuple[list[NuisanceParameter], np.ndarray]:
        """The nuisance parameters, and the whitened derivative of the bins by each."""
        base = self.readings(iterate)
        nuisances = []
        columns = []
        for nuisance in self._nuisances():
            if nuisance.kind in ("gain", "offset"):
                slope = self.instrument(nuisance, base)
            else:  # downwards, since alpha may be 1
                moved = try_predict(partial(self.readings, iterate, nuisance), -PERCENT)
                if moved is None or np.array_equal(moved, base):  # as where there is no source
                    continue
                slope = (base - moved) / PERCENT
            nuisances.append(nuisance)
            columns.append(noise.bins.means(slope, noise.kept))
        return nuisances, noise.whiten(np.column_stack(columns))

    @cached_property
    def _at_the_answer(self) -> tuple[list[NuisanceParameter], np.ndarray]:
        return self.effects(self._fit.iterate, self._fit.noise)

    @cached_property
    def shifts(self) -> dict[NuisanceParameter, np.ndarray]:
        """How far the curves would fall with each, in the shape (curves, nodes)."""
        fit = self._fit
        (nuisances, effects) = self._at_the_answer
        curves = fit.errors.reported(fit.priors.response(effects))[0]
        return dict(zip(nuisances, np.moveaxis(curves, 2, 0), strict=True))

    def of_curve(self, index: int) -> dict[NuisanceParameter, float]:
        """The root mean square move of one curve for 1% in each nuisance parameter.

        One is left out if the guessed unknowns take it up, as a fitted diffusivity does.
        """
        fit = self._fit
        (nuisances, effects) = self._at_the_answer
        guessed = fit.noise.whiten(fit.slopes.columns[:, ~fit.unknowns.measured])
        guessed /= np.linalg.norm(guessed, axis=0).clip(np.finfo(float).tiny)
        left = effects - guessed @ np.linalg.lstsq(guessed, effects, _TAKEN_UP**2)[0]
        own = np.linalg.norm(left, axis=0) > _TAKEN_UP * np.linalg.norm(effects, axis=0)
        return {
            item: float(PERCENT * np.sqrt(self.weights @ self.shifts[item][index] ** 2))
            for item, kept in zip(nuisances, own, strict=True)
            if kept
        }
