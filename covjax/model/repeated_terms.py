"""A term that is counted once for each group, because it is added to one that has more strata."""

from collections.abc import Collection, Iterator

from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.strata import describe
from covjax.model.syntax import Name, Node, Number, Product, Sum


def repeated_terms(names: Formulation, place: str, formula: object, kept: Collection[str] = ()) -> list[str]:
    """A warning for each in `formula`, which is added up over all its strata but those `kept`."""
    if not (names.strata and isinstance(formula, Expression)):
        return []
    strata = names.strata
    summed = [stratum for stratum in formula.strata(strata) if stratum not in kept]

    def visit(node: Node, carried: set[str]) -> Iterator[str]:
        term = Expression(node)
        if lacking := [stratum for stratum in summed if stratum not in (*term.strata(strata), *carried)]:
            if not isinstance(node, Number):
                yield (
                    f"In `{place}`, {term.text[:60]} does not differ by {describe(lacking)} as the rest "
                    "does, so it counts once for each group. To count it once, put the rest in sum(...)."
                )
        elif isinstance(node, Name) and node.name in names.definitions and node.name in names.formulas:
            yield from visit(names.formulas[node.name].tree, carried)
        elif isinstance(node, Sum):
            for _, part in node.terms:
                yield from visit(part, carried)
        elif isinstance(node, Product):
            each = [Expression(factor).strata(strata) for _, factor in node.factors]
            for k, (power, factor) in enumerate(node.factors):
                others = carried.union(*each[:k], *each[k + 1 :])
                yield from visit(factor, others) if power > 0 and not others >= {*summed} else ()

    return list(dict.fromkeys(visit(formula.tree, set()))) if summed else []
