"""A program for a model that writes out hundreds of compartments, whose length does not grow with them.

Traced scalar by scalar, such a model takes minutes to compile once it is differentiated twice. Here a loop
runs through blocks of like operations, each done on arrays.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.literals import Entry
from covjax.model import dynamics, syntax
from covjax.model.dynamics import State
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.functions import FUNCTIONS
from covjax.model.powers import LITERAL_POWER, literal_power
from covjax.model.syntax import Across, Call, Compare, Name, Node, Number, Power, Product, Slot, Sum

Kind = Literal["derivatives", "new_infections", "transitions", "flows"]
_ZERO, _ONE = Number(0.0), Number(1.0)
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    LITERAL_POWER: literal_power,
}
_GIVEN = ("state", "number", "entry", "scalar")


class Blocks:
    """Each distinct step is an operation and the numbers of the steps that it uses."""

    def __init__(self, formulation: Formulation, kinds: Sequence[Kind]) -> None:
        self._formulation = formulation
        self._inputs = {*formulation.parameters, *formulation.controls, "t"}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._depths: list[int] = []
        self._named = {name: self._step("state", name) for name in formulation.structure.compartments}
        outputs = [self._trees(formulation, kind) for kind in kinds]
        used = {name for trees in outputs for tree in trees for name in syntax.names_in(tree)}
        for name in formulation.needed_by(used):
            if self._inputs.issuperset(formulation.formulas[name].names):
                self._inputs.add(name)
            else:
                self._named[name] = self._add(formulation.formulas[name].tree)
        results = [[self._add(tree) for tree in trees] for trees in outputs]
        self._schedule(results)

    def _schedule(self, results: list[list[int]]) -> None:
        """Lay the values out in one array: those given, then equal blocks of one operation each."""
        steps = list(self._numbers)
        given = [step for kind in _GIVEN for step in steps if step[0] == kind]
        self._constants = np.array([step[1] for step in given if step[0] == "number"])
        self._entries = np.array([step[1] for step in given if step[0] == "entry"])
        self._scalars = [step[1] for step in given if step[0] == "scalar"]
        slots = {self._numbers[step]: slot for slot, step in enumerate(given)}

        def group(step: tuple[Any, ...]) -> tuple[int, str]:
            return self._depths[self._numbers[step]], step[0]

        computed = sorted((step for step in steps if step[0] not in _GIVEN), key=group)
        self._operations = sorted({step[0] for step in computed})
        arity = max((len(step) - 1 for step in computed), default=0)
        width, blocks = len(computed) // 32 + 1, list[tuple[int, int, np.ndarray]]()
        for _, members in itertools.groupby(computed, group):
            while block := list(itertools.islice(members, width)):
                start = len(given) + width * len(blocks)
                slots.update({self._numbers[step]: start + lane for lane, step in enumerate(block)})
                # Spare lanes and operands repeat real ones, so they cannot make a NaN of their own.
                operands = np.resize(
                    [np.resize([slots[k] for k in step[1:]], arity) for step in block], (width, arity)
                )
                blocks.append((self._operations.index(block[0][0]), start, operands.T))
        self._blocks = tuple(np.array(column) for column in zip(*blocks, strict=True))
        self._spare = width * len(blocks)
        self._outputs = [np.array([slots[number] for number in numbers], dtype=int) for numbers in results]

    def __call__(self, inputs: dict[str, Any], state: State) -> tuple[Array, ...]:
        used = {name for expression in self._scalars for name in expression.names}
        named = dict(zip(self._formulation.compartments, jnp.unstack(state), strict=True))
        named = self._formulation.values_at({**inputs, **named}, only=list(used))
        scalars = dynamics.stack(expression(named) for expression in self._scalars)
        entries = _take(self._literals, self._entries) if self._entries.size else np.zeros(0)
        values = jnp.concatenate([state, self._constants, entries, scalars, jnp.zeros(self._spare)])
        branches = [functools.partial(_apply, name) for name in self._operations]

        def run(values: Array, block: Any) -> tuple[Array, None]:
            operation, start, operands = block
            results = jax.lax.switch(operation, branches, _take(values, operands))
            return jax.lax.dynamic_update_slice_in_dim(
                values, results, start, 0, allow_negative_indices=False
            ), None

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
            case Slot(_, Entry() as entry):
                self._literals = entry.numbers
                return self._step("entry", entry.index)
            case Name(name) if name in self._named:
                return self._named[name]
            case Sum(terms):
                return self._inverse_pair("+", "-", terms, _ZERO)
            case Product(((1, Number() | Slot() as first), second, *rest)) if rest:
                # The rest is often shared, as `I / N` is in a sum over contacts.
                return self._step("*", self._add(first), self._add(Product((second, *rest))))
            case Product(factors):
                return self._inverse_pair("*", "/", factors, _ONE)
            # In an array a constant would be differentiated too, and the root of zero has no derivative.
            case _ if self._inputs.issuperset(syntax.names_in(node)):
                return self._step("scalar", Expression(node))
            # The solver cannot see a switch inside the loop.
            case Compare() | Across():
                return self._step("scalar", Expression(node))
            case Call(function) if FUNCTIONS[function].switches:
                return self._step("scalar", Expression(node))
            case Power(base, Number(power)) if power.is_integer() and 0 <= power <= 64:
                return self._reduced("*", [self._add(base)] * int(power) or [self._add(_ONE)])
            case Power(base, Slot() as power):
                return self._step(LITERAL_POWER, self._add(base), self._add(power))
        return self._step(
            node.function if isinstance(node, Call) else "^", *map(self._add, syntax.children(node))
        )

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
            self._depths.append(0 if operation in _GIVEN else 1 + max(self._depths[k] for k in arguments))
        return self._numbers[key]


blocks_of = functools.lru_cache(maxsize=64)(Blocks)


def _apply(name: str, operands: Array) -> Array:
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands[:2])
    return FUNCTIONS[name].compute(jnp, *operands[: FUNCTIONS[name].arguments])


def _take(values: Array, slots: Any) -> Array:
    return values.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
