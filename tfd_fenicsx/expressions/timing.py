"""The parameters that are a time or a period, in which a misfit has many local minima."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from .formula import COMPARISONS, Tree, Values, evaluate, nodes, variables_in


class TimeRole(NamedTuple):
    """A parameter's part in a function of time.

    A "switch" is compared with t, and a "shift" is added to it or taken from it. For a "period" or
    a "frequency", the angular frequency is `rate` at the parameter's present value.
    """

    name: str
    kind: Literal["switch", "shift", "period", "frequency"]
    rate: float = 0.0


def time_roles(tree: Tree, values: Values) -> Iterator[TimeRole]:
    """The parts that the names of `values` play in `tree`.

    >>> wave = ("sin", ("/", ("*", 6.0, ("-", "t", "t0")), "P"))
    >>> list(time_roles(wave, {"P": 2.0, "t0": 0.0}))
    [TimeRole(name='P', kind='period', rate=3.0), TimeRole(name='t0', kind='shift', rate=0.0)]
    """
    for node in nodes(tree):
        match node:
            case (str() as sign, "t", str() as name) | (str() as sign, str() as name, "t") if (
                name in values and (sign in COMPARISONS or sign in ("+", "-"))
            ):
                yield TimeRole(name, "switch" if sign in COMPARISONS else "shift")
            case ("sin" | "cos", phase):
                yield from _frequencies(phase, values)
            case ("mod", argument, period):
                yield from _frequencies(("*", 2 * math.pi, ("/", argument, period)), values)


def _frequencies(phase: Tree, values: Values) -> Iterator[TimeRole]:
    """The names that divide or multiply the slope of a phase that is linear in t."""

    def slope(at: float, **changed: float) -> float:
        known = {"x": 0.0, "y": 0.0, "z": 0.0, "u": 0.0, **values, **changed}
        return float(evaluate(phase, known | {"t": at + 1}) - evaluate(phase, known | {"t": at}))

    rate = slope(0)
    if not (rate and math.isclose(slope(1), rate, rel_tol=1e-6)):
        return
    for name in sorted(variables_in(phase) & values.keys()):
        ratio = slope(0, **{name: 2 * values[name]}) / rate
        if math.isclose(ratio, 2, rel_tol=1e-6):
            yield TimeRole(name, "frequency", abs(rate))
        elif math.isclose(ratio, 1 / 2, rel_tol=1e-6):
            yield TimeRole(name, "period", abs(rate))
