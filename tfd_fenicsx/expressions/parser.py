"""Read a formula into a tree. Python's parser finds its structure; nothing is ever executed."""

import ast
import math
import re
import warnings
from collections.abc import Mapping
from functools import partial, reduce
from itertools import pairwise

from ..errors import InputError, counted, suggestion
from .formula import COMPARISONS, FUNCTIONS, Tree, apply, is_time, operations
from .table import Table, UnknownCurve

MAX_LENGTH = 2000
MAX_DEPTH = 100

_ARITY = {"atan2": 2, "mod": 2, "min": 2, "max": 2, "where": 3, "pow": 2}
_ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "power": "pow",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "Heaviside": "heaviside",
}
FUNCTION_NAMES = (*FUNCTIONS, "pow", "heaviside", *_ALIASES)
_CONSTANTS = {"pi": math.pi, "e": math.e, "PI": math.pi, "Pi": math.pi, "π": math.pi}
# Formulas are often pasted from a script.
_MODULES = ("np", "numpy", "math", "ufl")
_TYPESET = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{SUPERSCRIPT TWO}": "**2",
        "\N{SUPERSCRIPT THREE}": "**3",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
    }
)
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d][\w.]*|\S")
_MISSING_STAR = "a * is missing {}. Write products as 2*x and x*(1 - x)."


def parse(
    text: str,
    variables: str = "xyztu",
    name: str = "The formula",
    parameters: Mapping[str, Tree] | None = None,
    tables: Mapping[str, Table] | None = None,
) -> Tree:
    """The tree of `text`, a formula in the given one-letter `variables`.

    `parameters` gives what stands for each further name: a number, or the name itself.

    >>> parse("2*pi*x^2") == ("*", 2 * math.pi, ("^", "x", 2.0))
    True
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"{name} has {len(text)} characters; the limit is {MAX_LENGTH}.")
    source = " ".join(text.translate(_TYPESET).split())
    try:
        return _Parser(variables, parameters or {}, tables or {}).read(source)
    except SyntaxError:
        reason = _syntax_fault(source)
    except (RecursionError, MemoryError):
        reason = f"it is nested deeper than the limit of {MAX_DEPTH} operations."
    except OverflowError:
        reason = "a number in it is too large."
    except InputError as error:
        reason = str(error)
    shown = text if len(text) <= 60 else text[:57] + "..."
    raise InputError(f"{name} = {shown!r}: {reason}")


def _syntax_fault(source: str) -> str:
    """The likeliest reason why Python cannot parse a formula."""

    def operand(token: str) -> bool:
        return (token[0].isalnum() or token[-1].isdigit()) and token not in ("and", "or", "not")

    tokens = _TOKEN.findall(source)
    for left, right in pairwise(tokens):
        if (operand(left) or left in ")]") and operand(right):
            return _MISSING_STAR.format(f"between {left} and {right}")
    return "it cannot be read. Match the brackets, and check the operators."


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, tree[1:])) if isinstance(tree, tuple) else 0


def _truth(tree: Tree) -> Tree:
    """1 where `tree` is not zero, else 0."""
    return tree if isinstance(tree, tuple) and tree[0] in COMPARISONS else apply("!=", tree, 0.0)


class _Parser:
    """Converts Python's syntax tree to ours, and refuses all that a formula may not hold."""

    def __init__(
        self, variables: str, parameters: Mapping[str, Tree], tables: Mapping[str, Table]
    ) -> None:
        self._names: dict[str, Tree] = {**{v: v for v in variables}, **parameters}
        self._tables = tables
        # A user's name may be a keyword of Python, such as lambda, so its parser sees a stand-in.
        self._masks = {word: f"_name{i}_" for i, word in enumerate([*parameters, *tables])}
        self._words = {mask: word for word, mask in self._masks.items()}

    def read(self, source: str) -> Tree:
        stray = re.search(r"[^\w .,+\-*/()\[\]<>=!]", source)
        if stray:
            hint = " Write and, or and not as words." if stray[0] in "&|~" else ""
            raise InputError(f"the character {stray[0]!r} has no meaning in a formula.{hint}")
        masked = _WORD.sub(lambda word: self._masks.get(word[0], word[0]), source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            node = ast.parse(masked, mode="eval").body
        tree = self._convert(node, 0)
        if _depth(tree) > MAX_DEPTH:
            raise RecursionError
        return tree

    def _word(self, node: ast.expr) -> str | None:
        """The name that a node stands for, such as sin for `np.sin` or y for `x[1]`, or None."""
        match node:
            case ast.Name(id=word):
                return self._words.get(word, word)
            case ast.Attribute(value=ast.Name(id=module), attr=word) if module in _MODULES:
                return word
            case ast.Subscript(value=ast.Name(id="x"), slice=ast.Constant(value=int() as axis)):
                return "xyz"[axis] if axis < 3 else None
        return None

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise RecursionError
        child = partial(self._convert, depth=depth + 1)
        word = self._word(node)
        if word is not None:
            return self._value(word, in_module=isinstance(node, ast.Attribute))
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return apply("+", float(value), 0.0)
            case ast.UnaryOp(op=ast.UAdd()):
                return child(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return apply("*", -1.0, child(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return apply("==", child(node.operand), 0.0)
            case ast.BinOp() if type(node.op) in _SYMBOLS:
                return apply(_SYMBOLS[type(node.op)], child(node.left), child(node.right))
            case ast.BoolOp():
                join = partial(apply, "*" if isinstance(node.op, ast.And) else "max")
                return reduce(join, (_truth(child(value)) for value in node.values))
            case ast.Compare() if all(type(op) in _SYMBOLS for op in node.ops):
                sides = [child(side) for side in (node.left, *node.comparators)]
                return _chain([_SYMBOLS[type(op)] for op in node.ops], sides)
            case ast.Call(keywords=[]):
                name = self._word(node.func)
                table = self._tables.get(name or "")
                if isinstance(table, UnknownCurve):
                    return self._curve(table, node.args)
                if name or not isinstance(node.func, ast.Attribute):
                    return self._call(name, [child(operand) for operand in node.args])
        raise InputError("only numbers, + - * / ^, comparisons and functions are allowed.")

    def _value(self, word: str, in_module: bool) -> Tree:
        if word in self._names and not in_module:
            return self._names[word]
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if word in self._tables:
            kind = "curve" if isinstance(self._tables[word], UnknownCurve) else "table"
            raise InputError(f"{word} is a {kind}: call it, as in {word}(t).")
        known = [*self._names, "pi", "e"]
        raise InputError(f"{word!r} is not a variable here. {suggestion(word, known)}")

    def _call(self, word: str | None, operands: list[Tree]) -> Tree:
        if word is not None and word in self._tables:
            return self._look_up(self._tables[word], operands)
        if word in FUNCTION_NAMES:
            return _function(_ALIASES.get(word, word), operands)
        if word is None or word in self._names or word in _CONSTANTS:
            raise InputError(_MISSING_STAR.format(f"after {word}" if word else "before a bracket"))
        known = [*self._tables, *FUNCTIONS, "pow", "heaviside"]
        raise InputError(f"{word!r} is not a function. {suggestion(word, known)}")

    def _curve(self, curve: UnknownCurve, arguments: list[ast.expr]) -> Tree:
        if "t" not in self._names:
            raise InputError(
                f"this cannot depend on time, so the curve {curve.name} cannot stand in it. For an "
                "unknown number, use a parameter."
            )
        if [self._word(argument) for argument in arguments] != ["t"]:
            raise InputError(
                f"a curve is a function of the time itself: write {curve.name}(t), and shift or "
                "scale the result afterwards."
            )
        return (curve, "t")

    @staticmethod
    def _look_up(table: Table, operands: list[Tree]) -> Tree:
        if len(operands) != 1:
            raise InputError(f"the table {table.name} takes 1 argument, not {len(operands)}.")
        return apply(table.from_start if is_time(operands[0]) else table, operands[0])


def _chain(comparisons: list[str], sides: list[Tree]) -> Tree:
    """A chain such as `0 < x <= 1`, as the product of its comparisons."""
    if any(operations(side) & COMPARISONS for side in sides[1:-1]):
        # A middle term is used twice, so nesting chains would double the work each time.
        raise InputError("the middle of a chained comparison cannot hold a comparison.")
    return reduce(partial(apply, "*"), map(apply, comparisons, sides, sides[1:]))


def _function(word: str, operands: list[Tree]) -> Tree:
    if word == "heaviside":
        return _heaviside(operands)
    if word in ("min", "max") and len(operands) > 2:
        return reduce(partial(apply, word), operands)
    count = _ARITY.get(word, 1)
    if len(operands) != count:
        raise InputError(f"{word} takes {counted(count, 'argument')}, not {len(operands)}.")
    return apply("^" if word == "pow" else word, *operands)


def _heaviside(operands: list[Tree]) -> Tree:
    """1 from zero on, so that `heaviside(t)` is on at t = 0; or NumPy's, with its value at zero."""
    match operands:
        case [argument] | [argument, 1.0]:
            return apply(">=", argument, 0.0)
        case [argument, 0.0]:
            return apply(">", argument, 0.0)
        case [argument, 0.5]:
            return apply("*", 0.5, apply("+", 1.0, apply("sign", argument)))
    raise InputError("heaviside takes an argument, and perhaps its value at zero: 0, 0.5 or 1.")
