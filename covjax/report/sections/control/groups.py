"""A control with strata: who gets how much, and when."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control import groups
from covjax.control.results import Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Table
from covjax.report.figures.groups import heat_map
from covjax.report.numbers import listed, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A level counts as use from this share of the highest in any group.
_IN_USE = 0.01
_MOST_IN_TERMINAL = 20


def allocations(runs: Mapping[str, PolicyRun], context: Context) -> list[Block]:
    """For each control with strata: each group's total under every run, and its timing under each optimum."""
    blocks: list[Block] = []
    for control in _stratified(next(iter(runs.values()))):
        users = {name: run for name, run in runs.items() if control in groups.wholes(run._names)}
        if not users:
            continue
        labels = _levels(next(iter(users.values())), control)[0]
        columns: dict[str, list[Any]] = {"group": ["all", *labels]}
        for name, run in users.items():
            totals, first, last = _use(run, control)
            columns[name + _doubt(run)] = [totals.sum(), *totals]
            if isinstance(run, Optimum):
                columns[f"{name}: from"], columns[f"{name}: to"] = [None, *first], [None, *last]
                caption = f"{context.label(control)} in each group under strategy {name}{_doubt(run)}."
                blocks.append(Chart(f"{control}-{name}", partial(_figure, run, control, context), caption))
        caption = f"Who gets how much, and when: {context.label(control)}, added up over time."
        blocks.append(
            Table(f"{control}-by-group", columns, caption, terminal=len(labels) <= _MOST_IN_TERMINAL)
        )
    return blocks


def findings(run: PolicyRun, context: Context) -> list[str]:
    found = []
    for control in _stratified(run):
        labels, (totals, first, _) = _levels(run, control)[0], _use(run, control)
        if control not in groups.wholes(run._names) or not (starts := [t for t in first if t is not None]):
            continue
        earliest = listed((x for x, t in zip(labels, first, strict=True) if t == min(starts)), 5)
        most = f"{labels[totals.argmax()]} gets the most ({percent(totals.max() / totals.sum())})"
        none = listed((x for x, t in zip(labels, first, strict=True) if t is None), 5)
        rest = f"; next to none goes to {none}" if none else ""
        found.append(
            f"At the optimum found, {context.label(control)} goes first to {earliest}, and {most}{rest}."
        )
    return found


def _stratified(run: PolicyRun) -> list[str]:
    return groups.wholes(name for name in run.controls if groups.whole(name) != name)


def _levels(run: PolicyRun, control: str) -> tuple[list[str], np.ndarray]:
    """The groups, and a row for each with its level in every interval."""
    names = [name for name in run.controls if groups.whole(name) == control]
    return [name[len(control) + 1 : -1] for name in names], np.array(
        [run.controls[name][::2] for name in names]
    )


def _use(run: PolicyRun, control: str) -> tuple[np.ndarray, list[float | None], list[float | None]]:
    """By group: the integral of the control, and the times at which its use starts and ends."""
    edges, levels = np.append(run.time[::2], run.end_time), _levels(run, control)[1]
    used = [np.flatnonzero(row > _IN_USE * levels.max()) for row in levels]
    first, last = ([float(edges[k[end] - end]) if k.size else None for k in used] for end in (0, -1))
    return levels @ np.diff(edges), first, last


def _doubt(run: PolicyRun) -> str:
    return " (not verified)" if isinstance(run, Optimum) and not run.verified else ""


def _figure(run: PolicyRun, control: str, context: Context) -> "Figure":
    labels, levels = _levels(run, control)
    time = np.linspace(run.time[0], run.end_time, 729)
    now = np.searchsorted(run.time[::2], time, side="right") - 1
    fig, axes = heat_map(time, labels, levels[:, now], context.label(control))
    axes.set_xlabel(context.time_label)
    return fig
