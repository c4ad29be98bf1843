"""The parts of a fit's answer. They are apart from the fit, which is slow to import."""

from dataclasses import dataclass

VARIES = 0.05  # a potential that is less likely than this to be constant is said to vary


@dataclass(frozen=True)
class Estimate:
    """A fitted `value`, its standard deviation `error`, and a 95% interval.

    The error is infinite if the data does not determine the value.
    """

    value: float
    error: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Constant:
    """The best constant potential, its standard deviation, and the probability of a constant."""

    value: float
    error: float
    probability: float


@dataclass(frozen=True)
class Outlier:
    """A reading that was set aside: the name of its `sensor`, and its `time`."""

    sensor: str
    time: float


def listed(words: list[str], most: int = 4) -> str:
    """Words joined for a message, which must stay short however many there are.

    >>> listed(["a", "b", "c"]), listed(list("abcdef"), most=2)
    ('a, b and c', 'a, b and 4 more')
    """
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
