"""`stages = k` on a flow: a gamma-distributed stay with the same mean, by the linear chain trick."""

from collections.abc import Mapping

from covjax.core.errors import InputError, located, unknown
from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.syntax import Across, Name, Node, Number, Product, Sum
from covjax.study.schema import CompartmentTable, FlowTable, StudyFile

Parts = dict[str, tuple[str, ...]]


def with_stages(file: StudyFile) -> tuple[StudyFile, Parts]:
    """The study with each such compartment written out as `E_1` to `E_k`, and `E` defined as their sum.

    People enter the first stage. A flow without `stages`, such as death, leaves from every one, so it is
    split and defined as a sum too. Returns the parts of each sum.
    """
    stages = _stages(file)
    if not stages:
        return file, {}
    sums, flows = dict(stages), dict[str, FlowTable]()
    taken = {
        *file.compartments,
        *file.parameters,
        *file.definitions,
        *file.flows,
        *file.controls,
        *file.events,
    }
    for name, flow in file.flows.items():
        with located(f"flows.{name}"):
            parts = _split(name, flow, stages)
            _require_free(parts.keys() - {name}, taken)
        flows.update(parts)
        if name not in parts:
            sums[name] = tuple(parts)
    compartments = {}
    for name, table in file.compartments.items():
        first, *later = stages.get(name, (name,))
        with located(f"compartments.{name}"):
            _require_free({*stages.get(name, ())}, taken | flows.keys())
        compartments.update({first: table, **dict.fromkeys(later, CompartmentTable(by=table.by))})
    if clash := sums.keys() & file.definitions.keys():
        raise InputError(f"definitions.{min(clash)}: this name is already used. Rename one of the two.")
    changes = {
        "compartments": compartments,
        "flows": flows,
        "definitions": {**file.definitions, **{name: " + ".join(parts) for name, parts in sums.items()}},
        "events": _events(file, stages),
        **{
            key: [part for name in getattr(file, key) for part in stages.get(name, (name,))]
            for key in ("infected", "not_people")
        },
    }
    return file.model_copy(update=changes), sums


def _stages(file: StudyFile) -> Parts:
    found: Parts = {}
    for name, flow in file.flows.items():
        if flow.stages == 1:
            continue
        with located(f"flows.{name}.stages"):
            if flow.source is None or "[" in flow.source or flow.along or flow.between:
                raise InputError("this needs a whole compartment in `from`, and no `along` or `between`.")
            if flow.source not in file.compartments:
                raise unknown("compartment", flow.source, file.compartments)
            parts = tuple(f"{flow.source}_{stage + 1}" for stage in range(flow.stages))
            if found.setdefault(flow.source, parts) != parts:
                raise InputError(
                    f"another flow leaves {flow.source} after {len(found[flow.source])} stages. Give both "
                    "the same, or give each stay a compartment of its own."
                )
    return found


def _split(name: str, flow: FlowTable, stages: Parts) -> dict[str, FlowTable]:
    if touched := stages.keys() & (flow.change or {}).keys():
        raise InputError(f"{min(touched)} is split into stages. In `change`, name one, as {min(touched)}_1.")
    whole, target = _whole(flow.source), _in_stage(flow.target, stages, 0)
    if whole not in stages:
        return {name: flow.model_copy(update={"target": target})}
    with located("rate"):
        tree = Expression(flow.rate).tree
    found = {}
    for stage, part in enumerate(stages[whole]):
        rate = _of_stage(tree, whole, part)
        if rate is None:
            raise InputError(
                f'{whole} is split into stages, so this rate must be a multiple of it: "gamma * {whole}".'
            )
        key, update = (
            f"{name}_{stage + 1}",
            {"source": _in_stage(flow.source, stages, stage), "target": target},
        )
        if flow.stages == 1:
            # Those who age or travel keep their stage.
            update["target"] = _in_stage(flow.target, stages, stage * (_whole(flow.target) == whole))
        elif stage + 1 < flow.stages:
            update["target"] = stages[whole][stage + 1]
        else:
            key = name
        rate = Product(((1, Number(float(flow.stages))), (1, rate))) if flow.stages > 1 else rate
        is_new = flow.infection and (flow.stages == 1 or key == name)
        found[key] = flow.model_copy(update={**update, "rate": syntax.unparse(rate), "infection": is_new})
    return found


def _of_stage(node: Node, whole: str, part: str) -> Node | None:
    """The rate with its factor `whole` replaced by `part`, or None where it has no such factor."""
    match node:
        case Name(name) if name == whole:
            return Name(part)
        case Sum() | Across("pick"):
            terms = [_of_stage(term, whole, part) for term in syntax.children(node)]
            return syntax.with_children(node, list(filter(None, terms))) if all(terms) else None
        case Product(factors):
            # The bare name first: in (E + I) * E, it is the second factor that counts those who leave.
            for place in sorted(range(len(factors)), key=lambda k: factors[k][1] != Name(whole)):
                if factors[place][0] > 0 and (own := _of_stage(factors[place][1], whole, part)):
                    return Product((*factors[:place], (1, own), *factors[place + 1 :]))
    return None


def _events(file: StudyFile, stages: Parts) -> Mapping[str, object]:
    for name, event in file.events.items():
        if touched := stages.keys() & {_whole(event.source), *event.set}:
            whole = min(touched)
            raise InputError(f"events.{name}: {whole} is split into stages. Name one, as {whole}_1.")
    return {
        name: event.model_copy(update={"target": _in_stage(event.target, stages, 0)})
        for name, event in file.events.items()
    }


def _whole(end: str | None) -> str:
    return (end or "").partition("[")[0]


def _in_stage(end: str | None, stages: Parts, stage: int) -> str | None:
    whole = _whole(end)
    return stages[whole][stage] + end[len(whole) :] if end and whole in stages else end


def _require_free(names: set[str], taken: set[str]) -> None:
    if clash := names & taken:
        raise InputError(f"its stages need the name {min(clash)}, which is in use. Rename that.")
