from types import SimpleNamespace

import numpy as np
import pytest

from tfd_fenicsx.expressions import formula, intervals
from tfd_fenicsx.expressions.formula import evaluate
from tfd_fenicsx.expressions.intervals import enclose
from tfd_fenicsx.expressions.parser import parse

UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil erf erfc"
EXACT = [
    *(f"{name}(x)" for name in UNARY.split()),
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "<", "<=", ">", ">=")),
    *(f"x^{power}" for power in (2, 3, -1, -2, 0.5, -0.5, 0)),
    *("min(x, y)", "max(x, y)", "2^x", "mod(x, 0.7)", "mod(x, -0.7)", "exp(-(x/0.3)^2)"),
]
LOOSE = [
    *("gamma(x)", "atan2(y, x)", "mod(x, y)", "x^y", "floor(x) == floor(y)", "floor(x) != 1"),
    *("where(x > y, sin(x), y^2)", "where(floor(x), y, 3)", "x*exp(-x)/(1 + x^2)", "(x > 0)/y"),
]


def sampled(text):
    """An enclosure over random boxes, and the values on a lattice in each."""
    random = np.random.default_rng(0)
    low = random.uniform(-4, 4, (2, 300))
    high = low + 10 ** random.uniform(-2, 0.7, low.shape)
    x, y = np.linspace(low, high, 41).transpose(1, 0, 2)
    values = evaluate(parse(text), {"x": x[:, None], "y": y[None]}) + 0 * (x[:, None] + y[None])
    return enclose(parse(text), {"x": (low[0], high[0]), "y": (low[1], high[1])}), values


def test_every_operation_has_a_rule():
    assert set(intervals._RULES) == set(formula.NUMPY)


@pytest.mark.parametrize("text", EXACT + LOOSE)
def test_the_bounds_hold_every_value(text):
    found, values = sampled(text)
    slack = 1e-14 * abs(values)
    assert np.isfinite(values).any()
    assert not ((values < found.low - slack) | (values > found.high + slack)).any()


@pytest.mark.parametrize("text", EXACT)
def test_the_bounds_are_reached_where_each_variable_stands_once(text):
    found, values = sampled(text)
    usable = np.isfinite(values).all(axis=(0, 1)) & np.isfinite([found.low, found.high]).all(axis=0)
    width = found.high[usable] - found.low[usable]
    assert usable.sum() > 30
    assert (np.ptp(values[..., usable], axis=(0, 1)) >= 0.8 * width).all()


@pytest.mark.parametrize(
    ("text", "jumps", "bends"),
    [
        ("x > 1.5", [1], []),
        ("sin(x)*(abs(x - 2.5) < 1e-9)", [2], []),
        ("(x > 1.5)*floor(x + 0.5)", [1, 2, 3], []),
        ("where(x < 1.5, abs(x - 0.5), abs(x - 0.7) + max(x, 3.5))", [1], [0, 3]),
        ("mod(x + 0.5, 2)", [1, 3], []),
        ("min(sign(x - 0.5), -2)", [], []),
        ("3", [], []),
    ],
)
def test_jumps_and_corners_are_flagged_only_where_they_show(text, jumps, bends):
    found = enclose(parse(text), {"x": (np.arange(4), np.arange(1, 5))})
    assert np.flatnonzero(found.jumps).tolist() == jumps
    assert np.flatnonzero(found.bends).tolist() == bends


def test_a_table_is_bounded_by_its_rows():
    random = np.random.default_rng(1)
    table = SimpleNamespace(times=np.arange(500.0), values=random.normal(size=500))
    low, high = np.sort(random.uniform(0, 499, (2, 200)), axis=0)
    high[:50] = low[:50] + random.uniform(0, 2, 50)
    found = enclose((table, "t"), {"t": (low, high)})
    for a, b, least, most in zip(low, high, found.low, found.high, strict=True):
        values = np.interp(np.clip(np.r_[a, table.times, b], a, b), table.times, table.values)
        assert (least, most) == (values.min(), values.max())
    assert enclose((table, 3.0), {}).low == table.values[3]
