"""A traced function as one flat list of operations, any of which a caller can do in its own way."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

F = TypeVar("F", bound=Callable[..., Any])
_OPAQUE = "opaque_to_switches"


def opaque(function: F) -> F:
    """The same function, but what it compares is no switch and what bends in it no pulse."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = _OPAQUE
    return jax.jit(named)  # type: ignore[return-value]


class Operation(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]  # slots of a `Program`
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def is_opaque(self) -> bool:
        return self.parameters.get("name") == _OPAQUE

    @property
    def parameters(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape if self.outputs else ()

    @property
    def dtype(self) -> np.dtype:
        return self.equation.outvars[0].aval.dtype

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [variable.aval.shape for variable in self.equation.invars]

    @property
    def input_kind(self) -> str:
        return getattr(self.equation.invars[0].aval.dtype, "kind", "")

    def holds(self, names: Collection[str]) -> bool:
        """Whether any of these is inside it, as in the body of a loop."""
        pending = [self.equation]
        while pending:
            for inner in jax.tree.leaves(pending.pop().params):
                equations = getattr(inner, "eqns", ())
                if any(equation.primitive.name in names for equation in equations):
                    return True
                pending += equations
        return False

    def bind(self, operands: Sequence[Any]) -> Sequence[Any]:
        primitive = self.equation.primitive
        parameters = primitive.get_bind_params(self.parameters)
        results = primitive.bind(*operands, **parameters)
        return results if primitive.multiple_results else [results]


class Traits(NamedTuple):
    """What a value depends on. Through a switch it depends on that switch's mode alone."""

    time: bool = False
    state: bool = False
    degree: int = 0  # in time: 2 stands for anything but a straight line
    centred: bool = False  # whether something is taken from the state, as in `I - level`
    upstream: frozenset[int] = frozenset()
    tabled: bool = False  # whether it only follows a table over time, at whose entries the solver stops
    powered: bool = False  # whether a `literal_power` went into it


@dataclasses.dataclass(frozen=True)
class Program:
    """The operations that the outputs need. The first slots are the arguments."""

    operations: list[Operation]
    constants: dict[int, Any]
    outputs: list[int]
    treedef: Any

    def __call__(self, arguments: Sequence[Any], instead: Callable[[int, Operation, list[Any]], Any]) -> Any:
        """`instead` gives an operation's result from its number and operands, or None to leave it be."""
        slots = {**self.constants, **dict(enumerate(arguments))}
        for number, operation in enumerate(self.operations):
            operands = [slots[slot] for slot in operation.inputs]
            result = instead(number, operation, operands)
            results = operation.bind(operands) if result is None else [result]
            slots.update(zip(operation.outputs, results, strict=True))
        return self.treedef.unflatten([slots[slot] for slot in self.outputs])

    def folded(self) -> Self:
        """With the operations on constants done now, and so outside any loop that calls it."""
        constants, varying = dict(self.constants), []
        for operation in self.operations:
            if all(slot in constants for slot in operation.inputs):
                results = operation.bind([constants[slot] for slot in operation.inputs])
                constants.update(zip(operation.outputs, results, strict=True))
            else:
                varying.append(operation)
        read = {*self.outputs, *(slot for operation in varying for slot in operation.inputs)}
        constants = {slot: value for slot, value in constants.items() if slot in read}
        return dataclasses.replace(self, operations=varying, constants=constants)

    def detached(self) -> Self:
        constants = {
            slot: jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
            for slot, value in self.constants.items()
        }
        return dataclasses.replace(self, constants=constants)

    def reads(self, slot: int, size: int) -> np.ndarray:
        """For each entry of the vector in `slot`, whether the outputs may depend on it."""
        is_read, parts = np.zeros(size, dtype=bool), {slot: np.arange(size)}
        for operation in self.operations:
            whole, cut = parts.get(next(iter(operation.inputs), -1)), operation.parameters
            if whole is not None and operation.name == "slice" and not cut["strides"]:
                parts[operation.outputs[0]] = whole[cut["start_indices"][0] : cut["limit_indices"][0]]
            elif whole is not None and operation.name == "unstack":
                parts.update(zip(operation.outputs, whole, strict=True))
            else:
                for used in filter(parts.__contains__, operation.inputs):
                    is_read[parts[used]] = True
        for used in filter(parts.__contains__, self.outputs):
            is_read[parts[used]] = True
        return is_read

    def is_counted(self, comparison: Operation) -> bool:
        """Whether all that is asked of an array of comparisons is how many hold."""
        users = defaultdict(list)
        for operation in self.operations:
            for slot in operation.inputs:
                users[slot].append(operation)

        def only_counts(operation: Operation) -> bool:
            if operation.name == "reduce_sum" or operation.dtype.kind not in "biu":
                return operation.dtype.kind in "iu"
            following = users[operation.outputs[0]]
            passes_on = operation is comparison or operation.name == "convert_element_type"
            return passes_on and bool(following) and all(map(only_counts, following))

        return bool(comparison.shape) and only_counts(comparison)


def pruned(function: F) -> F:
    """`jit`, less all that the outputs do not need. JAX would differentiate that too before dropping it."""

    def needed(*arguments: Any) -> Any:
        return flatten(function, *arguments)(jax.tree.leaves(arguments), lambda *_: None)

    return jax.jit(needed)  # type: ignore[return-value]


def flatten(function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace `function(*arguments)`. Loops, conditionals and custom derivatives stay whole."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    count = len(traced.in_avals)
    fresh, constants, operations = itertools.count(count), dict[int, Any](), list[Operation]()

    def constant(value: Any) -> int:
        slot = next(fresh)
        constants[slot] = value
        return slot

    def inline(closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        slots = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, closed.consts), *arguments], strict=True)
        )

        def read(variable: Any) -> int:
            return constant(variable.val) if isinstance(variable, Literal) else slots[variable]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name in ("jit", "pjit") and equation.params["name"] != _OPAQUE:
                outputs = inline(equation.params["jaxpr"], inputs)
            else:
                outputs = [next(fresh) for _ in equation.outvars]
                operations.append(Operation(equation, inputs, tuple(outputs)))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    outputs = inline(traced, range(count))
    needed, used = set(outputs), []
    for operation in reversed(operations):
        if needed.intersection(operation.outputs) or operation.equation.effects:
            needed.update(operation.inputs)
            used.append(operation)
    return Program(used[::-1], constants, outputs, jax.tree.structure(shapes))
