"""A step's change as one would write it by hand: `h*(a*E - b*I - c*I)` as `(h*a)*E - (h*(b + c))*I`.

A row with two terms besides its own is left as it is. They might cancel, and rounding would then seed an
infection where there is none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from covjax.model.jaxprs import Operation, flatten


class _Term(NamedTuple):
    slot: int
    value: Any
    factor: Any = 1.0  # the same at every step


def increments(field: Callable[..., list[Array]], t: Array, rows: list[Array], step: Array) -> list[Array]:
    """`step * field(t, rows)`. Whatever the field closes over counts as a factor."""
    program, sums = flatten(field, t, rows).folded(), dict[int, list[_Term]]()

    def note(_: int, operation: Operation, operands: list[Any]) -> None:
        name, slots = operation.name, operation.inputs
        if name not in ("add", "sub", "neg", "mul", "div") or operation.dtype != np.float64:
            return
        parts = [sums.get(slot, [_Term(slot, value)]) for slot, value in zip(slots, operands, strict=True)]
        if name not in ("mul", "div"):
            last = [term if name == "add" else term._replace(factor=-term.factor) for term in parts.pop()]
            sums[operation.outputs[0]] = parts[0] + last if parts else last
        elif slots[1] in program.constants or (name == "mul" and slots[0] in program.constants):
            k = int(slots[0] in program.constants)
            term = parts[k][0] if len(parts[k]) == 1 else _Term(slots[k], operands[k])
            factor = term.factor * operands[1 - k] if name == "mul" else term.factor / operands[1]
            sums[operation.outputs[0]] = [term._replace(factor=factor)]

    def collected(own: int | None, terms: list[_Term], slope: Array) -> Array:
        if len({term.slot for term in terms} - {own}) != 1:
            return step * slope
        values, factors = {term.slot: term.value for term in terms}, dict[int, Any]()
        for term in terms:
            factors[term.slot] = factors.get(term.slot, 0.0) + term.factor
        # The state is ready first, and all else in the order of its slots.
        first, *rest = (step * factors[slot] * values[slot] for slot in sorted(factors))
        return sum(rest, first)

    slopes = program(jax.tree.leaves((t, rows)), note)
    return [
        collected(1 + row if row < len(rows) else None, sums.get(slot, []), slope)
        for row, (slot, slope) in enumerate(zip(program.outputs, slopes, strict=True))
    ]
