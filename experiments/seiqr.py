"""Keno, Legesse and Bajira (2023): SEIQR with prevention, vaccination and treatment."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import covjax
from covjax.report import style
from experiments import optimality, theorems
from experiments.claims import brief
from experiments.record import Record

# The paper's formulas and tables, in the names of the study file.
R0 = (
    "(beta*Pi*(sigma + epsilon + mu + delta) + beta*Pi*alpha)"
    " / (mu*(alpha + mu)*(sigma + epsilon + mu + delta))"
)
ENDEMIC_S = "mu*(alpha + mu)*(sigma + epsilon + mu) / (beta*(alpha + sigma + epsilon + mu))"
TABLE_2 = {
    "Pi": "1",
    "beta": "1",
    "alpha": "-0.5790827",
    "epsilon": "-0.0000246",
    "sigma": "-0.063369",
    "mu": "-0.00387685",
    "delta": "-0.000485",
    "gamma": "-0.022",
}
ADJOINT = {
    "S": "(1 - u1)*beta*(I + E)*(lambda_S - lambda_E) + lambda_S*(mu + u2)",
    "E": "(1 - u1)*beta*S*(lambda_S - lambda_E) + lambda_E*(alpha + mu) - lambda_I*alpha - 80",
    "I": "(1 - u1)*beta*S*(lambda_S - lambda_E) + lambda_I*(sigma + epsilon + u3) - lambda_Q*sigma"
    " - lambda_R*(epsilon + u3) - 70",
    "Q": "lambda_Q*(gamma + delta + mu) - lambda_R*gamma",
    "R": "-lambda_S*eta + lambda_R*(eta + mu)",
}
UPDATE = {
    "u1": "(lambda_E - lambda_S)*beta*(I + E)*S / 60",
    "u2": "lambda_S*S / 80",
    "u3": "(lambda_I - lambda_R)*I / 60",
}
TABLE_5 = {"C": (210, 14450), "A": (240, 11200), "B": (260, 14210), "D": (320, 14480)}  # cost, averted
ICERS = {"C": "0.0145", "A": "-0.00923", "B": "0.0066", "D": "0.222"}


def run(record: Record) -> None:
    study = covjax.load("seiqr")
    analysis = covjax.analyze(study.model, problem=study.problem, parameter="beta")
    formulas = covjax.derive_formulas(study.model, problem=study.problem)
    record.figure("flows", formulas.plot(study=study))
    check_analysis(record, study, analysis)
    fit_daily_cases(record, study)

    # Figures 3 to 6. The model is stiff, which needs no setting.
    comparison = covjax.compare_strategies(study.problem, study.strategies)
    record.figure("strategies", comparison.plot("states", study=study, names=["E", "I"], log=True))
    record.figure("controls", comparison.plot("controls", study=study))
    optimality.note_removals(record, analysis)
    optimality.existence(record.claims, "Theorem 5.1", study, formulas, analysis)
    optimality.conditions(record.claims, study, formulas, ADJOINT, UPDATE, {"I": "(mu + delta)*lambda_I"})
    optimality.each_strategy_helps(record.claims, "Figures 3 to 6", comparison)
    c = comparison["C"]
    days = {name: np.trapezoid((c[name] > 0.999).astype(float), c.time) for name in c.active}
    printed = dict.fromkeys(days, "178")
    assumes = "our local optimum, counting a control above 0.999 as at its maximum"
    record.claims.numbers("Days at the maximum under C (Figure 5c)", printed, days, assumes=assumes)
    check_cost_effectiveness(record, study, comparison)
    optimality.cost_of_misprint(record, study, comparison, "D", adjoint=ADJOINT, update=UPDATE)


def check_analysis(record: Record, study: covjax.Study, analysis: Any) -> None:
    claims, values = record.claims, analysis.values
    diagram = covjax.continue_equilibria(study.model, "beta", 2e-5, 6e-4)
    record.figure("indices", analysis.plot("indices", study=study))
    record.table("indices", analysis.to_pandas().assign(printed=pd.Series(TABLE_2, dtype=float)))

    claims.formulas("Formula (14)", theorems.printed_values({"R0": R0}, analysis), {"R0": analysis.r0})
    claims.number("R0 at the estimates of Table 4", "2.57571", analysis.r0, why="Both are above 1.")

    # The paper does not say at which values it computed Table 2. Four entries can be judged without them.
    any_values = {name: TABLE_2[name] for name in ("Pi", "beta", "mu", "gamma")}
    why = "At any values, (14) gives mu an index below -1, and it does not contain gamma."
    claims.numbers("Indices (Table 2)", any_values, analysis.sensitivity, why=why)
    others = {name: text for name, text in TABLE_2.items() if name not in any_values}
    why = "The paper does not say at which values it computed them."
    claims.numbers(
        "Indices (Table 2)", others, analysis.sensitivity, why=why, assumes="the values of Table 4"
    )
    signs = {name: np.sign(float(text)) for name, text in TABLE_2.items() if name != "gamma"}
    claims.signs("Signs of the indices (Table 2)", signs, analysis.sensitivity)
    endemic = analysis.endemic[0].state
    why = "The formula has an extra factor mu, and omits delta."
    printed = theorems.printed_values({"S": ENDEMIC_S}, analysis)
    claims.formulas("Endemic state (25)", printed, endemic, why=why)
    computed = "; ".join(brief(endemic[name]) for name in "EIQR")
    claims.statement(
        "Endemic state (25): E, I, Q, R",
        "formulas",
        computed,
        holds=None,
        why="They use a constant k that is not defined.",
    )
    theorems.invariant_region(claims, "Sections 3.1 and 3.2", analysis)
    people = analysis.well_posedness.populations[0]
    record.say(
        f"Taken per day, Table 4's death rate mu = {values['mu']} is a mean lifespan of "
        f"{24 / values['mu']:.0f} hours. The population then tends to `Pi/mu` = {brief(people.bound)}, "
        f"while the simulations start with {brief(people.start)} people."
    )
    theorems.local_stability(claims, "Theorem 3.2", diagram)
    theorems.global_stability(claims, "Theorem 3.3", covjax.analyze(study.model.replace(beta=1e-4)))


def fit_daily_cases(record: Record, study: covjax.Study) -> None:
    """Figure 2: least squares of I on the paper's 30 daily counts, which the study `ethiopia` also uses."""
    cases = covjax.read_data(covjax.load("ethiopia").fit.data)["cases"]
    days = np.arange(cases.size)  # 1 February is day 0, since I(0) is its count
    data, observe = {"day": days, "cases": cases}, {"cases": {"level": "I"}}
    # Every value that Table 4 calls fitted or estimated.
    free = ["Pi", "alpha", "beta", "gamma", "epsilon", "sigma", "mu", "eta"]
    fit = covjax.fit(study, data, observe=observe, estimate=free, likelihood="least-squares", starts=4)
    record.table("fit", fit.to_pandas().assign(printed={name: float(study.model[name]) for name in free}))

    fine = np.linspace(0, days[-1], 581)
    curves = {"Printed values": study.model, "Least squares": fit.model}
    infected = {label: covjax.simulate(model, times=fine)["I"] for label, model in curves.items()}
    figure, (wide, close) = style.figure(2)
    for axes in (wide, close):
        axes.plot(days, cases, "o", color=style.INK, markersize=3, label="Reported", zorder=3)
        for index, (label, curve) in enumerate(infected.items()):
            axes.plot(fine, curve, label=label, **style.line(1 - index))
        axes.set(xlabel="Days from 1 February 2023")
    wide.set(ylabel="I, and daily cases (people)", yscale="symlog", ylim=(0, 3e5), title="Log scale above 2")
    close.set(ylim=(0, 55), title="Close up")
    style.legend(wide)
    record.figure("fit", figure, note="Counts: Ethiopia's Ministry of Health, in Table 3 of the paper")

    at_printed = np.sum((np.interp(days, fine, infected["Printed values"]) - cases) ** 2)
    record.claims.statement(
        "Table 4 is a least-squares fit of I to the daily cases",
        "Figure 2",
        f"a sum of squares of {at_printed:.3g}, against {fit.loss:.0f} for our fit",
        holds=at_printed <= 1.1 * fit.loss,
        why=f"From that start I peaks at {brief(np.max(infected['Printed values']))}.",
        assumes="the start values of Section 6, which are printed for the control runs and not for the fit",
    )
    undetermined = sum(not estimate.determined for estimate in fit.estimates.values())
    record.say(
        f"Our least-squares fit to the {cases.size} daily counts "
        f"{'converged' if fit.converged else 'did not converge'}, with a sum of squares of {fit.loss:.0f}. A "
        f"flat line gives {cases.size * cases.var():.0f}. Of the {len(free)} fitted values, the counts "
        f"leave {undetermined} undetermined."
    )


def check_cost_effectiveness(record: Record, study: covjax.Study, comparison: Any) -> None:
    claims = record.claims
    ranking = covjax.rank_by_cost_effectiveness(TABLE_5)
    record.figure("cost-effectiveness", ranking.plot(effect="infections"), note="The paper's Table 5")

    steps = itertools.pairwise([(0, 0), *TABLE_5.values()])
    ratios = {name: (b[0] - a[0]) / (b[1] - a[1]) for name, (a, b) in zip(TABLE_5, steps, strict=True)}
    claims.numbers("Ratios between successive rows of Table 5", ICERS, ratios)

    def in_table_5(*names: str) -> str:
        return "; ".join(f"{name} costs {TABLE_5[name][0]} and averts {TABLE_5[name][1]:,}" for name in names)

    claims.statement(
        "By Table 5, A is the best strategy and has the lowest cost",
        "Section 7",
        in_table_5("A", "C"),
        holds="A" in ranking.efficient,
        why=f"By that table only {' and '.join(ranking.efficient)} are efficient.",
    )
    claims.statement(
        "Prevention with treatment, which is B, is the best and least costly strategy",
        "Abstract, Sections 7 and 8",
        in_table_5("B", "C"),
        holds="B" in ranking.efficient,
        why="The ranking in Section 7 that leads to this sentence selects A, prevention with vaccination.",
    )
    rows = {name: comparison.cost_effectiveness[name] for name in "ABCD"}
    columns = {
        "Costs": ("cost", "our local optima, which need not be the policies that the paper's sweep reached"),
        "Infections averted": ("effect", "our local optima, counting every new infection up to the horizon"),
    }
    for column, (what, (key, assumes)) in enumerate(columns.items()):
        printed = {name: str(TABLE_5[name][column]) for name in rows}
        computed = {name: getattr(rows[name], key) for name in rows}
        claims.numbers(f"{what} (Table 5)", printed, computed, assumes=assumes)
    pair = min("ABC", key=lambda name: comparison[name].objective)
    record.say(
        f"Of the three pairs of controls, {' with '.join(study.labels[u] for u in study.strategies[pair])} "
        f"({pair}) has the lowest objective at our local optima."
    )
    shown = ["objective", "cost", "infections", "icer", "status", "verified"]
    caption = "Our local optima at the printed values. `icer` is the added cost per infection averted:"
    record.table("strategies", comparison.to_pandas()[shown], caption)
