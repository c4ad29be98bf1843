"""The unknowns that a case declares, and those of several cases that share some by name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from ...errors import InputError
from ...expressions import formula
from ...expressions.formula import time_roles
from ..estimates import listed
from ..forward.forward_map import CaseForwardMap
from ..forward.joint_map import JointCase
from ..observations import CaseObservations
from .unknowns import Unknown, Unknowns


def _shared_names(forward: CaseForwardMap) -> set[str]:
    return {p.name for p in forward.models.parameters if p.shared}


def _spacing(observations: CaseObservations) -> float:
    return observations.end * float(np.median(np.diff(observations.samples, prepend=0)))


def unknowns_of(
    forward: CaseForwardMap, alpha: float, peers: Collection[CaseForwardMap] = ()
) -> Unknowns:
    """The parameters in the user's order, and alpha last.

    A time or a period that is shared with `peers` may be any that one of their records can show.
    """
    experiment = forward.models.experiment
    positive = set(experiment.positive)
    roles = experiment.time_roles
    if (tree := forward.formula.tree) is not None:
        positive |= formula.pole_names(tree)
        roles += time_roles(tree, forward.formula.nominal)
        if forward.settings.lowest >= 0:
            positive |= formula.scale_names(tree)
    items = {p.name: Unknown.of(p, positive) for p in forward.models.parameters}
    for role in roles:
        if role.name in items and not items[role.name].measured:
            sharing = (p for p in peers if role.name in _shared_names(p) & _shared_names(forward))
            records = [case.observations for case in (forward, *sharing)]
            end = max(record.end for record in records)
            spacing = min(map(_spacing, records))
            items[role.name] = items[role.name].as_time(role, end, spacing)
    return Unknowns([*items.values(), *[Unknown.order(alpha)] * forward.settings.estimate_alpha])


def joint_unknowns(
    forwards: Mapping[str, CaseForwardMap], alphas: Mapping[str, float]
) -> tuple[list[JointCase], Unknowns]:
    """The cases with their names for the unknowns; and those, the shared ones first.

    Measured values that are stated differently are different quantities, as constants are.
    """
    own = {case: unknowns_of(f, alphas[case], forwards.values()) for case, f in forwards.items()}
    statements = {
        (item.name, item.start, item.error)
        for case, forward in forwards.items()
        for item in own[case]
        if item.measured and item.name in _shared_names(forward)
    }
    stated = [name for name, *_ in statements]
    groups: dict[str, dict[str, Unknown]] = {}
    cases = []
    for case, forward in forwards.items():
        private = {p.name for p in forward.models.parameters if not p.shared}
        names = {}
        for item in own[case]:
            apart = item.name in private or (item.measured and stated.count(item.name) > 1)
            names[item.name] = f"{case}.{item.name}" if apart else item.name
            groups.setdefault(names[item.name], {})[case] = item
        cases.append(JointCase(case, forward, alphas[case], names))
    order = sorted(groups, key=lambda name: "." in name)
    return cases, Unknowns(_merged(name, groups[name]) for name in order)


def _merged(name: str, by_case: Mapping[str, Unknown]) -> Unknown:
    """One unknown within the bounds of all, from the measured value or the middle guess."""
    items: Sequence[Unknown] = list(by_case.values())
    low = max(item.bounds[0] for item in items)
    high = min(item.bounds[1] for item in items)
    lead = max(items, key=lambda item: (item.measured, item.logarithmic))
    starts = [item.start for item in items if item.start > 0 or not lead.logarithmic]
    start = lead.start if lead.measured else float(np.clip(median_low(starts), low, high))
    if not (low < high and low <= start <= high):
        raise InputError(
            f"{name} is shared by {listed(list(by_case))}, but no value suits the bounds of all. "
            "Widen them, or set shared = false."
        )
    scan = tuple(value for value in lead.scan if low <= value <= high)
    return replace(lead, name=name, start=start, bounds=(low, high), scan=scan)
