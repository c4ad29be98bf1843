"""The forward map of a joint fit: those of its cases, one after another."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...errors import in_case
from ..observations import joined, slices
from .forward_map import CaseForwardMap, ForwardMap, Iterate, Part

# A difference by one case's unknown leaves the others at the iterate. That must outlast the few
# trials by a shared unknown, or the cost would grow with the square of the number of cases.
_REMEMBERED = 8


@dataclass(frozen=True, eq=False)
class JointCase:
    """A case, with its stated `alpha` and the fit's `names` for its unknowns."""

    name: str
    forward: CaseForwardMap
    alpha: float
    names: Mapping[str, str]

    def iterate(self, whole: Iterate) -> Iterate:
        """Its own part of the fit's iterate."""
        values = {name: whole.values[joint] for name, joint in self.names.items()}
        return Iterate({"alpha": self.alpha} | values)


def _remembering(forward: CaseForwardMap) -> Any:
    """`forward.predict` with a cache. It takes an iterate's values as a tuple of pairs."""
    return lru_cache(_REMEMBERED)(lambda pairs, steps: forward.predict(Iterate(dict(pairs)), steps))


class JointForwardMap(ForwardMap):
    """The `cases` have no free curves, and agree in the settings that concern them all."""

    def __init__(self, cases: Sequence[JointCase]) -> None:
        observations = joined({case.name: case.forward.observations for case in cases})
        self._rows = slices([len(case.forward.observations) for case in cases])
        for case, rows in zip(cases, self._rows, strict=True):
            stated = observations.stated_noise[rows]
            stated[np.isnan(stated)] = case.forward.settings.noise or np.nan
        super().__init__(observations, replace(cases[0].forward.settings, noise=None))
        self._predictors = [_remembering(case.forward) for case in cases]
        self._adopt(cases)
        self._moves_bases = True

    def _adopt(self, cases: Sequence[JointCase]) -> None:
        self.cases = cases
        pairs = [(case.forward, *pair) for case in cases for pair in case.names.items()]
        self.used = frozenset(joint for forward, name, joint in pairs if name in forward.used)
        self.in_potential = frozenset(
            joint for forward, name, joint in pairs if name in forward.in_potential
        )

    def separated(self) -> "JointForwardMap":
        """The same map with no unknown shared, each as CASE.NAME. It changes no basis."""
        other = copy(self)
        other._adopt([replace(c, names={n: f"{c.name}.{n}" for n in c.names}) for c in self.cases])
        other._moves_bases = False
        return other

    def _each(self, method: str, iterate: Iterate) -> list[Any]:
        """The results of a method of each case's map. An error names its case."""
        results = []
        for case in self.cases:
            with in_case(case.name):
                results.append(getattr(case.forward, method)(case.iterate(iterate)))
        return results

    def predict(self, iterate: Iterate, refinement: float = 1) -> np.ndarray:
        parts = []
        for case, predict in zip(self.cases, self._predictors, strict=True):
            with in_case(case.name):
                parts.append(predict(tuple(case.iterate(iterate).values.items()), refinement))
        return np.concatenate(parts)

    def parts(self, iterate: Iterate) -> list[Part]:
        series = slices([len(case.forward.observations.series) for case in self.cases])
        samples = slices([case.forward.data.times.size for case in self.cases])
        return [
            Part(case.forward, case.iterate(iterate), case.names, *places)
            for case, *places in zip(self.cases, self._rows, series, samples, strict=True)
        ]

    def potential_at_samples(self, iterate: Iterate) -> np.ndarray:
        return np.concatenate(self._each("potential_at_samples", iterate))

    def initial_readings(self, iterate: Iterate) -> np.ndarray:
        return np.concatenate(self._each("initial_readings", iterate))

    def update_basis(self, iterate: Iterate) -> bool:
        if not self._moves_bases:
            return False
        for predict in self._predictors:
            predict.cache_clear()
        return any(self._each("update_basis", iterate))

    def rounding(self, iterate: Iterate) -> float:
        return max(self._each("rounding", iterate))
