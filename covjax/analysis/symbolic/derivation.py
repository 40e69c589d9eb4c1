"""The formulas of a model, cheapest first, so that a time limit costs as few as it can."""

from collections.abc import Callable, Iterator
from typing import Any

import sympy as sp

from covjax.analysis.symbolic.algebra import Algebra, Masks
from covjax.analysis.symbolic.conversion import largest, to_tree
from covjax.analysis.symbolic.description import Description, Untranslatable
from covjax.analysis.symbolic.elimination import endemic_solutions
from covjax.analysis.symbolic.pontryagin import optimality_system

Results = Iterator[tuple[Any, Any]]
_MAX_INFECTED = 16


def derive(description: Description, adjoints: dict[str, str]) -> Results:
    """Pairs of a key and a tree. The key `("missing", part)` has the reason why a part has no formula."""
    states = {name: slot + 1 for slot, name in enumerate((*description.compartments, *adjoints.values()))}

    def guarded(parts: list[str], work: Callable[[], Results]) -> Results:
        """Each part is finished when `("finished", part)` arrives."""
        try:
            for key, value in work():
                yield key, value if isinstance(value, str | bool) else to_tree(value, states)
        except Exception as error:
            known = isinstance(error, Untranslatable)
            reason = str(error) if known else f"SymPy could not derive it ({type(error).__name__})"
            yield from ((("missing", part), reason) for part in parts)

    if description.objective:
        parts = ["hamiltonian", "adjoint", "controls"]
        yield from guarded(parts, lambda: optimality_system(Algebra(description), adjoints))
    if not description.infected:
        return
    only_controls = [name for name in description.values if name not in description.parameters]
    models: list[Algebra] = []

    def basic() -> Results:
        models.append(_with_disease_free(description, [*only_controls, "t"]))
        yield from _threshold(models[0])

    yield from guarded(["disease_free", "next_generation", "r0", "sensitivity"], basic)
    if only_controls:
        yield from guarded(["controlled_r0"], lambda: _controlled(description))
    yield from guarded(["endemic"], lambda: _endemic(models))


def _with_disease_free(description: Description, fixed: list[str]) -> Algebra:
    """A rate of zero can change the kind of state, as no deaths close a population. Then it stays zero."""
    zeros = [name for name in description.parameters if description.values[name] == 0]
    for extra in ([], zeros):
        model = Algebra(description, [*fixed, *extra])
        try:
            _ = model.disease_free
        except Untranslatable:
            if extra or not zeros:
                raise
        else:
            break
    return model


def _threshold(model: Algebra) -> Results:
    yield from ((("disease_free", symbol.name), value) for symbol, value in model.disease_free.items())
    yield ("finished", "disease_free"), True
    if len(model.description.infected) > _MAX_INFECTED:
        raise Untranslatable(f"the model has more than {_MAX_INFECTED} infected compartments")
    new, moves = model.linearised()
    for name, matrix in (("F", new), ("V", moves)):
        yield from (((name, divmod(place, matrix.cols)), entry) for place, entry in enumerate(matrix))
    yield ("finished", "next_generation"), True
    r0 = spectral_radius(new, moves)
    yield ("r0", None), r0
    yield ("finished", "r0"), True
    for name in model.description.parameters:
        yield ("sensitivity", name), _index(r0, sp.Symbol(name))
    yield ("finished", "sensitivity"), True


def _controlled(description: Description) -> Results:
    yield ("controlled_r0", None), spectral_radius(*_with_disease_free(description, ["t"]).linearised())
    yield ("finished", "controlled_r0"), True


def _endemic(models: list[Algebra]) -> Results:
    if not models:
        raise Untranslatable("no closed form was found for the disease-free state")
    for count, steps in enumerate(endemic_solutions(models[0])):
        yield from ((("endemic", (count, symbol.name)), value) for symbol, value in steps)
    yield ("finished", "endemic"), True


def spectral_radius(new: Any, moves: Any) -> Any:
    """That of `F V^-1`, on the compartments that infection enters."""
    masks = Masks()
    entered = [row for row in range(new.rows) if any(new[row, :])]
    if not entered:
        return sp.S.Zero
    # Without pivoting: V is an M-matrix, so no pivot is zero.
    durations = moves.applyfunc(masks.hide).LUsolve(sp.eye(new.rows)[:, entered], iszerofunc=lambda x: x == 0)
    matrix = (new.applyfunc(masks.hide)[entered, :] * durations).applyfunc(sp.factor)
    radii = [_irreducible_radius(matrix[part, part]) for part in matrix.strongly_connected_components()]
    return masks.show(largest(*([radius for radius in radii if radius != 0] or [sp.S.Zero])))


def _irreducible_radius(matrix: Any) -> Any:
    size = matrix.rows
    pairs = ((row, column) for row in range(1, size) for column in range(1, size))
    minors = (matrix[0, 0] * matrix[i, j] - matrix[0, j] * matrix[i, 0] for i, j in pairs)
    if size == 1 or (matrix[0, 0] != 0 and all(sp.cancel(minor) == 0 for minor in minors)):
        return sp.factor(matrix.trace())
    entries = [entry for entry in matrix if entry != 0]
    if len(entries) == size:  # one cycle, as from host to vector and back
        return sp.Pow(sp.Mul(*entries), sp.Rational(1, size), evaluate=False)
    if size == 2:
        (a, b), (c, d) = matrix.tolist()
        return (a + d + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    squared = matrix * matrix
    parts = squared.strongly_connected_components()
    if len(parts) == 2:  # several hosts or vectors: two generations lead back to the same side
        part = min(parts, key=len)
        return sp.sqrt(_irreducible_radius(squared[part, part]))
    raise Untranslatable(f"R0 is an eigenvalue of a {size} by {size} matrix, which has no short closed form")


def _index(r0: Any, parameter: Any) -> Any:
    """`p / R0 * dR0/dp`, as a sum over the factors of R0."""
    if not r0.has(parameter):
        return sp.S.Zero
    if r0.is_Mul:
        return sp.Add(*(_index(factor, parameter) for factor in r0.args))
    if r0.is_Pow and not r0.exp.has(parameter):
        return r0.exp * _index(r0.base, parameter)
    return parameter * r0.diff(parameter) / r0
