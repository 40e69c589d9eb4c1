import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covjax import InputError
from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.parser import parse

VALUES = {"a": np.float64(2), "β": np.float64(0.5), "lambda": np.float64(3), "t": np.float64(7)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("-a^2", -4),
        ("a^-1", 0.5),
        ("2^3^2", 512),
        ("a**3 / 4 / 2", 1),
        ("a - -β", 2.5),
        ("(-a)^3", -8),
        ("[a + 1] * (β + .5e0)", 3),
        ("lambda × β − 1", 0.5),
        ("min(a, lambda, 1) + max(a, β) + abs(-β)", 3.5),
        ("exp(log(a)) + sqrt(4) + sin(0) + cos(0) + tanh(1)", 5 + math.tanh(1)),
        ("where(t < 7, 1, 2) + where(t <= 7, 10, 20)", 12),
        ("(5 < t < 9) + (1 < t < 3) + (t >= 8)", 1),
        ("mod(t, 3) + mod(-t, 3) + floor(-β) + 10 * ceil(β)", 12),
        (
            "tan(atan(a)) + sinh(asinh(a)) + cosh(acosh(a)) + asin(β) + acos(β) + tanh(atanh(β))",
            6.5 + math.pi / 2,
        ),
        ("log10(1000) + factorial(lambda)", 9),
        ("(a == 2) + 2 * (a != 2) + 4 * (t > 9 or a) + 8 * (t > 1 and a < 1 or β < 0) + sum(a)", 7),
    ],
)
def test_arithmetic(text, expected):
    assert Expression(text)(VALUES, np) == pytest.approx(expected)
    assert Expression(text)(VALUES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("2 a", "To multiply, write"),
        ("a (1 - β)", "unknown function 'a'"),
        ("exq(a)", "Functions: exp log"),
        ("(a + 1", "not closed"),
        ("a +", "found the end"),
        ("0,5 * a", "decimals with a point"),
        ("where(a, 1)", "Write where(t < 30, a, b)"),
        ("a = 1", "unexpected '='"),
        ("a.real", "unexpected '.'"),
        ("__import__('os')", "unknown function"),
        ("9^9^9^9", "too large"),
        ("a + 1/0", "infinite"),
        ("(-8)^0.5", "undefined"),
        ("1e999", "too large"),
        ("(" * 5000 + "a" + ")" * 5000, "nested more than"),
        ("-" * 5000 + "a", "nested more than"),
        ("a^" * 5000 + "a", "nested more than"),
        ("a+" * 30000 + "a", "the limit is"),
        ("0<(" * 40 + "a" + ")<1" * 40, "inside a chain"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(InputError) as error:
        Expression(text)
    assert message in str(error.value)


def test_a_long_sum_needs_no_recursion():
    assert Expression("+".join(["a"] * 20000))(VALUES, np) == 40000


def combine(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "-", "*", "/"]), parts).map(" ".join)
    return pairs | parts.map("({})".format) | parts.map("-{}".format) | parts.map("({})**2".format)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.recursive(st.sampled_from(["a", "β", "t"]), combine, max_leaves=12))
def test_precedence_is_that_of_python_and_survives_unparsing(text):
    with np.errstate(all="ignore"):
        expected = eval(text, dict(VALUES))
    for expression in (Expression(text), Expression(syntax.unparse(parse(text)))):
        assert expression(VALUES, np) == pytest.approx(expected, nan_ok=True)


PIECES = [*"()[],+-*/^<>=. \n'\\", "a", "β", "1", "0", "9e99", "exp", "min", "where", "²", "١", "\x00"]


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_parsed_or_refused_plainly(text):
    try:
        expression = Expression(text)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert Expression(syntax.unparse(expression.tree)).names == expression.names
