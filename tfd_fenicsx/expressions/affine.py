"""Rewrite a formula as a sum of terms a(t) f(x), which the reduced model can take.

Fitted parameters go into a(t) wherever they can: a trial value then costs nothing on the mesh.
"""

from ..errors import InputError
from .formula import POSITION, Tree, apply, variables_in

MAX_TERMS = 12

type AffineTerms = list[tuple[Tree, Tree]]


class _Inseparable(Exception):
    pass


def affine_decomposition(tree: Tree) -> AffineTerms | None:
    """Pairs (a, f) whose products sum to `tree`, or None if we see no such form.

    >>> affine_decomposition(("*", "t", ("+", "x", "t")))
    [('t', 'x'), (('*', 't', 't'), 1.0)]
    """
    try:
        return _terms(tree)
    except (_Inseparable, InputError):
        return None


def _times(a: Tree, b: Tree) -> Tree:
    return b if a == 1.0 else a if b == 1.0 else apply("*", a, b)


def _merged(terms: AffineTerms) -> AffineTerms:
    """Join terms with a factor in common: each term costs the reduced model vectors."""
    by_shape: dict[Tree, Tree] = {}
    for a, f in terms:
        by_shape[f] = apply("+", by_shape[f], a) if f in by_shape else a
    by_time: dict[Tree, Tree] = {}
    for f, a in by_shape.items():
        if isinstance(a, float):
            a, f = 1.0, _times(a, f)
        by_time[a] = apply("+", by_time[a], f) if a in by_time else f
    # The second test stops nested powers from growing the trees exponentially.
    if len(by_time) > MAX_TERMS or len(repr(by_time)) > 20_000:
        raise _Inseparable
    return list(by_time.items())


def _product(left: AffineTerms, right: AffineTerms) -> AffineTerms:
    return _merged([(_times(a, b), _times(f, g)) for a, f in left for b, g in right])


def _terms(tree: Tree) -> AffineTerms:
    names = variables_in(tree)
    if "u" in names:
        raise _Inseparable
    if names <= POSITION:
        return [(1.0, tree)]
    if not names & POSITION:
        return [(tree, 1.0)]
    try:
        return _expanded(tree)
    except _Inseparable:
        if "t" in names:
            raise
        return [(1.0, tree)]  # a coefficient with parameters inside it


def _expanded(tree: Tree) -> AffineTerms:
    match tree:
        case ("+", left, right):
            return _merged(_terms(left) + _terms(right))
        case ("-", left, right):
            return _merged(_terms(left) + [(_times(-1.0, a), f) for a, f in _terms(right)])
        case ("*", left, right):
            return _product(_terms(left), _terms(right))
        case ("/", left, right) if len(below := _terms(right)) == 1:
            b, g = below[0]
            return _product(_terms(left), [(apply("/", 1.0, b), apply("/", 1.0, g))])
        case ("^", base, float() as power) if power in (1, 2, 3, 4):
            result = factor = _terms(base)
            for _ in range(int(power) - 1):
                result = _product(result, factor)
            return result
        case ("where", test, yes, no) if not _moves(test):
            return _merged(_branch(test, yes, True) + _branch(test, no, False))
    raise _Inseparable


def _moves(tree: Tree) -> bool:
    names = variables_in(tree)
    return "t" in names and bool(names & POSITION)


def _branch(test: Tree, tree: Tree, taken: bool) -> AffineTerms:
    def gated(factor: Tree) -> Tree:
        return ("where", test, factor, 0.0) if taken else ("where", test, 0.0, factor)

    if tree == 0.0:
        return []
    in_time = not variables_in(test) & POSITION
    return [(gated(a), f) if in_time else (a, gated(f)) for a, f in _terms(tree)]
