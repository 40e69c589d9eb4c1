"""Tests of what the papers say about their optimal controls, and what a misprinted formula costs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import covjax
from experiments.claims import Claims, brief
from experiments.record import Record

_POINTS = 200
MARKED = 0.05  # our threshold for a fall that a paper calls significant, or that a figure would show


def random_points(study: covjax.Study, formulas: Any) -> dict[str, Any]:
    """The parameters, with states, adjoints and controls at random: formulas that differ will show it."""
    random = np.random.default_rng(0)
    compartments = list(formulas.equations)
    return {
        **study.model.parameters,
        **{name: random.uniform(1, 1000, _POINTS) for name in compartments},
        **{f"lambda_{name}": random.normal(size=_POINTS) for name in compartments},
        **{name: random.uniform(size=_POINTS) for name in study.problem.controls},
    }


def existence(claims: Claims, where: str, study: covjax.Study, formulas: Any, analysis: Any) -> None:
    """The usual sufficient conditions: bounded states, equations linear in the controls, a convex cost."""
    points, names = random_points(study, formulas), list(study.problem.controls)

    def second_difference(formula: Any, first: str, second: str) -> np.ndarray:
        def moved(*controls: str) -> np.ndarray:
            return formula.evaluate(points, **{u: points[u] + controls.count(u) for u in controls})

        return moved(first, second) - moved(first) - moved(second) + moved()

    products = [
        f"`{first}*{second}`"
        for first, second in itertools.combinations_with_replacement(names, 2)
        if any(np.abs(second_difference(f, first, second)).max() > 1e-6 for f in formulas.equations.values())
    ]
    curvature = [[second_difference(formulas.hamiltonian, u, v) for u in names] for v in names]
    convex = np.linalg.eigvalsh(np.transpose(curvature)).min() > 0
    bounded = all(population.invariant.holds for population in analysis.well_posedness.populations)
    met = bounded and convex and not products
    claims.statement(
        "An optimal control exists",
        where,
        f"the equations contain {', '.join(products)}"
        if products
        else f"the equations are linear in the controls, the cost is {'' if convex else 'not '}convex "
        f"and the states are {'' if bounded else 'not known to be '}bounded",
        holds=True if met else None,
        why="Our test covers only equations linear in the controls, with a convex cost and bounded states.",
        general=True,
    )


def uniqueness(claims: Claims, where: str, comparison: Any) -> None:
    """Starts that agree do not show uniqueness, and the theorem does not say how short its horizon is."""
    optima = acting(comparison).values()
    spread = max(np.ptp([start.objective for start in one.starts]) / one.objective for one in optima)
    claims.statement(
        "Over a short enough horizon, the optimality system has only one solution",
        where,
        "for each strategy, three starts reach the same objective to four digits"
        if spread < 1e-4
        else f"three starts reach objectives up to {spread:.2%} apart",
        holds=None,
        why="Agreement of a few starts does not show that there is no other solution.",
    )


def conditions(
    claims: Claims,
    study: covjax.Study,
    formulas: Any,
    adjoint: Mapping[str, str],
    update: Mapping[str, str],
    omitted: Mapping[str, str] | None = None,
) -> None:
    """Printed adjoints and controls against derived ones. `omitted` has the terms that we take to be lost."""
    points = random_points(study, formulas)
    correct = {name: formula.evaluate(points) for name, formula in formulas.adjoint.items()}
    for name, slope in formulas.stationarity.items():
        at_0, at_1 = slope.evaluate(points, **{name: 0}), slope.evaluate(points, **{name: 1})
        correct[name] = at_0 / (at_0 - at_1)  # the slope of H is linear in the control: this is its root

    def is_correct(name: str, text: str) -> bool:
        return np.allclose(covjax.evaluate_expression(text, points), correct[name], rtol=1e-8, atol=1e-11)

    for kind, printed in (("Adjoint equation of", adjoint), ("Control formula for", update)):
        right = [name for name, text in printed.items() if is_correct(name, text)]
        if right:
            agreement = f"equal at {_POINTS} random points"
            claims.statement(f"{kind} {', '.join(right)}", "formula", agreement, holds=True)
        for name in (name for name in printed if name not in right):
            term = (omitted or {}).get(name, "0")
            why = f"It omits `{term}`." if is_correct(name, f"{printed[name]} + {term}") else ""
            claims.statement(f"{kind} {name}", "formula", "differs", holds=False, why=why)


def note_removals(record: Record, analysis: Any) -> None:
    """A property of the model that we noticed. No paper claims that its controls conserve people."""
    if leaks := analysis.well_posedness.leaks:
        removals = [f"{leak.control} takes people out of {' and '.join(leak.compartments)}" for leak in leaks]
        record.say(
            f"In the controlled model, {', and '.join(removals)}. These people enter no other compartment, "
            "so they leave the modelled population."
        )


def each_strategy_helps(claims: Claims, where: str, comparison: Any, assumes: str = "") -> None:
    """Judged at the horizon. To call a small fall no fall rests on our threshold."""
    left = {
        name: {x: optimum[x][-1] / comparison["none"][x][-1] for x in "EI"}
        for name, optimum in acting(comparison).items()
    }
    threshold = f"our threshold of a {MARKED:.0%} fall in each"
    for helps in (True, False):
        if names := [name for name in left if (max(left[name].values()) < 1 - MARKED) == helps]:
            most = {x: max(left[name][x] for name in names) for x in "EI"}
            claims.statement(
                f"E and I are lower under {', '.join(names)} than with no control",
                where,
                f"at the end, E is at most {brief(most['E'], 3)} times its uncontrolled value, and I "
                f"{brief(most['I'], 3)} times",
                holds=helps if comparison.verified else None,
                assumes=assumes if helps else ", and ".join(filter(None, [assumes, threshold])),
            )


def acting(comparison: Any) -> dict[str, Any]:
    return {name: optimum for name, optimum in comparison.strategies.items() if optimum.active}


def cost_of_misprint(
    record: Record, study: covjax.Study, comparison: Any, shown: str, **formulas: Mapping[str, str]
) -> None:
    """Sweep each strategy with the printed formulas, and draw the controls of the strategy `shown`."""
    runs = {
        name: covjax.control_from_formulas(study.problem, optimum, **formulas)
        for name, optimum in acting(comparison).items()
    }
    rows = {
        name: {
            "local optimum": run.optimum.objective,
            "with the printed formulas": run.objective,
            "excess": f"{brief(100 * run.excess, 2)}%" if abs(run.excess) > 1e-5 else "under 0.001%",
            "converged": run.converged,
            "verified": run.verified,
        }
        for name, run in runs.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")
    caption = (
        "The objective that a forward-backward sweep reaches with the adjoint and control formulas as "
        "printed. We do not know whether the authors' code used them in that form."
    )
    record.table("misprint", table, caption)
    best = min(runs, key=lambda name: runs[name].objective)
    if runs[best].objective < (1 - 1e-3) * runs[comparison.best].objective:
        record.say(f"With the printed formulas, {best} has a lower objective than {comparison.best}.")

    note = f"Strategy {shown}, with the formulas as printed. {assumptions(study)}"
    record.figure("misprint", runs[shown].plot("controls", study=study), note=note)


def under_other_values(variants: Mapping[str, covjax.Study]) -> pd.DataFrame:
    """Each strategy's objective in each variant of a study. Other values compile nothing."""
    rows = {}
    for label, study in variants.items():
        comparison = covjax.compare_strategies(study.problem, study.strategies)
        objectives = {name: optimum.objective for name, optimum in comparison.strategies.items()}
        rows[label] = {**objectives, "lowest": comparison.best, "verified": comparison.verified}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("values")


def assumptions(study: covjax.Study) -> str:
    """A note for figures."""
    return f"Assumed, as the paper omits them: {', '.join(study.assumed)}" if study.assumed else ""
