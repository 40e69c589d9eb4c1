"""Figures 9 to 11 of Asmamaw and Kebedow: optimal protection and hospitalisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import covjax
from covjax.report import style
from experiments import optimality
from experiments import speihr_formulas as paper
from experiments.claims import brief
from experiments.optimality import MARKED
from experiments.record import Record

BETAS = (5.8e-7, 2.8e-6, 1e-5)
BOUNDS = "our upper bounds of 1"
CONSTANTS = f"{BOUNDS} and Table 3's values as the constant controls"
THRESHOLD = f"reading 'significant' as a fall of {MARKED:.0%}"
NOTE = "Assumed: each control is at most 1"


def run(record: Record, study: covjax.Study, analysis: Any, formulas: Any) -> None:
    claims = record.claims
    comparison = covjax.compare_strategies(study.problem, study.strategies)
    record.table("strategies", comparison.to_pandas())
    optimality.existence(claims, "Theorem 5.1", study, formulas, analysis)
    optimality.conditions(claims, study, formulas, paper.ADJOINT, paper.UPDATE)

    constant, both = comparison["none"], comparison["both"]
    singles = {"theta": comparison["protection"], "alpha": comparison["hospitalization"]}
    for control, optimum in singles.items():
        one_control(record, study, control, optimum, constant)

    figure, panels = style.figure(3)
    draw_outcomes(panels, study, {"theta": singles["theta"], "alpha": singles["alpha"], "both": both})
    record.figure("single-and-combined", figure, note=NOTE)

    saved = {name: 1 - one.objective / constant.objective for name, one in singles.items()}
    savings = f"theta saves {saved['theta']:.1%} of the objective, and alpha {saved['alpha']:.1%}"
    for claim, holds in {
        "Each optimal control costs less in all than the constant one": min(saved.values()) > 0,
        "The saving is larger for theta than for alpha": saved["theta"] > saved["alpha"],
    }.items():
        claims.statement(claim, "Figures 9a and 10a", savings, holds=holds, assumes=CONSTANTS)
    claims.statement(
        "Both controls together cost less in all than either alone",
        "Figure 11a",
        "objectives: "
        + ", ".join(f"{name} {brief(one.objective)}" for name, one in optimality.acting(comparison).items()),
        holds=comparison.best == "both" if comparison.verified else None,
        assumes=CONSTANTS,
    )
    fall = 1 - both.burden / min(one.burden for one in singles.values())
    claims.statement(
        "Together they lower E and I significantly more than either alone",
        "Figures 11b and 11c",
        f"person-days in E and I are {fall:.2%} fewer than under the better single control",
        holds=fall >= MARKED,
        assumes=f"our bounds and constants, {THRESHOLD}",
    )

    # The paper leaves the upper bounds open, at most 1. Does the ranking depend on ours?
    rows = {}
    for theta, alpha in ((0.8, 0.1), (1, 0.1), (0.8, 0.5)):
        bounds = {"theta": covjax.Control(max=theta), "alpha": covjax.Control(max=alpha)}
        other = covjax.compare_strategies(study.problem.replace(controls=bounds), study.strategies)
        order = sorted(study.strategies, key=lambda name: other[name].objective)
        rows[f"{theta}, {alpha}"] = {"from lowest objective": ", ".join(order), "verified": other.verified}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("bounds on theta, alpha")
    record.table("other-bounds", table, "The order of the strategies under other upper bounds:")


def one_control(record: Record, study: covjax.Study, control: str, optimum: Any, constant: Any) -> None:
    """Figure 9 or 10."""
    figure, (*outcomes, profiles) = style.figure(4, height=2.5)
    person_days = draw_outcomes(outcomes, study, {f"Optimal {control}": optimum, "Constant": constant})
    at_maximum = []
    for index, beta in enumerate(BETAS):
        problem = study.replace({"beta": beta}).problem
        other = covjax.optimal_control(problem, controls=[control])
        label = f"beta = {brief(beta)}{'' if other.verified else ' (not verified)'}"
        profiles.plot(other.time, other[control], label=label, **style.line(index + 2, dashed=True))
        at_maximum.append(np.trapezoid((other[control] > 0.999).astype(float), other.time))
    profiles.set(xlabel="Time (days)", ylabel=f"Optimal {control} (per day)")
    profiles.legend(frameon=False, fontsize=8)
    record.figure(f"optimal-{control}", figure, note=f"{NOTE}, and the values of beta")

    where = "9" if control == "theta" else "10"
    for name, panel in (("E", "b"), ("I", "c")):
        optimal, fixed = person_days[name]
        record.claims.statement(
            f"Optimal {control} lowers {name} significantly",
            f"Figure {where}{panel}",
            f"person-days in {name} fall by {100 * (1 - optimal / fixed):.2g}%",
            holds=1 - optimal / fixed >= MARKED,
            assumes=f"our bounds and constants, {THRESHOLD}",
        )
    record.claims.statement(
        f"A higher beta keeps {control} at its maximum for longer",
        f"Figure {where}d",
        f"{', '.join(f'{days:.0f}' for days in at_maximum)} days",
        holds=at_maximum[-1] > at_maximum[0] and np.all(np.diff(at_maximum) >= 0),
        assumes=f"{BOUNDS} and betas of {', '.join(map(brief, BETAS))}",
    )


def draw_outcomes(panels: list[Any], study: covjax.Study, runs: Mapping[str, Any]) -> dict[str, list[float]]:
    """The objective so far, E and I. Returns each run's days in E and in I."""
    person_days: dict[str, list[float]] = {"E": [], "I": []}
    for index, (label, optimum) in enumerate(runs.items()):
        # A policy given as functions of time is reported on a fine, even grid, the same for every run.
        policy = {u: lambda t, u=u, one=optimum: np.interp(t, one.time, one[u]) for u in optimum.controls}
        fine = covjax.evaluate_policy(study.problem, policy)
        rate = fine["E"] + fine["I"] + (40 * fine["theta"] ** 2 + 80 * fine["alpha"] ** 2) / 2
        curves = [cumulative_trapezoid(rate, fine.time, initial=0), fine["E"], fine["I"]]
        for axes, curve in zip(panels, curves, strict=True):
            axes.plot(fine.time, curve, label=label, **style.line(index, dashed=True))
        for name, totals in person_days.items():
            totals.append(np.trapezoid(fine[name], fine.time))
    for axes, label in zip(
        panels, ["Objective so far", "Exposed (people)", "Infectious (people)"], strict=True
    ):
        axes.set(xlabel="Time (days)", ylabel=label)
    for axes in panels[1:]:
        axes.set(yscale="log", ylim=(1, 3e4), xlim=(0, 175))
    style.legend(panels[0])
    return person_days
