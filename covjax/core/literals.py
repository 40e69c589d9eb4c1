"""Numbers inside static arguments, lifted out as data so that editing one compiles nothing.

A kernel is traced on a *template*, in which each literal is a numbered slot and no value is left. So the
compiled code cannot depend on a value that its key lacks.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# Each scalar is an argument of every loop, which is slow to compile. Past this many they stay one vector.
MANY = 256
_TRACES = itertools.count()


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """One of `MANY` literals, which is read by a call."""

    numbers: jax.Array
    index: int

    def __call__(self) -> jax.Array:
        return jax.lax.index_in_dim(self.numbers, self.index, keepdims=False)


class Constant:
    """A number outside any expression. In a kernel its `value` may be traced.

    A static field with "flag" in its metadata holds a bool, and in a kernel may hold one of these instead.
    """

    __slots__ = ("fingerprint", "value")

    def __init__(self, value: Any, slot: str = "") -> None:
        self.value, self.fingerprint = value, slot or value

    @classmethod
    def of(cls, value: Any) -> "Constant":
        return value if isinstance(value, cls) else cls(value)

    def with_slots(self, slot: Callable[[Any], tuple[str, Any]], exponents: bool = True) -> "Constant":
        name, value = slot(self.value)
        return Constant(value() if callable(value) else value, name)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return repr(self.fingerprint)


class Rewritten(NamedTuple):
    value: Any
    originals: dict[Any, Any]  # of each new part that has a `fingerprint`

    def undo(self, result: Any) -> Any:
        """With the originals of any such parts that `result` holds."""
        return _substituted(result, lambda part: self.originals.get(part, part), {})


def are_many(value: Any) -> bool:
    """Whether it holds over `MANY` literals."""
    slots = itertools.count()
    _rewritten(value, lambda number: (f"#{next(slots)}", number))
    return next(slots) > MANY


def lift(arguments: Any, exponents: bool = True) -> tuple[Rewritten, np.ndarray] | None:
    """The template and the literals. None if an outer kernel is tracing them.

    Leave out the `exponents` only where the literals `are_many`. The rest then still count as many.
    """
    numbers: list[float] = []

    def slot(number: float) -> tuple[str, int]:
        numbers.append(number)
        return f"#{len(numbers) - 1}", len(numbers) - 1

    template = _rewritten(arguments, slot, exponents)
    if any(isinstance(number, jax.core.Tracer | Entry) for number in numbers):
        return None
    if not numbers:
        return Rewritten(arguments, {}), np.zeros(0)
    padding = [] if exponents else [0.0] * (MANY + 1 - len(numbers))
    return template, np.array(numbers + padding, dtype=float)


def bind(template: Any, numbers: jax.Array) -> Rewritten:
    """With traced values in the slots. Their names are new, or an inner `jit` would reuse an old trace."""
    if not numbers.size:
        return Rewritten(template, {})
    trace, count = next(_TRACES), numbers.size
    values = [Entry(numbers, index) for index in range(count)] if count > MANY else jax.numpy.unstack(numbers)
    return _rewritten(template, lambda index: (f"#{index}.{trace}", values[index]), exponents=False)


def _rewritten(value: Any, slot: Callable[[Any], tuple[str, Any]], exponents: bool = True) -> Rewritten:
    done: dict[Any, Any] = {}

    def change(part: Any) -> Any:
        return part.with_slots(slot, exponents) if hasattr(type(part), "with_slots") else part

    return Rewritten(_substituted(value, change, done), {new: old for old, new in done.values()})


def _substituted(value: Any, change: Callable[[Any], Any], done: dict[Any, Any]) -> Any:
    """`change` each part that has a `fingerprint`, or else what is inside it.

    Equal models stay equal. Two expressions that only happen to be alike get slots of their own.
    """

    def visit(part: Any) -> Any:
        if not hasattr(type(part), "fingerprint"):
            return inside(part)
        key = id(part) if hasattr(type(part), "with_slots") else part
        if key not in done:
            changed = change(part)
            done[key] = part, inside(part) if changed is part else changed
        return done[key][1]

    def inside(part: Any) -> Any:
        if isinstance(part, jax.tree_util.Partial):
            return jax.tree_util.Partial(part.func, *visit(part.args), **visit(part.keywords))
        if type(part) is dict:
            items = visit(tuple(part.items()))
            return part if _same(itertools.chain(*items), itertools.chain(*part.items())) else dict(items)
        if isinstance(part, tuple | list):
            items = [visit(item) for item in part]
            return part if _same(items, part) else getattr(part, "_make", type(part))(items)
        if not dataclasses.is_dataclass(part) or isinstance(part, type) or getattr(part, "only_names", False):
            return part
        fields = dataclasses.fields(part)
        before = [getattr(part, field.name) for field in fields]
        after = [
            _plain(visit(Constant.of(item))) if field.metadata.get("flag") else visit(item)
            for field, item in zip(fields, before, strict=True)
        ]
        if _same(after, before):
            return part
        copy = object.__new__(type(part))
        for field, item in zip(fields, after, strict=True):
            # A caption repeats an expression for messages, numbers and all.
            object.__setattr__(copy, field.name, "" if field.metadata.get("caption") else item)
        return copy

    return visit(value)


def _plain(flag: Constant) -> Any:
    return flag if isinstance(flag.fingerprint, str) else flag.value


def _same(first: Any, second: Any) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))
