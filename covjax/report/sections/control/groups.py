"""A control with strata: who gets how much, and when."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from covjax.control import groups
from covjax.control.results import Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Table
from covjax.report.figures.control import runs as figures
from covjax.report.numbers import listed, percent
from covjax.report.sections.control.wording import called

# A level counts as use from this share of the highest in any group.
_IN_USE = 0.01
_MAX_IN_TERMINAL = 20


def allocations(runs: Mapping[str, PolicyRun], context: Context) -> list[Block]:
    """For each control with strata: each group's total under every run, and its timing under each optimum."""
    blocks: list[Block] = []
    for control in _stratified(next(iter(runs.values()))):
        users = {name: run for name, run in runs.items() if control in groups.wholes(run._names)}
        if not users:
            continue
        labels = _levels(next(iter(users.values())), control)[0]
        columns: dict[str, list[Any]] = {"group": ["all", *labels]}
        shown: dict[str, list[Any]] = {"group": ["all groups", *labels]}
        words, headings = context.label(control), {}
        for name, run in users.items():
            totals, first, last = _use(run, control)
            key = name + _doubt(run)
            columns[key] = [totals.sum(), *totals]
            shown[key], headings[key] = _beside_the_largest(columns[key]), f"{key}: total"
            if isinstance(run, Optimum):
                for side, times in (("from", [None, *first]), ("to", [None, *last])):
                    columns[f"{name}: {side}"] = times
                    shown[f"{name}: {side}"] = context.moments(times, ending=side == "to")
                caption = f"Who gets {words}, and when, under strategy {called(name)}{_doubt(run)}."
                edges, levels = np.append(run.time[::2], run.end_time), _levels(run, control)[1]
                draw = partial(figures.allocation, edges, labels, levels, words, context)
                blocks.append(Chart(f"{control}-{name}", draw, caption))
        caption = f"Who gets how much, and when: {words}, added up over time."
        few = len(labels) <= _MAX_IN_TERMINAL
        blocks.append(Table(f"{control}-by-group", columns, caption, few, shown=shown, headings=headings))
    return blocks


def findings(run: PolicyRun, context: Context) -> list[str]:
    found = []
    for control in _stratified(run):
        labels, (totals, first, _) = _levels(run, control)[0], _use(run, control)
        if control not in groups.wholes(run._names) or not (starts := [t for t in first if t is not None]):
            continue
        earliest = listed((x for x, t in zip(labels, first, strict=True) if t == min(starts)), 5)
        most = f"{labels[totals.argmax()]} gets the most ({percent(totals.max() / totals.sum(), 2)})"
        none = listed((x for x, t in zip(labels, first, strict=True) if t is None), 5)
        rest = f"; next to none goes to {none}" if none else ""
        verb = "are" if starts.count(min(starts)) > 1 else "is"
        found.append(
            f"At the optimum found, the first to get {context.label(control)} {verb} {earliest}. "
            f"Over the whole time, {most}{rest}."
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


def _beside_the_largest(totals: list[float]) -> list[float]:
    """To four digits of the largest, so that the trace which a solver leaves in a group reads as 0."""
    largest = max(map(abs, totals))
    return np.round(totals, 3 - int(np.floor(np.log10(largest)))).tolist() if 0 < largest < np.inf else totals
