"""The tables of optimal controls, and the evidence for them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from covjax.control import groups
from covjax.control.cost_effectiveness import Ranking
from covjax.control.results import ConstraintReport, Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Details, Table, Text
from covjax.report.figures.control import runs as figures
from covjax.report.numbers import rounded
from covjax.report.sections.control.wording import controls_of, with_cost_unit

_METHODS = {
    "sweep": "a forward-backward sweep whose adjoints are derived automatically",
    "newton": "an interior-point Newton method with exact second derivatives",
}
_METHOD = (
    "Each control comes from {}, from several starts, on a mesh that is refined until the objective "
    "settles. A direct optimisation with optax, differentiated through diffrax, solves the same problem with "
    "starts and a discretisation of its own. Both answers are then integrated afresh, and finite changes to "
    "the policy are tried. A strategy is verified only if its method converged, the objectives agree, the "
    "constraints hold, nobody is negative and no change does better. This is numerical evidence of a local "
    "optimum, not a proof that no better policy exists."
)


def stated(report: ConstraintReport) -> str:
    return report.text + " (in total over time)" * (report.kind == "budget")


def summary(optima: Mapping[str, Optimum], context: Context) -> Table:
    each = list(optima.values())
    is_stepwise = any(optimum.continuous for optimum in each)
    columns: dict[str, list[Any]] = {
        "strategy": list(optima),
        "controls": [" ".join(optimum.active) for optimum in each],
        **_end_times(optima),
        "objective": [optimum.objective for optimum in each],
        "cost": [optimum.cost for optimum in each],
        "infections": [optimum.infections for optimum in each],
        "best constant": [optimum.best_constant and optimum.best_constant.objective for optimum in each],
        **({"continuous": [_continuous(optimum) for optimum in each]} if is_stepwise else {}),
        "verified": [optimum.verified if optimum.feasible else "infeasible" for optimum in each],
    }
    caption = "Each strategy's optimum, beside the objective of its best constant policy"
    caption += ", and of the best found that may change at any time." if is_stepwise else "."
    return _totals("strategies", columns, caption, {"controls": [one.active for one in each]}, context)


def _totals(
    name: str, columns: dict[str, list[Any]], caption: str, names: Mapping[str, Any], context: Context
) -> Table:
    """A table of runs. `names` has, for one column, what each run sets."""
    shown: dict[str, Any] = {key: [controls_of(one, context) for one in sets] for key, sets in names.items()}
    if "end time" in columns:
        shown["end time"] = context.moments(columns["end time"], ending=True)
    if "cost" in columns:
        caption = with_cost_unit(caption, context)
        if not any(columns["cost"]):
            shown["cost"] = None
    return Table(name, columns, caption, terminal=True, digits=context.digits + 2, shown=shown)


def _continuous(optimum: Optimum) -> Any:
    found = optimum.continuous
    return found and (found.objective if found.converged else f"{found.objective:.6g}, not converged")


def _end_times(runs: Mapping[str, PolicyRun]) -> dict[str, list[float]]:
    times = [run.end_time for run in runs.values()]
    return {"end time": times} if len(set(times)) > 1 else {}


def policies(runs: Mapping[str, PolicyRun], context: Context, *, with_objective: bool) -> Table:
    totals = ("objective", "burden", "cost", "infections") if with_objective else ("infections",)
    columns: dict[str, list[Any]] = {
        "policy": list(runs),
        "sets": [" ".join(groups.wholes(run._names)) for run in runs.values()],
        **_end_times(runs),
        **{total: [getattr(run, total) for run in runs.values()] for total in totals},
        "feasible": [run.feasible for run in runs.values()],
    }
    sets = {"sets": [groups.wholes(run._names) for run in runs.values()]}
    return _totals("policies", columns, "The given policies, beside the baseline.", sets, context)


def icers(ranking: Ranking, effect: str, unverified: list[str], context: Context) -> Table:
    columns: dict[str, list[Any]] = {
        "strategy": [row.strategy for row in ranking],
        "cost": [row.cost for row in ranking],
        f"{effect} averted" if effect else "effect": [row.effect for row in ranking],
        "ICER": [row.icer for row in ranking],
        "status": [row.status + (", not verified" if row.strategy in unverified else "") for row in ranking],
    }
    caption = (
        "Cost-effectiveness. The ICER is the extra cost per extra unit averted, over the efficient row above."
    )
    headings = {"cost": context.costed("cost"), f"{effect} averted": f"{context.label(effect)} averted"}
    shown: dict[str, Any] = {"ICER": [rounded(row.icer, context.digits + 1) for row in ranking]}
    if not any(columns["cost"]):
        caption, shown = (
            "What each averts. There are no costs to weigh.",
            dict.fromkeys(["cost", "ICER", "status"]),
        )
        shown["strategy"] = [x + " (not verified)" * (x in unverified) for x in columns["strategy"]]
    return Table("cost-effectiveness", columns, caption, terminal=True, shown=shown, headings=headings)


def constraints_and_switches(optima: Mapping[str, Optimum], context: Context) -> list[Block]:
    constraints = [
        (name, stated(report), report.violation, report.spent, report.shadow_price)
        for name, optimum in optima.items()
        for report in optimum.constraints
    ]
    switches = [
        (name, control, *switch)
        for name, optimum in optima.items()
        for control, found in optimum.switches.items()
        for switch in found
        if groups.whole(control) == control
    ]
    blocks: list[Block] = []
    if constraints:
        columns = _columns(
            ("strategy", "constraint", "worst violation", "spent", "shadow price"), constraints
        )
        shown: dict[str, Any] = {key: None for key, cells in columns.items() if set(cells) == {None}}
        caption = (
            "Constraints. Violations are relative; a shadow price is the objective saved by one more unit."
        )
        blocks.append(Table("constraints", columns, caption, len(constraints) <= 12, digits=3, shown=shown))
    if switches:
        columns = _columns(("strategy", "control", "time", "from", "to"), switches)
        shown = {
            "control": [context.named(x) for x in columns["control"]],
            "time": context.moments(columns["time"]),
        }
        blocks.append(Table("switches", columns, "Switching times.", len(switches) <= 12, shown=shown))
    return blocks


def _columns(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return dict(zip(headings, zip(*rows, strict=True), strict=True))


def evidence(optima: Mapping[str, Optimum], context: Context, advice: Sequence[str] = ()) -> Details:
    each = list(optima.values())
    checks: dict[str, list[Any]] = {
        "strategy": list(optima),
        "method": [optimum.method for optimum in each],
        "main": [optimum.sweep_objective for optimum in each],
        "direct (optax)": [optimum.direct_objective for optimum in each],
        "integrated afresh": [optimum.objective for optimum in each],
        "residual": [float(f"{optimum.residual:.2g}") for optimum in each],
        "intervals": [optimum.time.size // 2 for optimum in each],
        "converged": [optimum.converged for optimum in each],
        "optima seen": [optimum.optima for optimum in each],
        "changes tried": [optimum.probes for optimum in each],
        "restarted": [optimum.restarted for optimum in each],
    }
    methods = {optimum.method for optimum in each if optimum.active} or {"sweep"}
    rows = [(name, *start) for name, optimum in optima.items() for start in optimum.starts]
    starts = _columns(("strategy", "start", "objective", "converged"), rows)
    panels = figures.moving_adjoints(optima)
    note = " Lines are medians over the groups, and bands their range." * (max(map(len, panels.values())) > 1)
    note += f" The first {figures.MAX_PANELS} of {len(panels)} are drawn." * (
        len(panels) > figures.MAX_PANELS
    )
    return Details(
        "Method and checks",
        [
            Text(_METHOD.format(", or ".join(_METHODS[key] for key in _METHODS if key in methods))),
            *map(Text, advice),
            Table(
                "verification", checks, "The objective by each method, and the optimality residual.", digits=8
            ),
            Table(
                "starts",
                starts,
                "Where each start was left. One that fell far behind stays on a coarse mesh.",
                digits=8,
            ),
            Chart(
                "adjoints",
                partial(figures.adjoints, optima, context),
                f"Adjoints that are not 0: what one more unit in a compartment adds to the objective.{note}",
            ),
            Chart(
                "convergence",
                partial(figures.convergence, optima),
                "Convergence. The residual rises at each finer mesh.",
            ),
        ],
    )


def time_series(optima: Mapping[str, PolicyRun]) -> list[Block]:
    return [
        Table(f"policy-{name}", {"t": each.time, **each._columns()}, page=False)
        for name, each in optima.items()
    ]
