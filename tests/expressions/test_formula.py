import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfd_fenicsx import InputError
from tfd_fenicsx.expressions.coefficient import affine_decomposition
from tfd_fenicsx.expressions.formula import evaluate, variables_in
from tfd_fenicsx.expressions.parser import MAX_DEPTH, MAX_LENGTH, parse

POINT = {"x": 0.3, "y": -1.2, "t": 0.7}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1 + 1/4*2", 1),
        ("1 + 20*x^2*(1 - x)^2", 1 + 20 * 0.09 * 0.49),
        ("where(x < 0.5, y, t)", -1.2),
        ("where(x > 0.5, sqrt(y), t)", 0.7),
        ("0 < x <= 0.3", 1),
        ("(x > 0) + (y < 0)", 2),
        ("max(x, y, t) - min(x, y)", 1.9),
        ("ln(e) + log10(100) + cos(pi)", 2),
        ("gamma(0.5)^2 + erf(0) + mod(7, 4) + floor(y)", math.pi + 1),
        ("x > 0 and y > 0 or not t > 1", 1),
        ("(x > 0 and t) + (y or t) + (not y)", 2),
        ("heaviside(t - 0.7) + heaviside(y) + heaviside(x - 0.3, 0.5) + Heaviside(0, 0)", 1.5),
        ("pow(x, 2) + np.power(2, 3) + np.maximum(x, t)", 8.79),
        ("np.sin(math.pi/2) + PI - \N{GREEK SMALL LETTER PI} + numpy.exp(0)", 2),
        ("x[0] - x[1]", 1.5),
        ("2\N{MULTIPLICATION SIGN}x\N{SUPERSCRIPT TWO}\N{NO-BREAK SPACE}+ 1", 1.18),
        (" 1 +\n \N{MINUS SIGN}x ", 0.7),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text), POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "character"),
        ("x.real", "only numbers"),
        ("x if t else y", "only numbers"),
        ("1j", "only numbers"),
        ("1,5", "only numbers"),
        ("1 # and more", "character"),
        ("exec(x)", "not a function"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x, y)", "takes 1"),
        ("r + 1", "not a variable"),
        ("2x", r"a \* is missing between 2 and x"),
        ("1e-3 t", r"a \* is missing between 1e-3 and t"),
        ("(1 - x)x", r"a \* is missing"),
        ("x(1 - x)", r"a \* is missing after x"),
        ("2(1 - x)", r"a \* is missing before a bracket"),
        ("(x > 0) & (y > 0)", "Write and, or and not as words"),
        ("os.system(x)", "only numbers"),
        ("np.load(x)", "not a function"),
        ("x[3]", "only numbers"),
        ("", "cannot be read"),
        ("9^9^9^9", "not a finite number"),
        ("1/0", "not a finite number"),
        ("9" * 400, "too large"),
        ("-" * (MAX_DEPTH + 1) + "x", "deeper"),
        ("max(" + "x," * 200 + "x)", "deeper"),
        ("x" + " " * MAX_LENGTH, "limit"),
        ("0<(" * 40 + "x" + ")<1" * 40, "chained"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_parameters_may_have_the_names_that_physics_gives_them():
    names = {"lambda": 2.0, "gamma": 3.0, "e": 5.0, "\N{MICRO SIGN}": 7.0, "k_1": "k_1"}
    tree = parse("lambda*gamma(gamma) + e*1e1 + \N{MICRO SIGN}*k_1", parameters=names)
    assert tree == ("+", 54.0, ("*", 7.0, "k_1"))


@pytest.mark.parametrize(
    ("text", "shapes"),
    [
        ("T/S*(1 + x)", [("+", 1.0, "x")]),
        ("T*x + S*sin(S*t)", ["x", 1.0]),
        ("t*exp(T*x)", [("exp", ("*", "T", "x"))]),
        ("where(T > t, x, 0)", ["x"]),
    ],
)
def test_parameters_leave_the_shapes_where_they_can(text, shapes):
    tree, values = parse(text, parameters={"T": "T", "S": "S"}), POINT | {"T": 2, "S": 3}
    terms = affine_decomposition(tree)
    assert [shape for _, shape in terms] == shapes
    total = sum(evaluate(a, values) * evaluate(f, values) for a, f in terms)
    assert total == pytest.approx(evaluate(tree, values))


def test_a_nan_is_not_hidden_by_a_comparison():
    assert np.isnan(evaluate(parse("where(sqrt(y) > 1, 1, 2)"), POINT))


def combine(parts):
    """Each case is a text with its value, worked out by Python's own arithmetic."""
    pairs = st.tuples(parts, parts)
    return st.one_of(
        pairs.map(lambda p: (f"({p[0][0]} + {p[1][0]})", p[0][1] + p[1][1])),
        pairs.map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
        pairs.map(lambda p: (f"{p[0][0]}*{p[1][0]}", p[0][1] * p[1][1])),
        pairs.map(
            lambda p: (f"({p[0][0]}/(2 + cos({p[1][0]})))", p[0][1] / (2 + math.cos(p[1][1])))
        ),
        pairs.map(lambda p: (f"where(t > 0.5, {p[0][0]}, {p[1][0]})", p[0][1])),
        pairs.map(lambda p: (f"where(x > 0.5, {p[0][0]}, {p[1][0]})", p[1][1])),
        parts.map(lambda p: (f"(sin({p[0]}) - {p[0]}/9)^2", (math.sin(p[1]) - p[1] / 9) ** 2)),
    )


formulas = st.recursive(
    st.sampled_from([*POINT.items(), ("2", 2), ("0", 0)]), combine, max_leaves=8
)


@given(formulas)
def test_random_formulas_keep_their_value_when_parsed_and_separated(case):
    text, value = case
    tree = parse(text)
    assert evaluate(tree, POINT) == pytest.approx(value, abs=1e-9)
    if (terms := affine_decomposition(tree)) is not None:
        total = sum(evaluate(a, POINT) * evaluate(f, POINT) for a, f in terms)
        assert total == pytest.approx(value, abs=1e-9)
        assert all(variables_in(a) <= {"t"} and "t" not in variables_in(f) for a, f in terms)


@given(st.text("xtu019.e+-*/^()<>=!, sinmaxwhr_[]'", max_size=30) | st.text(max_size=10))
def test_any_text_gives_a_formula_or_an_input_error(text):
    try:
        tree = parse(text)
    except InputError as error:
        assert str(error).startswith("The formula")
    else:
        assert np.shape(evaluate(tree, dict.fromkeys("xyztu", 0.5))) == ()


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("sin(t)*x + cos(t)*y + 1", 3),
        ("t*x + t*y", 1),
        ("(1 + t)*(x - y)/(2 + x)", 1),
        ("where(t < 1, x, 0)", 1),
        ("(x - t)^2", 3),
        ("sin(x - t)", None),
        ("x/(t + x)", None),
        ("u*t", None),
        ("(" * 20 + "x + t" + ")^4" * 20, None),
        ("2*t*(" + " + ".join(f"cos({k}*t)*cos({k}*x)" for k in range(1, 21)) + ")", 20),
    ],
)
def test_number_of_terms(text, count):
    terms = affine_decomposition(parse(text))
    assert (terms and len(terms)) == count
