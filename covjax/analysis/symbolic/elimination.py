"""Endemic equilibria in closed form, by eliminating one compartment at a time as one would by hand."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any

import sympy as sp

from covjax.analysis.symbolic.algebra import Algebra, Masks
from covjax.analysis.symbolic.description import Untranslatable
from covjax.analysis.symbolic.factoring import factored
from covjax.core.memory import Entry

Steps = list[tuple[Any, Any]]
_MAX_COMPARTMENTS = 12


def endemic_solutions(model: Algebra) -> list[Steps]:
    """Each solution gives the compartments in turn, in terms of the parameters and of those before."""
    if len(model.state) - len(model.description.tallies) > _MAX_COMPARTMENTS:
        raise Untranslatable(f"the model has more than {_MAX_COMPARTMENTS} compartments")
    solutions = [steps for strains in model.description.strains for steps in _with_only(model, strains)]
    if not solutions:
        raise Untranslatable("no endemic equilibrium with a closed form was found")
    return solutions


def remembered(solve: Callable[..., Iterator[Steps]], *expressions: Any) -> list[Steps]:
    """All that `solve(*expressions)` yields."""
    entry = Entry("sympy", repr([solve.__name__, sp.srepr(expressions)]))
    if (found := entry.read()) is not None:
        return found
    found = list(solve(*expressions))
    entry.write(found)
    # Unpickling may rearrange an expression, and the first answer must read like the later ones.
    return pickle.loads(pickle.dumps(found))


def _with_only(model: Algebra, strains: frozenset[str]) -> Iterator[Steps]:
    description = model.description
    absent = {model.state[name]: sp.S.Zero for name in description.infected if name not in strains}
    names = [name for name, x in model.state.items() if name not in description.tallies and x not in absent]
    equations = {name: model.derivatives[name] for name in names}
    for members in description.conserved:
        redundant = next((name for name in members if name not in description.infected), members[0])
        equations[redundant] = sum(x - model.disease_free[x] for x in map(model.state.get, members))
    unknowns, masks = [model.state[name] for name in names], Masks()
    try:
        polynomials = [_polynomial(rate.xreplace(absent), unknowns, masks) for rate in equations.values()]
    except sp.PolynomialError:
        raise Untranslatable("the rates are not ratios of polynomials in the compartments") from None
    infected = [model.state[name] for name in names if name in strains]
    for found in remembered(_solve, polynomials, unknowns, infected):
        steps = [
            *absent.items(),
            *((x, _with_positive_divisors(masks.show(value), model)) for x, value in found),
        ]
        is_possible = not any(_is_negative(model, value) for _, value in steps)
        if is_possible and _is_defined(model, steps) and _is_endemic(model, steps, infected):
            yield steps


def _is_negative(model: Algebra, value: Any) -> bool:
    """Whether it is a negative product of parameters, which only a change of some sign could mend."""
    is_product = not value.atoms(sp.Add) and value.free_symbols <= set(model.numbers)
    return bool(is_product and model.value(value).real < 0)


def _is_defined(model: Algebra, steps: Steps) -> bool:
    """False where a parameter of zero makes the solution divide by zero."""
    point: dict[Any, Any] = {}
    for symbol, value in steps:
        point[symbol] = sp.S(model.value(value, point))
    return all(value.is_finite for value in point.values())


def _with_positive_divisors(value: Any, model: Algebra) -> Any:
    """The same value, so that its sign can be read from its numerator."""
    factors = []
    for factor in sp.Mul.make_args(value):
        base, power = factor.as_base_exp()
        turned = base.is_Add and power == -1 and model.value(base).real < 0
        factors += [-1, 1 / -base] if turned else [factor]
    return sp.Mul(*factors)


def _polynomial(equation: Any, unknowns: list[Any], masks: Masks) -> Any:
    terms = sp.Poly(sp.numer(sp.together(equation)), *unknowns).terms()
    monomials = (sp.Mul(*map(sp.Pow, unknowns, powers)) for powers, _ in terms)
    return sp.Add(
        *(masks.hide(sp.factor(c)) * monomial for (_, c), monomial in zip(terms, monomials, strict=True))
    )


def _solve(equations: list[Any], unknowns: list[Any], infected: list[Any]) -> Iterator[Steps]:
    if not unknowns:
        yield []
        return
    equations = [_without_trivial_factors(equation, unknowns, infected) for equation in equations]
    for index, equation in enumerate(equations):
        # A compartment that is a factor of an equation, as a predator is of its own, may also be empty.
        if equation.is_Mul and (x := next((x for x in unknowns if x in equation.args), None)):
            before, after = equations[:index], equations[index + 1 :]
            yield from _solve([*before, equation / x, *after], unknowns, infected)
            emptied = [other.xreplace({x: sp.S.Zero}) for other in before + after]
            for steps in _solve(emptied, [other for other in unknowns if other != x], infected):
                yield [(x, sp.S.Zero), *steps]
            return
    options = []
    for index, equation in enumerate(equations):
        used = [x for x in unknowns if equation.has(x)]
        if not used:
            return
        for x in used:
            polynomial = sp.Poly(equation, x)
            if polynomial.degree() == 1 or len(used) == 1:
                # Divide by no unknown if that can be avoided, and keep one infected compartment to the end.
                cost = (polynomial.degree() > 1, polynomial.LC().has(*unknowns), len(used), x == infected[0])
                options.append(((*cost, sp.count_ops(equation)), index, unknowns.index(x)))
    if not options:
        return
    _, index, slot = min(options)
    x, others = unknowns[slot], equations[:index] + equations[index + 1 :]
    for root in _roots(equations[index], x):
        reduced = [sp.numer(sp.together(other.xreplace({x: root}))) for other in others]
        for steps in _solve(reduced, unknowns[:slot] + unknowns[slot + 1 :], infected):
            yield [*steps, (x, root)] if root.has(*unknowns) else [(x, root), *steps]


def _without_trivial_factors(equation: Any, unknowns: list[Any], infected: list[Any]) -> Any:
    """Divide out constants, and infected compartments, which are not zero."""
    bases = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(factored(equation)))
    return sp.Mul(*(base for base in bases if base.has(*unknowns) and base not in infected))


def _roots(equation: Any, x: Any) -> Iterator[Any]:
    for factor in sp.Mul.make_args(equation):
        coefficients = [factored(part) for part in sp.Poly(factor, x).all_coeffs()]
        if len(coefficients) == 2:
            yield -coefficients[1] / coefficients[0]
        elif len(coefficients) == 3:
            a, b, c = coefficients
            yield from ((-b + sign * sp.sqrt(b**2 - 4 * a * c)) / (2 * a) for sign in (1, -1))


def _is_endemic(model: Algebra, steps: Steps, infected: list[Any]) -> bool:
    """Clearing denominators can add roots, so put this one back into the equations, at arbitrary values."""
    point = {symbol: sp.Float(0.3 + 0.6 * (0.618034 * k % 1), 50) for k, symbol in enumerate(model.numbers)}
    for symbol, value in steps:
        point[symbol] = sp.S(value.xreplace(point)).evalf(50)
    try:
        residuals = [abs(complex(model.derivatives[symbol.name].xreplace(point))) for symbol, _ in steps]
        size = sum(abs(complex(point[symbol])) for symbol, _ in steps)
        return all(residual < 1e-20 * size for residual in residuals) and all(point[x] != 0 for x in infected)
    except (TypeError, ZeroDivisionError):
        return False
