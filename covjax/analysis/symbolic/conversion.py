"""Between expression trees and SymPy. No text is ever handed to SymPy's own parser."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from covjax.analysis.symbolic.description import Untranslatable
from covjax.model import syntax
from covjax.model.evaluator import combine
from covjax.model.functions import FUNCTIONS
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power, Product, Sum


# SymPy's own Piecewise, Min and Abs rewrite their conditions and derivatives into forms that
# expressions lack. These keep the shape that the user wrote.
class _Less(sp.Function):
    """1 if the first argument is below the second, or equal to it where the third is 1; else 0."""

    @classmethod
    def eval(cls, left: Any, right: Any, or_equal: Any) -> Any:
        if (gap := right - left).is_number and gap.is_extended_real:
            return sp.Integer(bool(gap >= 0 if or_equal else gap > 0))
        return None

    def _eval_derivative(self, symbol: Any) -> Any:
        return sp.S.Zero


class _Where(sp.Function):
    @classmethod
    def eval(cls, test: Any, then: Any, otherwise: Any) -> Any:
        return then if then == otherwise else (then if test != 0 else otherwise) if test.is_number else None

    def _eval_derivative(self, symbol: Any) -> Any:
        return _Where(self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))


class _Min(sp.Function):
    @classmethod
    def eval(cls, left: Any, right: Any) -> Any:
        return _Where.eval(_Less(left, right, 0), left, right)

    def _eval_derivative(self, symbol: Any) -> Any:
        return _Where(_Less(*self.args, 0), *self.args).diff(symbol)


class _Max(sp.Function):
    @classmethod
    def eval(cls, left: Any, right: Any) -> Any:
        return _Where.eval(_Less(right, left, 0), left, right)

    def _eval_derivative(self, symbol: Any) -> Any:
        return _Where(_Less(*self.args[::-1], 0), *self.args).diff(symbol)


class _Floor(sp.Function):
    @classmethod
    def eval(cls, value: Any) -> Any:
        return sp.floor(value) if value.is_number else None

    def _eval_derivative(self, symbol: Any) -> Any:
        return sp.S.Zero


class _Library:
    """SymPy under NumPy's names, for the table of functions."""

    __name__ = "sympy"
    minimum, maximum, floor = _Min, _Max, _Floor
    abs = staticmethod(lambda value: _Max(value, -value))
    ceil = staticmethod(lambda value: -_Floor(-value))
    less = staticmethod(lambda left, right: _Less(left, right, 0))
    less_equal = staticmethod(lambda left, right: _Less(left, right, 1))
    greater = staticmethod(lambda left, right: _Less(right, left, 0))
    greater_equal = staticmethod(lambda left, right: _Less(right, left, 1))
    equal = staticmethod(lambda left, right: _Where(left - right, 0, 1))
    not_equal = staticmethod(lambda left, right: _Where(left - right, 1, 0))

    @staticmethod
    def where(test: Any, then: Any, otherwise: Any) -> Any:
        test = test.args[0] if isinstance(test, _Where) and test.args[1:] == (1, 0) else test
        is_comparison = isinstance(then, float)
        if is_comparison and (test.is_number or isinstance(test, _Less)):
            return sp.Integer(test != 0) if test.is_number else test
        return _Where(test, 1, 0) if is_comparison else _Where(test, then, otherwise)

    def __getattr__(self, name: str) -> Any:
        return getattr(sp, name.replace("arc", "a"))


# By SymPy's class, the name in expressions.
_NAMES = {
    **{getattr(sp, name): name for name in FUNCTIONS if isinstance(getattr(sp, name, None), type)},
    _Where: "where",
    _Min: "min",
    _Max: "max",
    _Floor: "floor",
}


def largest(first: Any, *others: Any) -> Any:
    return _Max(first, largest(*others)) if others else first


def smallest(first: Any, *others: Any) -> Any:
    return _Min(first, smallest(*others)) if others else first


def if_negative(value: Any, then: Any, otherwise: Any) -> Any:
    return _Where(_Less(value, 0, 0), then, otherwise)


def exact(value: float) -> Any:
    """The decimal that was typed, so that 0.3 + 0.7 is 1."""
    return sp.Rational(repr(float(value)))


def to_sympy(tree: Node, lookup: Callable[[str], Any]) -> Any:
    """`lookup` gives the meaning of each name."""
    # A traced model shares its subtrees, which would otherwise be converted once for each path to them.
    done: dict[int, Any] = {}

    def convert(node: Node) -> Any:
        if id(node) not in done:
            done[id(node)] = build(node)
        return done[id(node)]

    def build(node: Node) -> Any:
        match node:
            case Number(value):
                return exact(value)
            case Name(name):
                return lookup(name)
            case Sum(terms):
                # Adding them one by one would sort the sum anew each time.
                return sp.Add(*(sign * convert(term) for sign, term in terms))
            case Product(factors):
                return sp.Mul(*(convert(factor) ** power for power, factor in factors))
        return combine(node, [convert(part) for part in syntax.children(node)], _Library())

    return convert(tree)


def to_tree(expression: Any, last: Mapping[str, int]) -> Node:
    """A tree arranged as a paper would print it. Factors that use names in `last` go last, in that order."""

    def rank(factor: Any) -> tuple[int, bool]:
        return max((last.get(symbol.name, 0) for symbol in factor.free_symbols), default=0), factor.is_Add

    def signed(term: Any) -> tuple[int, Node]:
        coefficient, rest = term.as_coeff_Mul()
        sign, powers = (-1 if coefficient < 0 else 1), []
        for factor in sp.Mul.make_args(rest) if rest != 1 else ():
            base, power = factor.as_base_exp() if factor.is_Pow else (factor, sp.S.One)
            if base.is_Add and power.is_integer and reads_backwards(base):
                base, sign = -base, sign * (-1 if power.is_odd else 1)
            powers.append((base, power))
        powers.sort(key=lambda pair: (rank(pair[0]), sp.default_sort_key(pair[0])))
        differences = [k for k, (base, power) in enumerate(powers) if power == 1 and _is_difference(base)]
        if sign < 0 and differences:
            sign, powers[differences[-1]] = 1, (-powers[differences[-1]][0], sp.S.One)
        top, bottom = _fraction(abs(coefficient))
        for base, power in powers:
            below = power.could_extract_minus_sign()
            (bottom if below else top).append(raised(base, -power if below else power))
        above = [(1, part) for part in top or [Number(1.0)]]
        divisor = (
            [(-1, Product(tuple((1, part) for part in bottom)) if bottom[1:] else bottom[0])]
            if bottom
            else []
        )
        return sign, Product((*above, *divisor)) if above[1:] or divisor else above[0][1]

    def raised(base: Any, power: Any) -> Node:
        if power == sp.S.Half:
            return Call("sqrt", (convert(base),))
        return atom(base) if power == 1 else Power(convert(base), convert(power))

    def atom(value: Any) -> Node:
        if value.is_Symbol:
            return Name(value.name)
        if value is sp.E:
            return Call("exp", (Number(1.0),))
        if isinstance(value, _Less):
            return Compare("<=" if value.args[2] else "<", convert(value.args[0]), convert(value.args[1]))
        if type(value) in _NAMES:
            return Call(_NAMES[type(value)], tuple(map(convert, value.args)))
        if isinstance(value, sp.gamma):
            return Call("factorial", (convert(value.args[0] - 1),))
        if value.is_Add or value.is_Rational or value.is_Mul or value.is_Pow:
            return convert(value)
        raise Untranslatable("the result is infinite or needs a function that expressions do not have")

    def convert(value: Any) -> Node:
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise Untranslatable("the result is infinite or undefined")
        ordered = sorted(sp.Add.make_args(value), key=lambda term: (rank(term)[0], sp.default_sort_key(term)))
        terms = sorted(map(signed, ordered), key=lambda term: -term[0])
        return terms[0][1] if len(terms) == 1 and terms[0][0] > 0 else Sum(tuple(terms))

    return convert(sp.S(expression))


def reads_backwards(total: Any) -> bool:
    """As `tau - 1` and `-a - b` do."""
    return bool(total.as_coeff_Add()[0] < 0) or all(term.as_coeff_Mul()[0] < 0 for term in total.args)


def _is_difference(value: Any) -> bool:
    """As `a - b` is, which can take in a minus sign, and `1 - u` is not."""
    signs = {term.as_coeff_Mul()[0] < 0 for term in sp.Add.make_args(value)}
    return len(signs) == 2 and value.as_coeff_Add()[0] == 0


def _fraction(number: Any) -> tuple[list[Node], list[Node]]:
    """A positive number's parts above and below the line. A decimal stays a decimal."""
    is_decimal = number.q > 4 and 10**40 % number.q == 0 and (number.p > 1 or str(number.q).strip("0") == "1")
    top, bottom = (float(number), 1) if is_decimal else (number.p, number.q)
    if max(top, bottom) > 2**53:
        top, bottom = float(number), 1
    return ([Number(float(top))] if top != 1 else []), ([Number(float(bottom))] if bottom != 1 else [])
