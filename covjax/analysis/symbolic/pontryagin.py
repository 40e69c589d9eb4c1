"""The necessary conditions of Pontryagin's principle, for a minimum."""

from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from covjax.analysis.symbolic.algebra import Algebra
from covjax.analysis.symbolic.conversion import exact, if_negative, largest, smallest


def optimality_system(model: Algebra, adjoints: Mapping[str, str]) -> Iterator[tuple[Any, Any]]:
    description = model.description
    running = model.convert(description.objective["burden"]) + model.convert(description.objective["cost"])
    terminal = model.convert(description.objective["terminal"])
    baselines = {sp.Symbol(name): exact(description.values[name]) for name in description.controls}
    terminal = sp.S(terminal.xreplace(baselines))
    weighted = [(sp.Symbol(adjoints[name]), rate) for name, rate in model.derivatives.items()]
    hamiltonian = running + sp.Add(*(adjoint * rate for adjoint, rate in weighted))
    yield ("hamiltonian", None), hamiltonian
    yield ("finished", "hamiltonian"), True

    def slope(by: Any) -> Any:
        """The Hamiltonian's derivative, with the adjoints that share a rate gathered."""
        gathered: dict[Any, Any] = {}
        for adjoint, rate in weighted:
            for part in _parts(rate.diff(by), model) if rate.has(by) else ():
                sign = -1 if part.could_extract_minus_sign() else 1
                gathered[sign * part] = gathered.get(sign * part, 0) + sign * adjoint
        return running.diff(by) + sp.Add(*(part * total for part, total in gathered.items()))

    for name, symbol in model.state.items():
        yield ("adjoint", name), -slope(symbol)
        yield ("end_conditions", name), terminal.diff(symbol)
    yield ("finished", "adjoint"), True
    for name, ends in description.controls.items():
        control = sp.Symbol(name)
        gradient = slope(control)
        yield ("stationarity", name), gradient
        formula, note = _minimiser(model, hamiltonian, gradient, control, *map(exact, ends))
        if formula is not None:
            yield ("controls", name), formula
        if note:
            yield ("missing" if formula is None else "note", f"controls.{name}"), note
    yield ("finished", "controls"), True


def _parts(rate: Any, model: Algebra) -> list[Any]:
    """The constant part in its shorter form, and each term that depends on the state."""
    constant, varying = rate.as_independent(*model.state.values(), as_Add=True)
    parts = [min(constant, sp.factor(constant), key=sp.count_ops), *sp.Add.make_args(varying)]
    return [part for part in parts if part != 0]


def _minimiser(model: Algebra, hamiltonian: Any, gradient: Any, control: Any, lower: Any, upper: Any) -> Any:
    """The control that minimises the Hamiltonian within its bounds, and what a reader must know of it."""
    curvature = gradient.diff(control)
    if any(
        part.has(control) and part.func not in (sp.exp, sp.log) for part in hamiltonian.atoms(sp.Function)
    ):
        return None, "the Hamiltonian is not smooth or not convex in it"
    if sp.expand(curvature) == 0:
        note = f"{control} is bang-bang. Where the tested quantity stays zero, the arc is singular instead."
        return if_negative(gradient, upper, lower), note
    is_known = curvature.free_symbols <= {*model.numbers, control} - {sp.Symbol("t")}
    constant = is_known and not curvature.has(control)
    levels = (lower + (upper - lower) * sp.Rational(share, 16) for share in range(1, 16, 2))
    if is_known and all(model.value(curvature.xreplace({control: level})).real < 0 for level in levels):
        gain = hamiltonian.xreplace({control: upper}) - hamiltonian.xreplace({control: lower})
        return if_negative(
            gain, upper, lower
        ), f"The Hamiltonian is concave in {control}, so a bound is best."
    if curvature.has(control):
        root = _single_root(gradient, control)
    else:
        number, rest = (1 / curvature).as_coeff_Mul()
        root = -gradient.xreplace({control: sp.S.Zero}) * rest
        # SymPy would spread the number over each term of a sum.
        root = sp.Mul(number, root, evaluate=False) if root.is_Add and number != 1 else number * root
    if root is None:
        return None, "setting the Hamiltonian's derivative to zero gives no closed form"
    note = f"The formula for {control} holds where the Hamiltonian is convex in it."
    return smallest(upper, largest(lower, root)), None if constant else note


def _single_root(gradient: Any, control: Any) -> Any:
    """For a cost such as `u^3` or `exp(u)`: the gradient is `a * g(u) + b`, and `g` can be inverted."""
    rest, varying = gradient.as_independent(control, as_Add=True)
    scale, shape = varying.as_independent(control, as_Add=False)
    target = -rest / scale
    base, power = shape.as_base_exp()
    if base == control and power.is_positive:
        root = largest(sp.S.Zero, target) ** (1 / power)
        return root - largest(sp.S.Zero, -target) ** (1 / power) if power.is_odd else root
    if isinstance(shape, sp.exp) and not (power / control).has(control):
        return sp.log(largest(exact(1e-300), target)) / (power / control)
    return None
