"""Figures 9 to 11 of Asmamaw and Kebedow: optimal protection and hospitalisation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

import covjax
from covjax.report import style
from experiments import optimality
from experiments import speihr_formulas as paper
from experiments.claims import brief
from experiments.record import Record

BETAS = (5.8e-7, 2.8e-6, 1e-5)
MARKED = 0.05  # our reading of "significant": a fall of 5% or more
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
    claims.statement(
        "Each optimal control costs less in all than the constant one, and theta saves the most",
        "Figures 9a and 10a",
        f"theta saves {saved['theta']:.1%}; alpha {saved['alpha']:.1%}",
        holds=saved["theta"] > saved["alpha"] > 0,
        why="Both save, but alpha saves more." if 0 < saved["theta"] < saved["alpha"] else "",
    )
    claims.statement(
        "Both controls together have the lowest objective",
        "Figure 11a",
        ", ".join(f"{name} {brief(one.objective)}" for name, one in optimality.acting(comparison).items()),
        holds=comparison.best == "both" if comparison.verified else None,
    )
    fall = 1 - both.burden / min(one.burden for one in singles.values())
    claims.statement(
        "Together they lower E + I markedly more than either alone",
        "Figures 11b and 11c",
        f"by {fall:.2%} of the better one",
        holds=fall >= MARKED,
        why=f"We read 'significant' as {MARKED:.0%} or more.",
    )

    # The paper leaves the upper bounds open, at most 1. Does the ranking depend on ours?
    rows = []
    for theta, alpha in ((0.8, 0.1), (1, 0.1), (0.8, 0.5)):
        bounds = {"theta": covjax.Control(max=theta), "alpha": covjax.Control(max=alpha)}
        other = covjax.compare_strategies(study.problem.replace(controls=bounds), study.strategies)
        order = sorted(study.strategies, key=lambda name: other[name].objective)
        rows.append(f"{theta} and {alpha}: {', '.join(order)}{'' if other.verified else ' (not verified)'}")
    record.say(
        f"The strategies from best to worst, under other bounds on theta and alpha. {'. '.join(rows)}."
    )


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
            f"Optimal {control} lowers {name} markedly",
            f"Figure {where}{panel}",
            f"days in {name} fall by {100 * (1 - optimal / fixed):.2g}%",
            holds=1 - optimal / fixed >= MARKED,
            why=f"We read 'significant' as {MARKED:.0%} or more, against the constant of Table 3.",
        )
    record.claims.statement(
        f"A higher beta keeps {control} at its maximum for longer",
        f"Figure {where}d",
        f"{', '.join(f'{days:.0f}' for days in at_maximum)} days",
        holds=at_maximum[-1] > at_maximum[0] and np.all(np.diff(at_maximum) >= 0),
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
