"""A trajectory, described."""

from dataclasses import replace
from functools import partial

import numpy as np

from covjax.core.errors import InputError
from covjax.report.blocks import Block, Chart, Context, Details, Fact, Section, Table, Text, describe
from covjax.report.figures import simulation as figures
from covjax.report.figures.simulation import Series
from covjax.report.sections.simulation import groups
from covjax.simulation.trajectory import Trajectory

_METHOD = (
    "The equations are integrated with adaptive steps, by an explicit method where they are not stiff and an "
    "implicit one where they are. Each flow's total is integrated with them. Controls stay at their "
    "baselines. The highest values are those at the output times, so a briefer peak can be higher."
)


@describe.register
def _(result: Trajectory, context: Context) -> Section:
    if np.ndim(result.converged):
        raise InputError("this trajectory holds a batch of runs. Pick one with jax.tree.map, and show that.")
    time = np.asarray(result.time)
    states = {name: np.asarray(values) for name, values in result.states.items()}
    totals = {name: np.asarray(values) for name, values in result.totals.items()}
    section, findings, blocks = _in_total(result, time, states, totals, context), list[str](), list[Block]()
    if result.converged and result._structure.strata:
        findings, blocks = groups.by_group(time, states, totals, result._structure, context)
    last = len(section.blocks) - isinstance(section.blocks[-1], Details)
    return replace(
        section,
        findings=[*section.findings, *findings],
        warnings=[*section.warnings, *(one.warning for one in context.contacts if one.warning)],
        blocks=[*section.blocks[:last], *blocks, *groups.inputs(context), *section.blocks[last:]],
    )


def _in_total(
    result: Trajectory, time: np.ndarray, states: Series, totals: Series, context: Context
) -> Section:
    structure = result._structure
    stages = {part for _, parts in structure.stages for part in parts}
    wholes, sums = (
        [name for name in table if name not in stages and not structure.strata.split(name)[1]]
        for table in (states, totals)
    )
    series = {"t": time, **states, **{f"total:{name}": values for name, values in totals.items()}}
    caption = "Each compartment over time." + " The data end at the dashed line." * bool(
        0 < context.data_end < time[-1]
    )
    blocks: list[Block] = [
        Chart("states", partial(figures.compartments, time, states, context, names=wholes), caption),
        Chart("together", partial(figures.together, time, states, context, names=wholes), page=False),
        Chart(
            "totals",
            partial(figures.together, time, totals, context, names=sums, unit="Running total"),
            page=False,
        ),
        Table("trajectory", series, page=False),
    ]
    if not result.converged:
        finding = "The simulation did not reach the end of the horizon."
        return Section("Simulation", [finding], [str(result.message)], blocks, reached=False)
    shown = {name: states[name] for name in wholes}
    # An output may be undefined at some times.
    tops = {name: np.where(np.isnan(values), -np.inf, values).argmax() for name, values in shown.items()}
    levels = {
        "Compartment": [name + " (start assumed)" * (name in context.assumed) for name in shown],
        "Start": [values[0] for values in shown.values()],
        "Highest": [values[tops[name]] for name, values in shown.items()],
        "At time": [time[top] for top in tops.values()],
        "End": [values[-1] for values in shown.values()],
    }
    readable = {
        "Compartment": [context.named(name, "start assumed" * (name in context.assumed)) for name in shown],
        "At time": context.moments(time[top] for top in tops.values()),
    }
    headings = {"At time": "On"} if context.origin else {}
    flows = {"Flow": sums, "Total": [totals[name][-1] for name in sums]}
    blocks += [
        Table("compartments", levels, "Compartments", terminal=True, shown=readable, headings=headings),
        Details(
            "Totals of the flows, and the method",
            [Table("totals", flows, shown={"Flow": [context.named(name) for name in sums]}), Text(_METHOD)],
        ),
    ]
    first = int(np.searchsorted(time, context.start_time)) if context.start_time < time[-1] else 0
    span = context.duration(time[-1] - time[first])
    infections = totals["infections"][-1] - totals["infections"][first]
    if not infections > 0:
        return Section("Simulation", [f"The model ran for {context.duration(time[-1])}."], blocks=blocks)
    period = f"in the {span} after the data end" if first else f"in the first {span}"
    course = _course(time[first:], {name: one[first:] for name, one in states.items()}, context)
    count = context.people(infections)
    finding = f"With no change in policy, the model gives {count} new infections {period}."
    note = f"in {span}, with no change in policy"
    if context.data_end > context.start_time:
        later = infections - np.interp(context.data_end, time, totals["infections"])
        finding = f"The model gives {count} new infections in the {span} from the start of the data"
        if context.data_end < time[-1]:
            finding += f". With no change in policy, {context.people(later)} of them come after the data end"
        finding, note = f"{finding}.", f"in {span} from the start of the data"
    facts = [Fact("New infections", count, note)]
    return Section("Simulation", [f"{finding} {course}".strip()], blocks=blocks, facts=facts)


def _course(time: np.ndarray, states: dict[str, np.ndarray], context: Context) -> str:
    """How the number of infected people moves, where the study says who they are."""
    if not context.infected:
        return ""
    infected = np.sum([states[name] for name in context.infected], axis=0)
    top, start, end = int(infected.argmax()), context.people(infected[0]), context.people(infected[-1])
    if infected[-1] >= infected[top] * (1 - 1e-6):
        return f"The number infected goes from {start} to {end}, and is highest at the end."
    if top == 0:
        return f"The number infected falls from {start} to {end}."
    if min(infected[top - 1], infected[top + 1]) < 0.8 * infected[top]:
        # The output times are too far apart to have caught so sharp a peak.
        within = context.duration(time[top + 1] - time[0])
        return f"The number infected reaches at least {context.people(infected[top])} within {within}."
    date = f", {context.at(time[top])}" * bool(context.date(time[top]))
    after = context.duration(time[top] - time[0])
    return f"The number infected peaks at {context.people(infected[top])} after {after}{date}."
