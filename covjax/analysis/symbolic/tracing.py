"""Expression trees from a JAX function of scalars, read off its jaxpr."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from covjax.analysis.symbolic.description import Untranslatable
from covjax.model.functions import FUNCTIONS
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power, Product, Sum

_ZERO, _ONE = Number(0.0), Number(1.0)


def trace(function: Callable[[dict[str, Any]], Any], names: Sequence[str]) -> Any:
    """The pytree that `function` returns from values by name, with a tree for each scalar."""
    jaxpr, shapes = jax.make_jaxpr(
        lambda *values: function(dict(zip(names, values, strict=True))), return_shape=True
    )(*np.zeros(len(names)))
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(jaxpr, [Name(name) for name in names]))


def constant(value: Any) -> Node:
    if np.ndim(value):
        raise Untranslatable("the model computes with arrays")
    number = float(value)
    if not math.isfinite(number):
        raise Untranslatable("the model uses a number that is not finite")
    return Number(number + 0.0) if number >= 0 else Sum(((-1, Number(-number)),))


def _run(closed: Any, arguments: Sequence[Node]) -> list[Node]:
    jaxpr = closed.jaxpr
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, closed.consts), *arguments], strict=True)
    )

    def read(variable: Any) -> Node:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        name, parts = equation.primitive.name, [read(variable) for variable in equation.invars]
        if any(variable.aval.shape for variable in equation.outvars):
            raise Untranslatable("the model computes with arrays")
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], parts)
        elif name == "integer_pow":
            results = [Power(parts[0], constant(equation.params["y"]))]
        elif name == "convert_element_type" and equation.outvars[0].aval.dtype.kind == "f":
            results = parts
        elif name in _RULES:
            results = [_RULES[name](*parts)]
        else:
            raise Untranslatable(f"the model uses the operation {name!r}, which expressions do not have")
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _sum(left: Node, sign: int, right: Node) -> Node:
    if right == _ZERO:
        return left
    if left == _ZERO and sign > 0:
        return right
    first = left.terms if isinstance(left, Sum) else () if left == _ZERO else ((1, left),)
    return Sum((*first, (sign, right)))


def _product(left: Node, power: int, right: Node) -> Node:
    return Product((*(left.factors if isinstance(left, Product) else ((1, left),)), (power, right)))


def _call(function: str) -> Callable[..., Node]:
    return lambda *arguments: Call(function, arguments)


def _compare(operator: str) -> Callable[..., Node]:
    return lambda left, right: Compare(operator, left, right)


_RULES: dict[str, Callable[..., Node]] = {
    # JAX's primitives have the names of the functions in expressions.
    **{name: _call(name) for name in FUNCTIONS},
    **{name: _compare(sign) for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items()},
    "eq": _compare("=="),
    "ne": _compare("!="),
    "add": lambda a, b: _sum(a, 1, b),
    "sub": lambda a, b: _sum(a, -1, b),
    "neg": lambda a: Sum(((-1, a),)),
    "mul": lambda a, b: _product(a, 1, b),
    "div": lambda a, b: _product(a, -1, b),
    "pow": Power,
    "square": lambda a: Power(a, Number(2.0)),
    "log1p": lambda a: Call("log", (_sum(_ONE, 1, a),)),
    "expm1": lambda a: _sum(Call("exp", (a,)), -1, _ONE),
    "logistic": lambda a: _product(_ONE, -1, _sum(_ONE, 1, Call("exp", (Sum(((-1, a),)),)))),
    "select_n": lambda test, otherwise, then: Call("where", (test, then, otherwise)),
    "and": lambda a, b: _product(a, 1, b),
    "or": _call("max"),
    "not": lambda a: _sum(_ONE, -1, a),
}
