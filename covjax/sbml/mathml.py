"""From libSBML's mathematics to expression trees, with calls of function definitions written out."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import libsbml

from covjax.core import limits
from covjax.core.errors import InputError, unknown
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power
from covjax.sbml.files import unsupported
from covjax.sbml.trees import (
    ONE,
    TIME,
    ZERO,
    bounded,
    checked,
    literal,
    minus,
    number,
    over,
    plus,
    times,
    truth,
)

_PIECES = 30  # of a piecewise function in one expression, which keeps within the limit on nesting


def _call(function: str) -> Callable[[Node], Node]:
    return lambda x: Call(function, (x,))


def _truncated(x: Node) -> Node:
    return Call("where", (Compare("<", x, ZERO), Call("ceil", (x,)), Call("floor", (x,))))


def _log(base: Node, x: Node) -> Node:
    return Call("log10", (x,)) if literal(base) == 10 else over(Call("log", (x,)), Call("log", (base,)))


def _chain(operator: str) -> Callable[..., Node]:
    return lambda *xs: times(*(Compare(operator, *pair) for pair in itertools.pairwise(xs)))


def _extreme(function: str) -> Callable[..., Node]:
    return lambda first, *rest: Call(function, (first, *rest)) if rest else first


def _either(*tests: Node) -> Node:
    return Compare(">", plus(*map(truth, tests)), ZERO)


def _delay(x: Node, by: Node) -> Node:
    if literal(by) != 0:
        raise unsupported("the delay function", "Model the delay as a chain of compartments.")
    return x


_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY, strict=True))
_RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: _call(name) for name in (*_TRIGONOMETRY, "abs", "exp", "floor", "factorial")},
    **{f"arc{name}": _call(f"a{name}") for name in _TRIGONOMETRY},
    **{name: lambda x, of=of: over(ONE, Call(of, (x,))) for name, of in _RECIPROCALS.items()},
    **{f"arc{name}": lambda x, of=of: Call(f"a{of}", (over(ONE, x),)) for name, of in _RECIPROCALS.items()},
    "ceiling": _call("ceil"),
    "ln": _call("log"),
    "log": _log,
    "power": Power,
    "root": lambda n, x: Call("sqrt", (x,)) if literal(n) == 2 else Power(x, over(ONE, n)),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "quotient": lambda a, b: _truncated(over(a, b)),
    "rem": lambda a, b: minus(a, times(b, _truncated(over(a, b)))),
    "delay": _delay,
}
_BY_NAME: dict[str, Callable[..., Node]] = {
    **{f"FUNCTION_{name.upper()}": build for name, build in _FUNCTIONS.items()},
    **{f"RELATIONAL_{name}": _chain(operator) for name, operator in _RELATIONS.items()},
    "PLUS": plus,
    "MINUS": lambda a, b=None: minus(ZERO, a) if b is None else minus(a, b),
    "TIMES": times,
    "DIVIDE": over,
    "POWER": Power,
    "LOGICAL_AND": lambda *xs: times(*map(truth, xs)),
    "LOGICAL_OR": _either,
    "LOGICAL_XOR": lambda *xs: Compare("==", Call("mod", (plus(*map(truth, xs)), Number(2.0))), ONE),
    "LOGICAL_NOT": lambda x: Compare("==", x, ZERO),
    "LOGICAL_IMPLIES": lambda a, b: _either(Compare("==", a, ZERO), b),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: Number(math.pi),
    "CONSTANT_E": lambda: Call("exp", (ONE,)),
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: Number(6.02214179e23),  # as the specification fixes it
}
_OPERATORS = {getattr(libsbml, f"AST_{name}"): build for name, build in _BY_NAME.items()}


class Scope(Protocol):
    """What the model's ids mean."""

    def value(self, sid: str) -> Node: ...

    def rate_of(self, sid: str) -> Node: ...

    def define(self, wanted: str, tree: Node) -> Name: ...


class MathReader:
    def __init__(self, model: Any, scope: Scope) -> None:
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._notes = {name: each.getAnnotationString() for name, each in self._functions.items()}
        self._scope, self._visits, self._visits_before = scope, 0, 0

    def read(self, ast: Any, local: Mapping[str, Node] | None = None) -> Node:
        """The tree of a formula. `local` has the names that hide the model's own."""
        self._visits_before = self._visits
        return checked(self._visit(ast, local or {}, ()))

    def _visit(self, ast: Any, local: Mapping[str, Node], calling: tuple[str, ...]) -> Node:
        self._visits += 1
        bounded(self._visits - self._visits_before)
        if self._visits > limits.SBML_ELEMENTS:
            raise InputError("with its functions written out, the model is too large. Call fewer of them.")
        kind = ast.getType()
        if ast.isNumber():
            # libSBML multiplies out e-notation, which can be an ulp off.
            is_split = kind == libsbml.AST_REAL_E and "e" not in repr(ast.getMantissa())
            return number(float(f"{ast.getMantissa()!r}e{ast.getExponent()}") if is_split else ast.getValue())
        if kind == libsbml.AST_NAME:
            return local[ast.getName()] if ast.getName() in local else self._scope.value(ast.getName())
        operands = _operands(ast)
        if kind == libsbml.AST_FUNCTION_RATE_OF or (kind == libsbml.AST_FUNCTION and self._is_rate_of(ast)):
            if len(operands) != 1 or operands[0].getType() != libsbml.AST_NAME or calling:
                raise unsupported("rateOf of a formula or inside a function", "Apply it to an id.")
            return ZERO if operands[0].getName() in local else self._scope.rate_of(operands[0].getName())
        parts = [self._visit(operand, local, calling) for operand in operands]
        if kind == libsbml.AST_FUNCTION:
            return self._called(ast.getName(), parts, calling)
        if kind == libsbml.AST_FUNCTION_PIECEWISE and parts:
            return self._piecewise(parts)
        name = ast.getName() or ast.getOperatorName() or "?"
        if kind not in _OPERATORS:
            raise unsupported(f"the function {name[:80]!r} here", "Write it with core SBML's mathematics.")
        try:
            return _OPERATORS[kind](*parts)
        except TypeError:
            raise InputError(f"{name} cannot take {len(parts)} argument(s). Correct the formula.") from None

    def _is_rate_of(self, ast: Any) -> bool:
        """Before level 3 version 2, programs marked a function with no body as the derivative."""
        return "wiki/Derivative" in self._notes.get(ast.getName(), "")

    def _called(self, name: str, arguments: list[Node], calling: tuple[str, ...]) -> Node:
        if name not in self._functions:
            raise unknown("function", name, self._functions)
        function = self._functions[name]
        if name in calling:
            raise InputError(f"the function {name} calls itself, which SBML forbids. Write it out.")
        if "sbml.org/annotations/distribution" in self._notes[name]:
            raise unsupported(f"random draws, as in the function {name}", "Put a parameter in its place.")
        if function.getBody() is None or function.getNumArguments() != len(arguments):
            raise InputError(f"the function {name} has no formula for {len(arguments)} argument(s). Add one.")
        names = [function.getArgument(k).getName() for k in range(len(arguments))]
        return self._visit(function.getBody(), dict(zip(names, arguments, strict=True)), (*calling, name))

    def _piecewise(self, parts: list[Node]) -> Node:
        pieces = list(zip(parts[::2], parts[1::2], strict=False))
        if len(parts) % 2:
            tree = parts[-1]
        else:
            # Where no piece applies the value is undefined. Dividing by the last condition stops a run there.
            value, condition = pieces.pop()
            tree = over(value, truth(condition))
        for count, (value, condition) in enumerate(reversed(pieces), 1):
            rest = tree if count % _PIECES else self._scope.define("later_pieces", checked(tree))
            tree = Call("where", (condition, value, rest))
        return tree


def _operands(ast: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left, as deep as it is long. This undoes that."""
    kind, later = ast.getType(), list[Any]()
    while True:
        found = [ast.getChild(k) for k in range(ast.getNumChildren())]
        if not found or kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES) or found[0].getType() != kind:
            return [*found, *reversed(later)]
        ast = found[0]
        later += reversed(found[1:])
