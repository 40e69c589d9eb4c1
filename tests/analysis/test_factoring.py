import random

import pytest
import sympy as sp

from covjax.analysis.symbolic.factoring import factored

a, b, mu, S, I = SYMBOLS = sp.symbols("a b mu S I")


@pytest.mark.parametrize(
    "expression",
    [
        sp.S.Zero,
        -a - mu,
        2 * a + 4 * mu,
        a / 2 + mu / 3,
        0.5 * a * S + 1.5 * a * I,
        (a * S - a * I) / (mu**2 - b**2),
        sp.expand((a + b) ** 2 * (S**2 - I**2)),
        sp.expand((sp.sqrt(a) + b) * (S + I)),
        sp.sqrt(a**2 * b + a**2 * mu) * (S * I + S),
        sp.exp(a) * S + sp.exp(a) * I,
        sp.sqrt(2) * a * S + 2 * a,
    ],
)
def test_awkward_expressions_get_sympys_factors(expression):
    assert factored(expression) == sp.factor(expression)


def test_random_products_get_sympys_factors():
    choose = random.Random(0)

    def term():
        return choose.choice([-2, -1, 1, 1, 3]) * sp.Mul(*choose.choices(SYMBOLS, k=choose.randint(0, 2)))

    for _ in range(60):
        product = sp.expand(sp.Mul(*(term() + term() + term() for _ in range(choose.randint(1, 3)))))
        assert factored(product) == sp.factor(product)
