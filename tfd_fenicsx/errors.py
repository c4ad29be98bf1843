"""What can go wrong, and how it is worded."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, get_args

MAX_COUNT = 10**8
OUT_OF_MEMORY = "Out of memory. Use a coarser mesh, fewer snapshots, or more nodes."


class TfdError(Exception):
    """Base of this package's errors. They are raised on every rank together.

    `partial` holds the result of a fit that failed, to be drawn, or None. In a joint fit, `case`
    is the name of the case at fault, if one is.
    """

    partial: Any = None
    case: str = ""

    def __str__(self) -> str:
        return f"In {self.case}: " * bool(self.case) + super().__str__()


@contextmanager
def in_case(name: str) -> Iterator[None]:
    """Name a case of a joint fit in the errors of a block. An empty name changes nothing."""
    try:
        yield
    except TfdError as error:
        error.case = error.case or name
        raise


class InputError(TfdError, ValueError):
    """What was asked cannot be done as given. The command line exits with 2."""


class NumericalError(TfdError, RuntimeError):
    """A solve diverged or did not converge. The command line exits with 1."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `partial` holds the result of the steps computed so far, or None."""

    def __init__(self, partial: Any = None) -> None:
        super().__init__()
        self.partial = partial


# The stable name of each kind of warning. docs/warnings.md says what each means. Add; never rename.
type Code = Literal[
    # Files and options
    "record",
    "gap",
    "clock",
    "mesh-file",
    "not-convex",
    "unused-option",
    "potential-layout",
    "not-compared",
    "old-folder",
    # The forward problem
    "moved-point",
    "singular-point",
    "unresolved",
    "overshoot",
    "peclet",
    "divergence",
    "open-inlet",
    "missed-pulse",
    "early-time",
    "frozen-constant",
    "rounding",
    "petsc",
    "reduction",
    "fallback",
    # The inverse problem
    "stopped",
    "not-converged",
    "coarse-mesh",
    "initial-value",
    "on-bound",
    "undetermined",
    "one-sided",
    "stated-value",
    "unexplained",
    "other-cause",
    "poor-fit",
    "pattern",
    "understated-noise",
    "follows-noise",
    "outliers",
    "saturated",
    "weak-signal",
    "one-sensor",
    "no-verdict",
    "cases-disagree",
    "unchecked",
    "other-minimum",
    "coarse-steps",
]
CODES: tuple[Code, ...] = get_args(Code.__value__)


class Note(str):
    """The text of a warning, with its `code`."""

    code: Code

    def __new__(cls, code: Code, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type, tuple[Code, str]]:
        return Note, (self.code, str(self))


def coded(text: str, default: Code) -> Note:
    """A warning that keeps its code if it has one, and otherwise gets this one."""
    return text if isinstance(text, Note) else Note(default, text)


def code_of(text: str) -> str:
    """A warning's code. One from an older folder has none."""
    return getattr(text, "code", "")


def about_case(name: str, text: str) -> Note:
    """A case's warning, as one of a joint fit."""
    return Note(coded(text, "record").code, f"In {name}: {text}")


class TfdWarning(UserWarning):
    """A reason to doubt a result. The same text is in the result's `warnings`.

    Each `code` has a subclass, by which it can be filtered:

    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     warnings.simplefilter("ignore", TfdWarning.of("outliers"))
    ...     warnings.warn("A reading was set aside.", TfdWarning.of("outliers"))
    ...     warnings.warn("The mesh is coarse.", TfdWarning.of("coarse-mesh"))
    >>> [item.category.code for item in caught]
    ['coarse-mesh']
    """

    code = ""

    @staticmethod
    def of(code: str) -> "type[TfdWarning]":
        """The category of the warnings with this code."""
        require_choice("A warning's code", code, CODES)
        return _CATEGORIES[code]

    def __reduce__(self) -> tuple[Any, ...]:
        return _warning, (self.code, self.args)


def _warning(code: str, arguments: tuple[Any, ...]) -> TfdWarning:
    """A pickled warning. Its category has no name in this module to be found by."""
    return _CATEGORIES.get(code, TfdWarning)(*arguments)


_CATEGORIES: dict[str, type[TfdWarning]] = {
    code: type("TfdWarning", (TfdWarning,), {"code": code}) for code in CODES
}


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun, in the singular or the plural.

    >>> counted(1, "step"), counted(1200, "step"), counted(2, "axis", "axes")
    ('1 step', '1,200 steps', '2 axes')
    """
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, and lists them all."""
    known = list(known)
    near = difflib.get_close_matches(word, known, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Known: {', '.join(known) or 'none'}."


def require_keys(name: str, given: Iterable[Any], known: Sequence[str], noun: str = "key") -> None:
    """Refuse the first of the `given` keys that is not `known`."""
    for key in given:
        if key not in known:
            raise InputError(f"{name} has no {noun} {key!r}. {suggestion(str(key), known)}")


def require_choice(name: str, value: object, known: Iterable[str]) -> None:
    """Refuse a `value` that is not one of the `known` words."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(str(value), known)}")


def require_positive(name: str, value: Any) -> float:
    """A finite, positive number as a float. Anything else is refused under its `name`."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def require_count(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """A whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value}.")
    return int(value)


def require_bounds(name: str, value: Any) -> tuple[float, float]:
    """Two numbers in rising order, which may be infinite."""
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = math.nan
        high = math.nan
    if not low < high:
        raise InputError(f"{name} must be two numbers, the lower one first, not {value!r}.")
    return low, high
