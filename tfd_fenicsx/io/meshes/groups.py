"""Turn groups that may overlap into one tag per cell or facet, and lose none of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .data import NO_GROUP


@dataclass(frozen=True)
class Tagging:
    """The groups of cells, or of facets, by family: the entities that are in the same groups.

    Attributes:
        tags: each family's tag, or `NO_GROUP`.
        names: the tag of each group that has one to itself.
        overlapping: the number and the families of each other group.
    """

    tags: np.ndarray
    names: dict[str, int]
    overlapping: dict[str, tuple[int, np.ndarray]]


def _members(entities: np.ndarray, groups: np.ndarray) -> dict[int, np.ndarray]:
    entities = entities[groups != NO_GROUP]
    groups = groups[groups != NO_GROUP]
    order = np.argsort(groups)
    numbers, starts = np.unique(groups[order], return_index=True)
    parts = zip(numbers.tolist(), np.split(entities[order], starts)[1:], strict=True)
    return {number: np.unique(part) for number, part in parts}


def _families(size: int, members: Mapping[int, np.ndarray]) -> np.ndarray:
    """A number from 0 for each entity. Each group in turn splits the families that it meets."""
    family = np.zeros(size, np.int64)
    count = 1
    for entities in members.values():
        met, part = np.unique(family[entities], return_inverse=True)
        family[entities] = count + part
        count += len(met)
    return np.unique(family, return_inverse=True)[1].astype(np.int32)


def tagging(
    size: int, entities: np.ndarray, groups: np.ndarray, names: Mapping[int, str], notes: list[str]
) -> tuple[np.ndarray, Tagging]:
    """The family of each of `size` entities, where `entities[i]` is in `groups[i]`, and their tags.

    A tag always stands for a whole group. So where groups overlap the smaller keeps its tag, and
    what remains of the larger gets a new name and number.
    """
    members = _members(entities, groups)
    family = _families(size, members)
    families = {number: np.unique(family[part]) for number, part in members.items()}
    found = Tagging(np.full(family.max(initial=-1) + 1, NO_GROUP, np.int32), {}, {})
    spare = max(members, default=0) + 1
    for number in sorted(members, key=lambda number: (len(members[number]), number not in names)):
        name = names.get(number, str(number))
        own = families[number]
        if name in found.names or name in found.overlapping:
            notes.append(f"The mesh's second group named {name!r} is {f'{name}_{number}'!r}.")
            name = f"{name}_{number}"
        first = int(found.tags[own[0]])
        free = own[found.tags[own] == NO_GROUP]
        if len(free) == len(own):
            found.tags[free] = found.names[name] = number
        elif np.array_equal(families.get(first, ()), own):
            found.names[name] = first
            found.names.setdefault(str(number), first)
        else:
            found.overlapping[name] = number, own
            if len(free):
                rest = f"{name}_rest" + (f"_{spare}" if f"{name}_rest" in names.values() else "")
                found.tags[free] = found.names[rest] = spare
                spare += 1
    by_tag = dict(sorted(found.names.items(), key=lambda item: item[1]))
    return family, Tagging(found.tags, by_tag, found.overlapping)
