"""A model's rates as arrays, by a program whose length does not grow with the model.

Traced scalar by scalar, a model of hundreds of compartments takes minutes to compile once it is
differentiated twice. Here a loop runs through blocks of like operations, each done on arrays.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.model import dynamics, syntax
from covjax.model.base import Model, Values
from covjax.model.dynamics import State
from covjax.model.expression import Expression
from covjax.model.formulation import FileModel, Formulation
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power, Product, Sum

Kind = Literal["derivatives", "new_infections", "transitions", "flows"]
# Up to this many compartments, scalars compile quickly and run faster.
SMALL = 24
_ZERO, _ONE = Number(0.0), Number(1.0)
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
    **{sign: lambda a, b, test=test: test(a, b).astype(float) for sign, test in _COMPARISONS.items()},
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "where": lambda test, then, otherwise: jnp.where(test != 0, then, otherwise),
}


def rates(model: Model, t: Array | float, state: State, *kinds: Kind) -> tuple[Array, ...]:
    """An array for each kind: over the flows, or else over the compartments."""
    if isinstance(model, FileModel) and state.size > SMALL:
        return _program(model.formulation, kinds)({**dynamics.inputs(model.at(t)), "t": t}, state)
    now = dynamics.evaluate(model, t, state)
    flows = [now.values[name] for name in dynamics.structure(model).flows]
    return tuple(dynamics.stack(flows if kind == "flows" else getattr(now, kind)) for kind in kinds)


def with_totals(
    model: Model, t: Array, state: State, integrands: Callable[[Values], list[Any]], all_flows: bool
) -> Array:
    """The derivatives, then every flow and `infections` if `all_flows`, then the integrands."""
    now, names = dynamics.evaluate(model, t, state), dynamics.structure(model).flows
    if not isinstance(model, FileModel) or state.size <= SMALL:
        flows = [now.values[name] for name in (*names, "infections")] if all_flows else []
        return dynamics.stack([*now.derivatives, *flows, *integrands(now.values)])
    change, moving, new = rates(model, t, state, "derivatives", "flows", "new_infections")
    infections = jnp.sum(new)
    extras = dynamics.stack(integrands(Values(now.values, infections=infections)))
    return jnp.concatenate([change, *([moving, infections[None]] if all_flows else []), extras])


def derivative(model: Model, t: Array | float, state: State) -> State:
    return rates(model, t, state, "derivatives")[0]


class _Program:
    """Each distinct step is an operation and the numbers of the steps that it uses."""

    def __init__(self, formulation: Formulation, kinds: Sequence[Kind]) -> None:
        self._formulas = formulation.formulas
        self._inputs = {*formulation.parameters, *formulation.controls, "t"}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._depths: list[int] = []
        self._named = {name: self._step("state", name) for name in formulation.structure.compartments}
        outputs = [self._trees(formulation, kind) for kind in kinds]
        used = {name for trees in outputs for tree in trees for name in syntax.names_in(tree)}
        for name in reversed(list(self._formulas)):
            used.update(self._formulas[name].names if name in used else ())
        for name in filter(used.__contains__, self._formulas):
            self._named[name] = self._add(self._formulas[name].tree)
        results = [[self._add(tree) for tree in trees] for trees in outputs]
        self._schedule(results)

    def _schedule(self, results: list[list[int]]) -> None:
        """Lay the values out in one array: those given, then equal blocks of one operation each."""
        steps = list(self._numbers)
        given = [step for kind in ("state", "number", "scalar") for step in steps if step[0] == kind]
        self._constants = np.array([step[1] for step in given if step[0] == "number"])
        self._scalars = [step[1] for step in given if step[0] == "scalar"]
        slots = {self._numbers[step]: slot for slot, step in enumerate(given)}

        def group(step: tuple[Any, ...]) -> tuple[int, str]:
            return self._depths[self._numbers[step]], step[0]

        computed = sorted((step for step in steps if step[0] in _OPERATIONS), key=group)
        self._operations = sorted({step[0] for step in computed})
        width, blocks = len(computed) // 32 + 1, list[tuple[int, int, np.ndarray]]()
        for _, members in itertools.groupby(computed, group):
            while block := list(itertools.islice(members, width)):
                start = len(given) + width * len(blocks)
                slots.update({self._numbers[step]: start + lane for lane, step in enumerate(block)})
                # Spare lanes and operands repeat real ones, so they cannot make a NaN of their own.
                operands = np.resize(
                    [np.resize([slots[k] for k in step[1:]], 3) for step in block], (width, 3)
                )
                blocks.append((self._operations.index(block[0][0]), start, operands.T))
        self._blocks = tuple(np.array(column) for column in zip(*blocks, strict=True))
        self._spare = width * len(blocks)
        self._outputs = [np.array([slots[number] for number in numbers], dtype=int) for numbers in results]

    def __call__(self, inputs: dict[str, Any], state: State) -> tuple[Array, ...]:
        scalars = dynamics.stack(expression(inputs) for expression in self._scalars)
        values = jnp.concatenate([state, self._constants, scalars, jnp.zeros(self._spare)])
        branches = [functools.partial(_apply, name) for name in self._operations]

        def run(values: Array, block: Any) -> tuple[Array, None]:
            operation, start, operands = block
            results = jax.lax.switch(operation, branches, _take(values, operands))
            return jax.lax.dynamic_update_slice_in_dim(values, results, start, 0), None

        # Written out, the blocks would be fused, and each value computed again for every use.
        values = jax.lax.scan(run, values, self._blocks)[0] if self._blocks else values
        return tuple(_take(values, slots) for slots in self._outputs)

    @staticmethod
    def _trees(formulation: Formulation, kind: Kind) -> list[Node]:
        if kind == "flows":
            return [Name(name) for name in formulation.structure.flows]
        known = {**(formulation.derivatives if kind == "transitions" else {}), **getattr(formulation, kind)}
        return [known[name].tree if name in known else _ZERO for name in formulation.structure.compartments]

    def _add(self, node: Node) -> int:
        match node:
            case Number(value):
                return self._step("number", value)
            case Name(name) if name in self._named:
                return self._named[name]
            case Sum(terms):
                return self._inverse_pair("+", "-", terms, _ZERO)
            case Product(factors):
                return self._inverse_pair("*", "/", factors, _ONE)
            # In an array a constant would be differentiated too, and the root of zero has no derivative.
            case _ if self._inputs.issuperset(syntax.names_in(node)):
                return self._step("scalar", Expression(node))
            case Power(base, Number(power)) if power.is_integer() and 0 <= power <= 64:
                return self._reduced("*", [self._add(base)] * int(power) or [self._add(_ONE)])
            case Call(("min" | "max") as function, arguments):
                return self._reduced(function, [self._add(argument) for argument in arguments])
        name = (
            node.function if isinstance(node, Call) else node.operator if isinstance(node, Compare) else "^"
        )
        return self._step(name, *map(self._add, syntax.children(node)))

    def _inverse_pair(self, join: str, undo: str, parts: Sequence[tuple[int, Node]], unit: Node) -> int:
        kept, undone = ([self._add(part) for sign, part in parts if sign == side] for side in (1, -1))
        total = self._reduced(join, kept or [self._add(unit)])
        return self._step(undo, total, self._reduced(join, undone)) if undone else total

    def _reduced(self, operation: str, steps: list[int]) -> int:
        """As a balanced tree, which keeps a long sum shallow."""
        if len(steps) == 1:
            return steps[0]
        half = len(steps) // 2
        return self._step(
            operation, self._reduced(operation, steps[:half]), self._reduced(operation, steps[half:])
        )

    def _step(self, operation: str, *arguments: Any) -> int:
        key = (operation, *arguments)
        if key not in self._numbers:
            self._numbers[key] = len(self._depths)
            self._depths.append(
                1 + max(self._depths[k] for k in arguments) if operation in _OPERATIONS else 0
            )
        return self._numbers[key]


_program = functools.lru_cache(maxsize=64)(_Program)


def _apply(name: str, operands: Array) -> Array:
    count = 3 if name == "where" else syntax.FUNCTIONS.get(name) or 2
    return _OPERATIONS[name](*operands[:count])


def _take(values: Array, slots: Any) -> Array:
    return values.at[slots].get(mode="promise_in_bounds")
