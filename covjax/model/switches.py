"""The switches in a function of time and state, read off its jaxpr.

So they are found alike in a study file, a Python class, an objective and a policy. Each switch has a
smooth *gap* and a whole-number *mode*: 1 or 0 as a comparison's gap is above zero or not, or the floor of
the gap. With its modes held, the function is smooth, and a solver can find where they ought to change.
"""

import copy
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.model.jaxprs import Operation, Traits, flatten
from covjax.model.powers import LITERAL_POWER
from covjax.model.pulses import Reach, reach_of, without_overflow


class Kind(enum.IntEnum):
    JUMP = 0
    KINK = 1  # the function is continuous there, as min, max and abs are
    FLOOR = 2


class _Rule(NamedTuple):
    kind: Kind
    sides: Callable[..., tuple[Any, Any]]  # of the operands; the gap is the first less the second
    result: Callable[..., Any]  # of the mode and the operands


def _truncated(floor: Array) -> Array:
    return floor + (floor < 0)


_RULES = {
    "gt": _Rule(Kind.JUMP, lambda a, b: (a, b), lambda mode, a, b: mode > 0),
    "lt": _Rule(Kind.JUMP, lambda a, b: (b, a), lambda mode, a, b: mode > 0),
    "le": _Rule(Kind.JUMP, lambda a, b: (a, b), lambda mode, a, b: (mode == 0) & (a == a) & (b == b)),
    "ge": _Rule(Kind.JUMP, lambda a, b: (b, a), lambda mode, a, b: (mode == 0) & (a == a) & (b == b)),
    "sign": _Rule(Kind.JUMP, lambda a: (a, 0.0), lambda mode, a: jnp.where(mode > 0, 1.0, -1.0 * (a != 0))),
    "max": _Rule(Kind.KINK, lambda a, b: (a, b), lambda mode, a, b: jnp.where((mode > 0) | (a != a), a, b)),
    "min": _Rule(Kind.KINK, lambda a, b: (b, a), lambda mode, a, b: jnp.where((mode > 0) | (a != a), a, b)),
    "abs": _Rule(Kind.KINK, lambda a: (0.0, a), lambda mode, a: jnp.where(mode > 0, -a, a)),
    "floor": _Rule(Kind.FLOOR, lambda a: (a, 0.0), lambda mode, a: mode),
    "ceil": _Rule(Kind.FLOOR, lambda a: (0.0, a), lambda mode, a: -mode),
    "round": _Rule(Kind.FLOOR, lambda a: (a, -0.5), lambda mode, a: mode),
    "rem": _Rule(Kind.FLOOR, lambda a, b: (a / b, 0.0), lambda mode, a, b: a - b * _truncated(mode)),
    "convert_element_type": _Rule(Kind.FLOOR, lambda a: (a, 0.0), lambda mode, a: _truncated(mode)),
}

_LINEAR = ("add", "sub", "neg", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice")
_PICKING = ("select_n", "concatenate", "stack", "unstack", "split", "dynamic_slice", "gather", "scatter")
_PARTIAL = ("sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh")


class SwitchReading(NamedTuple):
    """The function's outputs, an entry for each switch, and one for each argument that could make a pulse."""

    outputs: Any
    gaps: Float[Array, " switches"]
    sizes: Float[Array, " switches"]  # of the two sides, which round the gap
    natural: Float[Array, " switches"]  # the modes that the gaps call for
    arguments: Float[Array, " arguments"]
    reaches: Float[Array, " arguments"]  # how far each may move in one step


class Switches:
    """`function(t, y)`, traced once, to be called with its switches held in given modes."""

    def __init__(self, function: Callable[[Array, Array], Any], t: Array, y: Array) -> None:
        self._program = flatten(function, t, y).folded()
        self._slices: dict[int, slice] = {}  # by the number of the operation
        self._pulses: dict[int, Reach] = {}
        self._tables: set[int] = set()
        found: list[tuple[Kind, Traits, int]] = []
        traits = {0: Traits(time=True, degree=1), 1: Traits(state=True)}
        self.is_partial = False  # whether a mode held too long could leave a function's domain
        # A power of a line, such as a control's square, makes no pulse unless something bends it further.
        dormant, wakes = dict[int, Reach](), False
        for number, operation in enumerate(self._program.operations):
            parts = [traits.get(slot, Traits()) for slot in operation.inputs]
            result, size = _joined(operation, parts), int(np.prod(operation.shape))
            if (result.time or result.state) and _is_switch(operation):
                kind, first = _RULES[operation.name].kind, len(found)
                if not result.state and result.degree == 1 and self._program.is_counted(operation):
                    self._tables.add(number)
                    result = Traits()
                else:
                    self._slices[number] = slice(first, first + size)
                    found += [(kind, result, number)] * size
                    smooth = kind == Kind.KINK or operation.name == "rem"
                    result = (result if smooth else Traits())._replace(upstream=result.upstream | {number})
            elif reach := reach_of(operation, parts):
                is_dormant = operation.name == LITERAL_POWER and parts[0].tabled
                (dormant if is_dormant else self._pulses)[number] = reach
            wakes |= any(part.powered and part.time for part in parts) and not _is_straight(operation, parts)
            self.is_partial |= _is_partial(operation, parts) and (result.time or result.state)
            traits.update(dict.fromkeys(operation.outputs, result))

        self._pulses |= dormant if wakes else {}
        self.size = len(found)
        self.is_floor = np.array([kind == Kind.FLOOR for kind, _, _ in found], dtype=bool)
        self.is_kink = np.array([kind == Kind.KINK for kind, _, _ in found], dtype=bool)
        self.on_state = np.array([of.state for _, of, _ in found], dtype=bool)
        # Only a jump in the first output, the rates, can turn the state back to its threshold.
        acting = traits.get(self._program.outputs[0], Traits()).upstream
        sliders = {n for kind, of, n in found if of.state and kind != Kind.KINK and n in acting}
        self.can_slide = np.array([number in sliders for _, _, number in found], dtype=bool)
        self.after_sliding = np.array([bool(of.upstream & sliders) for _, of, _ in found], dtype=bool)
        self.is_scheduled = np.array(
            [
                kind != Kind.FLOOR and not of.state and of.degree < 2 and len(of.upstream) < 2
                for kind, of, _ in found
            ],
            dtype=bool,
        )
        self._is_nested = any(of.upstream for _, of, _ in found)
        self._example = jax.ShapeDtypeStruct(y.shape, y.dtype)

    @property
    def has_pulses(self) -> bool:
        return bool(self._pulses)

    def detached(self) -> Self:
        """The same, with no derivatives by the parameters that it closes over."""
        other = copy.copy(self)
        other._program = self._program.detached()
        return other

    def __call__(self, t: Array, y: Array, modes: Float[Array, " switches"] | None = None) -> SwitchReading:
        """A mode that is NaN, or all if none are given, follows its gap."""
        return self._read(t, y, modes)[0]

    def _read(self, t: Array, y: Array, modes: Array | None) -> tuple[SwitchReading, Array]:
        given = [] if modes is None else [self._by_operation(x) for x in (jnp.isnan(modes), modes)]
        sides: list[tuple[Any, ...]] = []
        pulses: list[tuple[Any, ...]] = []
        tables = []

        def run(number: int, operation: Operation, operands: list[Any]) -> Any:
            if number in self._pulses:
                pulses.append(
                    tuple(jnp.broadcast_to(x, operation.shape) for x in self._pulses[number](*operands))
                )
                return without_overflow(operation, operands)
            if number in self._tables:
                tables.append(jnp.subtract(*operands))
            if number not in self._slices:
                return None
            rule = _RULES[operation.name]
            left, right = (jnp.broadcast_to(side, operation.shape) for side in rule.sides(*operands))
            sides.append((left, right))
            if rule.kind == Kind.FLOOR:
                mode = jnp.floor(jax.lax.stop_gradient(left - right))
            else:
                mode = jax.lax.convert_element_type(left > right, float)
            if modes is not None:
                is_free, held = (part[number].reshape(operation.shape) for part in given)
                mode = jax.lax.select(is_free, mode, held)
            return jnp.asarray(rule.result(mode, *operands)).astype(operation.dtype)

        outputs = self._program((t, y), run)
        # All switches at once, which keeps the program short where there are dozens.
        left, right = _columns(sides, 2)
        gaps, sizes = jax.lax.stop_gradient((left - right, jnp.abs(left) + jnp.abs(right)))
        natural = jnp.where(self.is_floor, jnp.floor(gaps), jnp.where(gaps > 0, 1.0, 0.0))
        reading = SwitchReading(outputs, left - right, sizes, natural, *_columns(pulses, 2))
        return reading, _columns([(x,) for x in tables], 1)[0]

    def _by_operation(self, values: Array) -> dict[int, Array]:
        sizes = [part.stop - part.start for part in self._slices.values()]
        return dict(zip(self._slices, jax.lax.split(values, sizes) if sizes else (), strict=True))

    def table_times(self) -> Float[Array, " times"]:
        """Where time passes an entry of a table that it is looked up in, as by `sum(edges <= t)`."""
        if not self._tables:
            return jnp.zeros(0)
        return _roots(lambda t: self._read(t, jnp.ones_like(self._example), None)[1])

    def reads(self, size: int) -> np.ndarray:
        """For each of the `size` entries of `y`, whether the function may depend on it."""
        return self._program.reads(1, size)

    def scheduled_times(self) -> Float[Array, " times"]:
        """Where the switches that are linear in time may fall, on either side of an `abs`, `min` or `max`."""
        if not self.is_scheduled.any():
            return self.table_times()

        def gaps(mode: float, t: Array) -> Array:
            return self(t, jnp.ones_like(self._example), jnp.full(self.size, mode)).gaps[self.is_scheduled]

        sides = (0.0, 1.0) if self._is_nested else (0.0,)
        times = [_roots(lambda t, mode=mode: gaps(mode, t)) for mode in sides]  # type: ignore[misc]
        return jnp.concatenate([self.table_times(), *times])


def _roots(lines: Callable[[Array], Array]) -> Array:
    """Of functions that are linear in time, or -1 where there is none."""
    heights, slopes = jax.jvp(lines, (jnp.zeros(()),), (jnp.ones(()),))
    crosses = (slopes != 0) & jnp.isfinite(heights + slopes)
    return jnp.where(crosses, -jnp.where(crosses, heights, 0.0) / jnp.where(crosses, slopes, 1.0), -1.0)


def _columns(rows: list[tuple[Any, ...]], count: int) -> list[Array]:
    if not rows:
        return [jnp.zeros(0)] * count
    return [
        jnp.concatenate([jnp.ravel(part) for part in column], dtype=float)
        for column in zip(*rows, strict=True)
    ]


def _is_switch(operation: Operation) -> bool:
    if operation.name == "convert_element_type" and operation.dtype.kind not in "iu":
        return False
    return operation.name in _RULES and operation.input_kind == "f"


def _is_partial(operation: Operation, parts: list[Traits]) -> bool:
    """Most literal powers are squares, so one counts only where a mode feeds it or chooses it."""
    if operation.name == LITERAL_POWER:
        return bool(parts[0].upstream)
    if operation.name == "select_n":
        return bool(parts[0].upstream) and any(part.powered for part in parts[1:])
    is_fed = any(part.upstream for part in parts)
    return operation.name in _PARTIAL or (is_fed and operation.holds((*_PARTIAL, LITERAL_POWER)))


def _is_straight(operation: Operation, parts: list[Traits]) -> bool:
    """Whether it is linear in those operands that depend on time."""
    name, is_alone = operation.name, sum(part.time for part in parts) == 1
    is_scaled = is_alone and (name == "mul" or (name == "div" and parts[0].time))
    return is_scaled or name in _LINEAR or name in _PICKING


def _joined(operation: Operation, parts: list[Traits]) -> Traits:
    degrees, name = [part.degree for part in parts], operation.name
    if name in _LINEAR or name in _RULES or name == "select_n":
        degree = max(degrees)
    elif name == "mul":
        degree = min(sum(degrees), 2)
    else:
        degree = degrees[0] if name == "div" and not degrees[1] else 2 * any(degrees)
    on_state = [part.state for part in parts]
    return Traits(
        any(part.time for part in parts),
        any(on_state),
        degree,
        any(part.centred for part in parts) or (name == "sub" and sum(on_state) == 1),
        frozenset().union(*(part.upstream for part in parts)),
        operation.is_opaque or (_is_straight(operation, parts) and all(x.tabled for x in parts if x.time)),
        name == LITERAL_POWER or any(part.powered for part in parts),
    )
