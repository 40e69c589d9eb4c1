"""The step of a chunk of runs as one loop over the runs, as it would be written in C.

XLA gives each loop a single result, so a step of order 8 becomes 150 loops that meet in memory. It can emit
one loop with many results, if it is handed that fusion ready made. This is private to XLA, and so is used
only with the release that it was tested on.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from covjax.core.settings import version_of
from covjax.model.jaxprs import Operation, Program, flatten

_TESTED = "0.10.2"
# From JAX's names to StableHLO's. LLVM vectorises each, and XLA emits none with a branch.
OPERATORS = {
    **{name: name for name in ("add", "abs", "sqrt", "floor", "ceil", "and", "or", "not")},
    **{name: f"compare {name.upper()}," for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "add_any": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negate",
    "max": "maximum",
    "min": "minimum",
    "select_n": "select",
}
_LOGICAL = ("and", "or", "not")
_COPIES = ("copy", "stop_gradient", "convert_element_type")
# LLVM must check each pair of arrays for overlap, and gives up on vectors past 128 checks.
_MAX_RESULTS = 14


class _Instruction(NamedTuple):
    operator: str
    operands: tuple[int, ...]  # slots of the program
    result: int
    is_flag: bool


class _Fusion(NamedTuple):
    """Each operand is a table with a row for each of its slots. Flags come and go as numbers."""

    tables: tuple[tuple[int, ...], ...]
    literals: tuple[tuple[int, float], ...]
    instructions: tuple[_Instruction, ...]
    results: tuple[int, ...]
    runs: int


def can_fuse(device: Any) -> bool:
    config: Any = jax.config
    return device.platform == "cpu" and version_of("jaxlib") == _TESTED and not config.jax_disable_jit


def fused(function: Callable[..., Any], runs: int, *arguments: Any) -> Callable[..., Any] | None:
    """The same function, for arguments like these; or None unless most of it can be one loop.

    Call this outside any loop, so that what the function closes over is prepared once. The result cannot be
    differentiated or mapped, and only a `fusing_kernel` can compile it.
    """
    program = _without_repeats(flatten(function, *arguments)).folded()
    before, instructions = _divide(program, runs)
    made = {each.result: each.is_flag for each in instructions}
    results = tuple(slot for slot in dict.fromkeys(program.outputs) if slot in made)
    if len(before) > len(instructions) or not 0 < len(results) <= _MAX_RESULTS:
        return None
    given = dict.fromkeys(slot for each in instructions for slot in each.operands if slot not in made)
    known = {slot: program.constants[slot] for slot in given if slot in program.constants}
    literals = {slot: float(x) for slot, x in known.items() if _is_literal(x)}
    fixed = {slot: value for slot, value in known.items() if slot not in literals}
    varying = tuple(slot for slot in given if slot not in known)
    tables = tuple(table for table in (varying, tuple(fixed)) if table)
    fusion = _Fusion(tables, tuple(literals.items()), tuple(instructions), results, runs)
    constants = [_table(list(fixed.values()), runs)] if fixed else []
    others = [slot for slot in program.outputs if slot not in made]
    preparation = Program(
        before, program.constants, [*varying, *others], jax.tree.structure([*varying, *others])
    )

    def call(*arguments: Any) -> Any:
        prepared = preparation(jax.tree.leaves(arguments), lambda *_: None)
        found = _fusion_p.bind(_table(prepared[: len(varying)], runs), *constants, fusion=fusion)
        slots = dict(zip(others, prepared[len(varying) :], strict=True))
        slots |= {slot: row != 0 if made[slot] else row for slot, row in zip(results, found, strict=True)}
        return program.treedef.unflatten([slots[slot] for slot in program.outputs])

    return call


def _table(rows: Sequence[Any], runs: int) -> Array:
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(row, dtype=float), runs) for row in rows])


def _without_repeats(program: Program) -> Program:
    """Each stage traces the model anew, with its own copy of all that only the parameters decide."""
    firsts: dict[Any, int] = {}
    same = {
        slot: firsts.setdefault((np.asarray(value).dtype, np.asarray(value).tobytes()), slot)
        for slot, value in program.constants.items()
        if _is_literal(value)
    }
    operations = []
    for operation in program.operations:
        name, inputs = operation.name, tuple(same.get(slot, slot) for slot in operation.inputs)
        if name in _COPIES and operation.equation.invars[0].aval.dtype == operation.dtype:
            same[operation.outputs[0]] = inputs[0]
            continue
        if name in OPERATORS or name in ("slice", "squeeze", "broadcast_in_dim", "integer_pow"):
            (slot,) = operation.outputs
            same[slot] = firsts.setdefault((name, inputs, repr(operation.parameters)), slot)
            if same[slot] != slot:
                continue
        operations.append(operation._replace(inputs=inputs))
    outputs = [same.get(slot, slot) for slot in program.outputs]
    return Program(operations, program.constants, outputs, program.treedef)


def _is_literal(value: Any) -> bool:
    return not (isinstance(value, jax.Array) or np.ndim(value))


def _divide(program: Program, runs: int) -> tuple[list[Operation], list[_Instruction]]:
    """What cannot be fused, with all that it needs; and the rest."""
    needed, before, instructions = set[int](), list[Operation](), list[_Instruction]()
    for operation in reversed(program.operations):
        if needed.isdisjoint(operation.outputs) and (instruction := _instruction(operation, runs)):
            instructions.append(instruction)
        else:
            needed.update(operation.inputs)
            before.append(operation)
    return before[::-1], instructions[::-1]


def _instruction(operation: Operation, runs: int) -> _Instruction | None:
    name, operands = operation.name, operation.inputs
    types = [variable.aval.dtype for variable in operation.equation.invars]
    if name == "square" or (name == "integer_pow" and operation.parameters["y"] == 2):
        name, operands = "mul", 2 * operands
    elif name == "select_n" and types[0] == np.bool_ and operands[1] != operands[2]:
        operands, types = (operands[0], operands[2], operands[1]), types[1:]
    elif name == "select_n":
        return None
    if name not in OPERATORS or operation.shape != (runs,) or not {*operation.shapes} <= {(), (runs,)}:
        return None
    if any(dtype != (np.bool_ if name in _LOGICAL else np.float64) for dtype in types):
        return None
    return _Instruction(OPERATORS[name], operands, operation.outputs[0], operation.dtype == np.bool_)


def _module(fusion: _Fusion) -> str:
    """In MLIR. XLA gives what is in a fusion no layout, and aborts if it needs one: to reshape or broadcast,
    or to select by an operand. So operands are only sliced, and all else has one shape.
    """
    numbers, flags = (f"tensor<{fusion.runs}x{kind}>" for kind in ("f64", "i1"))
    tables = [f"tensor<{fusion.runs * len(slots)}xf64>" for slots in fusion.tables]
    lines: list[str] = []
    names: dict[tuple[Any, str], str] = {}

    def define(slot: Any, kind: str, operation: str) -> None:
        names[slot, kind] = f"%v{len(lines)}"
        lines.append(f"%v{len(lines)} = stablehlo.{operation}")

    def read(slot: int, kind: str) -> str:
        if (slot, kind) not in names and kind == flags:
            compared = f"{names[slot, numbers]}, {names['zero', numbers]} : ({numbers}, {numbers})"
            define(slot, flags, f"compare NE, {compared} -> {flags}")
        elif (slot, kind) not in names:
            define(slot, numbers, f"convert {names[slot, flags]} : ({flags}) -> {numbers}")
        return names[slot, kind]

    for slot, value in (("zero", 0.0), *fusion.literals):
        define(slot, numbers, f"constant dense<0x{struct.pack('>d', value).hex()}> : {numbers}")
    for k, slots in enumerate(fusion.tables):
        for row, slot in enumerate(slots):
            rows = f"{row * fusion.runs}:{(row + 1) * fusion.runs}"
            define(slot, numbers, f"slice %p{k} [{rows}] : ({tables[k]}) -> {numbers}")
    for operator, operands, result, is_flag in fusion.instructions:
        kinds = [flags if operator in _LOGICAL else numbers] * len(operands)
        kinds[0], kind = flags if operator == "select" else kinds[0], flags if is_flag else numbers
        define(
            result,
            kind,
            f"{operator} {', '.join(map(read, operands, kinds))} : ({', '.join(kinds)}) -> {kind}",
        )
    results = ", ".join([read(slot, numbers) for slot in fusion.results])
    count, returned = len(fusion.results), ", ".join([numbers] * len(fusion.results))
    outer, inner = (", ".join(f"%{name}{k}: {table}" for k, table in enumerate(tables)) for name in "ap")
    body = "\n".join(lines)
    return f"""
        func.func @main({outer}) -> ({returned}) {{
          %r:{count} = "mhlo.fusion"({", ".join(f"%a{k}" for k in range(len(tables)))})
            <{{fusion_kind = #mhlo<fusion_kind kLoop>}}>
            ({{ ^entry({inner}): {body} mhlo.return {results} : {returned} }})
            : ({", ".join(tables)}) -> ({returned})
          return {", ".join(f"%r#{k}" for k in range(count))} : {returned}
        }}"""


def _lower(context: Any, *operands: Any, fusion: _Fusion) -> Any:
    """As a call that is never inlined, since XLA's passes do not expect to meet a fusion so early."""
    ir, outside = mlir.ir, context.module_context
    module = ir.Module.parse(_module(fusion))
    attributes = {
        "callee": ir.FlatSymbolRefAttr.get(
            mlir.merge_mlir_modules(outside.module, "fusion", module, outside.symbol_table)
        ),
        "mhlo.frontend_attributes": ir.Attribute.parse('{inlineable = "false"}'),
    }
    types = [ir.RankedTensorType.get([fusion.runs], ir.F64Type.get())] * len(fusion.results)
    return ir.Operation.create("func.call", types, list(operands), attributes).results


_fusion_p = Primitive("covjax_fusion")
_fusion_p.multiple_results = True
_fusion_p.def_abstract_eval(
    lambda *_, fusion: [jax.core.ShapedArray((fusion.runs,), np.float64)] * len(fusion.results)
)
mlir.register_lowering(_fusion_p, _lower, platform="cpu")
