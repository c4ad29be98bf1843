"""How the readings and the free curves would change, were a stated constant a little off."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fit.finite_differences import try_predict
from ..forward.forward_map import ROUGH, Iterate
from .band import CurveErrors
from .fit import CurveFit
from .prior import nearest_nodes

_PERCENT = 0.01
_TAKEN_UP = 0.02  # the share of an effect that the error of a difference over 1% may leave
_DOUBT = 0.1  # the error that the outer band gives each stated gain and constant
# The zero of these may be arbitrary, as for a temperature, so 10% of them means nothing.
_LEVELS = ("offset", "initial", "dirichlet", "ambient")
_NAMES = {
    "alpha": "alpha",
    "initial": "the initial value",
    "dirichlet": "the Dirichlet value",
    "ambient": "the ambient value",
    "robin": "the Robin coefficient",
}


class Nuisance(NamedTuple):
    """Something that the user stated, and that may be a little off.

    `kind` is "gain", "offset", "alpha" or one of `Experiment.stated_terms`. The first two are those
    of one `sensor`, or of all if that is None. An offset is a share of its largest reading.
    """

    kind: str
    sensor: int | None = None

    @property
    def of_sensors(self) -> bool:
        return self.kind in ("gain", "offset")

    def described(self, labels: list[str]) -> str:
        """Its name in a message, given the sensors' `labels`."""
        if not self.of_sensors:
            return _NAMES.get(self.kind, f"the {self.kind}")
        return f"the {self.kind} of {'all sensors' if self.sensor is None else labels[self.sensor]}"


def _nuisances(fit: CurveFit) -> Iterator[Nuisance]:
    yield from map(Nuisance, fit.forward.models.experiment.stated_terms)
    if "alpha" not in fit.unknowns.names:
        yield Nuisance("alpha")
    sensors = range(len(fit.observations.series))
    for sensor in [*sensors, None] if len(sensors) > 1 else sensors:
        yield from (Nuisance("gain", sensor), Nuisance("offset", sensor))


def instrument_effect(fit: CurveFit, nuisance: Nuisance, readings: np.ndarray) -> np.ndarray:
    """The derivative of these `readings` by a gain or an offset."""
    owner = fit.observations.owner
    whole = readings if nuisance.kind == "gain" else fit.observations.scales[owner]
    return whole if nuisance.sensor is None else whole * (owner == nuisance.sensor)


def changed_readings(
    fit: CurveFit, iterate: Iterate, nuisance: Nuisance | None = None, change: float = 0.0
) -> np.ndarray:
    """The readings on long steps, with a nuisance changed by this share."""
    forward = fit.forward
    kind = nuisance.kind if nuisance else None
    if kind == "alpha":  # the curves stay as they are, though the potential's unit changes
        alpha = (1 + change) * iterate.alpha
        curves = iterate.curves * forward.units(iterate.alpha) / forward.units(alpha)
        iterate = Iterate({**iterate.values, "alpha": alpha}, curves)
    model = forward.model(iterate, {kind: 1 + change} if kind else None)
    readings = forward.flat(forward.readings(iterate, forward.coarsened(iterate, ROUGH), model))
    if nuisance and nuisance.of_sensors:
        readings += change * instrument_effect(fit, nuisance, readings)
    return readings


def effects_at(fit: CurveFit, iterate: Iterate) -> dict[Nuisance, np.ndarray]:
    """The readings' derivative by each nuisance that acts on them."""
    base = changed_readings(fit, iterate)
    effects = {}
    for nuisance in _nuisances(fit):
        if nuisance.of_sensors:
            effects[nuisance] = instrument_effect(fit, nuisance, base)
            continue
        # The difference goes downwards, since alpha may be 1.
        moved = try_predict(partial(changed_readings, fit, iterate, nuisance), -_PERCENT)
        if moved is not None and not np.array_equal(moved, base):
            effects[nuisance] = (base - moved) / _PERCENT
    return effects


class Sensitivity:
    """The response of a finished fit to its nuisances.

    Attributes:
        shifts: how far the curves would fall with each, as (curves, samples).
        outer: the standard deviation that the outer band adds, as (curves, nodes).
    """

    def __init__(self, fit: CurveFit, errors: CurveErrors) -> None:
        observations = fit.observations
        effects = effects_at(fit, fit.iterate)
        # In the outer band a gain acts on the change since t = 0, for the same reason as _LEVELS.
        change = fit.readings - fit.forward.initial_readings(fit.iterate)[observations.owner]
        doubted = [
            instrument_effect(fit, nuisance, change) if nuisance.of_sensors else effect
            for nuisance, effect in effects.items()
            if nuisance.kind not in _LEVELS
            and nuisance != Nuisance("gain")
            and (nuisance.kind, fit.alpha) != ("alpha", 1)
        ]
        columns = np.column_stack([*effects.values(), *doubted])
        shifts = errors.response(columns)[0]
        samples = nearest_nodes(fit.forward.nodes, observations.samples)
        self.shifts = {nuisance: shifts[:, samples, i] for i, nuisance in enumerate(effects)}
        self.outer = _DOUBT * np.linalg.norm(shifts[..., len(effects) :], axis=2)
        whitened = fit.noise.whiten(columns[:, : len(effects)])
        guessed = fit.noise.whiten(fit.slopes.columns[:, ~fit.unknowns.measured])
        guessed /= np.linalg.norm(guessed, axis=0).clip(np.finfo(float).tiny)
        left = whitened - guessed @ np.linalg.lstsq(guessed, whitened, _TAKEN_UP**2)[0]
        remains = np.linalg.norm(left, axis=0) > _TAKEN_UP * np.linalg.norm(whitened, axis=0)
        self._remaining = [
            nuisance for nuisance, stays in zip(effects, remains, strict=True) if stays
        ]
        self._names = [series.name for series in observations.series]

    def of_curve(self, index: int) -> dict[str, float]:
        """The root mean square move of one curve for 1% in each nuisance, by its name.

        One is left out if the guessed unknowns take it up, as a fitted diffusivity does.
        """
        moves = {}
        for nuisance in self._remaining:
            name = nuisance.described(self._names).removeprefix("the ")
            moves[name] = float(_PERCENT * np.sqrt(np.mean(self.shifts[nuisance][index] ** 2)))
        return moves
