"""`sympy.factor`, made quick for the polynomials of a model: many symbols, each to a low power."""

from collections.abc import Iterator
from typing import Any

import sympy as sp


def factored(expression: Any) -> Any:
    """A product of irreducible factors, each with a positive leading coefficient."""
    parts = [part.as_base_exp() for part in sp.Mul.make_args(sp.together(expression))]
    factors = [factor**power for base, power in parts for factor in _factors(base, power)]
    constant, rest = (
        sp.Mul(*(x for x in factors if x.is_Number)),
        sp.Mul(*(x for x in factors if not x.is_Number)),
    )
    # A number would be multiplied into a lone sum, as SymPy lets only a sign be.
    return sp.Mul(constant, rest, evaluate=False) if rest.is_Add and abs(constant) != 1 else constant * rest


def _factors(base: Any, power: Any) -> list[Any]:
    if not base.is_Add:
        return [base]
    if power.is_Integer and base.is_polynomial():
        ring, polynomial = sp.sring(base)
        if ring.domain.is_ZZ and ring.ngens and all(symbol.is_Symbol for symbol in ring.symbols):
            return [factor.as_expr() for factor in _split(polynomial)]
    return list(sp.Mul.make_args(sp.factor(base))) if power.is_Integer else [sp.factor(base)]


def _split(polynomial: Any) -> Iterator[Any]:
    """`a x + b` is irreducible but for what `a` and `b` share. SymPy would lift factors in every symbol."""
    x = next((x for x in polynomial.ring.gens if polynomial.degree(x) == 1), None)
    if polynomial.is_ground:
        yield polynomial
    elif x is None:
        constant, factors = polynomial.factor_list()
        yield polynomial.ring(constant)
        yield from (factor for factor, count in factors for _ in range(count))
    else:
        shared = polynomial.coeff_wrt(x, 1).gcd(polynomial.coeff_wrt(x, 0))
        rest = polynomial.exquo(shared)
        sign = 1 if rest.LC > 0 else -1
        yield sign * rest
        yield from _split(sign * shared)
