"""Inequalities over a whole region, shown in exact arithmetic at the model's own parameter values.

The region is mapped onto non-negative variables. An inequality is shown if, multiplied out, it has no
negative term. That is sufficient and not necessary, so a failure here says nothing.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from covjax.analysis.symbolic.algebra import Algebra
from covjax.analysis.symbolic.conversion import exact, to_tree
from covjax.analysis.symbolic.description import Description
from covjax.model.syntax import unparse

Group = tuple[Sequence[str], float | None, bool]  # compartments, their bound, whether it is conserved


def prove(description: Description, claims: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Each claim that could be shown, and each population's balance."""
    groups: Sequence[Group] = claims["groups"]
    model = Algebra(description, [*description.values, "t"])
    tasks: dict[Any, Callable[[], Any]] = {"non-negative": lambda: _stays_non_negative(description)}
    general = Algebra(description)
    for index, (names, bound, _) in enumerate(groups):
        tasks["balance", index] = lambda names=names: unparse(balance(general, names))  # type: ignore[misc]
        if bound is not None:
            tasks["invariant", index] = lambda index=index: _is_invariant(model, groups, index)  # type: ignore[misc]
    tasks["linear without infection"] = lambda: _is_linear_without_infection(model)
    tasks["at most linear"] = lambda: all(_holds_in(gap, model, groups) for gap in _gaps(model))
    tasks["at most linear below"] = lambda: _holds_below(model, claims["susceptible"])
    for key, task in tasks.items():
        # SymPy fails in many ways on what it cannot do; the claim then rests on sampling.
        with contextlib.suppress(Exception):
            if result := task():
                yield key, result


def balance(model: Algebra, names: Sequence[str]) -> Any:
    """The derivative of a total, with the compartments that share a rate gathered."""
    gathered: dict[Any, Any] = {}
    for term in sp.Add.make_args(sp.expand(sum(model.derivatives[name] for name in names))):
        rate, amount = term.as_independent(*model.state.values(), as_Add=False)
        gathered[rate] = gathered.get(rate, 0) + amount
    total = sp.Add(*(rate * amount for rate, amount in gathered.items()))
    return to_tree(total, {name: slot + 1 for slot, name in enumerate(model.state)})


def _stays_non_negative(description: Description) -> bool:
    model = Algebra(description, [name for name in description.values if name not in description.controls])
    free = {sp.Symbol(name): _between(*map(exact, ends)) for name, ends in description.controls.items()}
    return all(
        _no_negative_term(sp.S(model.derivatives[name].xreplace({symbol: sp.S.Zero})).xreplace(free))
        for name, symbol in model.state.items()
    )


def _is_invariant(model: Algebra, groups: Sequence[Group], index: int) -> bool:
    names, bound, conserved = groups[index]
    growth = sp.Add(*(model.derivatives[name] for name in names))
    if conserved:
        return bool(sp.cancel(growth) == 0)
    return _holds_in(-growth, model, [*groups[:index], (names, bound, True), *groups[index + 1 :]])


def _is_linear_without_infection(model: Algebra) -> bool:
    description = model.description
    healthy = [name for name in model.state if name not in (*description.infected, *description.tallies)]
    nobody = {model.state[name]: sp.S.Zero for name in description.infected}
    symbols = [model.state[name] for name in healthy]
    rates = (sp.cancel(model.derivatives[name].xreplace(nobody)) for name in healthy)
    return all(sp.Poly(rate, *symbols).total_degree() <= 1 for rate in rates)


def _gaps(model: Algebra) -> list[Any]:
    """For each infected compartment, its linearised derivative less its true one."""
    new, moves = model.linearised()
    names = model.description.infected
    if any(entry < 0 for entry in new - moves + sp.diag(*moves.diagonal())):
        return [sp.S.NegativeOne]  # the comparison argument needs a Metzler matrix
    linear = (new - moves) * sp.Matrix([model.state[name] for name in names])
    return [row - model.derivatives[name] for row, name in zip(linear, names, strict=True)]


def _holds_below(model: Algebra, susceptible: Sequence[str]) -> bool:
    below = {model.state[name]: _between(0, model.disease_free[model.state[name]]) for name in susceptible}
    return all(_no_negative_term(gap.xreplace(below)) for gap in _gaps(model))


def _holds_in(expression: Any, model: Algebra, groups: Sequence[Group]) -> bool:
    """Whether the expression is non-negative wherever each group's total is within its bound."""
    shares, wholes = {}, {}
    for names, bound, is_full in groups:
        symbols = [model.state[name] for name in names]
        if bound is not None and expression.has(*symbols):
            whole, size = sp.Dummy(), _exact_bound(model, symbols, bound)
            shares.update({symbol: size * symbol / whole for symbol in symbols})
            wholes[whole] = sp.Add(*symbols, 0 if is_full else sp.Dummy())
    return _no_negative_term(sp.together(sp.expand(expression).xreplace(shares)).xreplace(wholes))


def _exact_bound(model: Algebra, symbols: Sequence[Any], bound: float) -> Any:
    with contextlib.suppress(Exception):
        total = sum(model.disease_free[symbol] for symbol in symbols)
        if math.isclose(total, bound, rel_tol=1e-9):
            return total
    return exact(bound * (1 + 1e-12))


def _between(lower: Any, upper: Any) -> Any:
    ratio = sp.Dummy()
    return (lower + upper * ratio) / (1 + ratio)


def _no_negative_term(expression: Any) -> bool:
    """For non-negative values of every symbol."""
    top, bottom = (_signs(part) for part in sp.fraction(sp.together(expression)))
    return not top or (top == bottom and top in ({1}, {-1}))


def _signs(polynomial: Any) -> set[int | None]:
    """The signs that its terms have, with None for one that is not known."""
    signs: set[int | None] = set()
    for term in sp.Add.make_args(sp.expand(polynomial)):
        coefficient, rest = term.as_coeff_Mul()
        others = [factor for factor in sp.Mul.make_args(rest) if not factor.as_base_exp()[0].is_Symbol]
        if not coefficient.is_finite or not all(sp.posify(factor)[0].is_nonnegative for factor in others):
            signs.add(None)
        elif coefficient:
            signs.add(1 if coefficient > 0 else -1)
    return signs
