"""Nana-Kyere, Okyere and Ankamah (2020): SEIRW, with virus in the environment."""

from typing import Any

import numpy as np

import covjax
from experiments import optimality, theorems
from experiments.claims import brief
from experiments.record import Record

# The paper's formulas, in the names of the study file.
ABBREVIATIONS = {"k": "delta + lambda + mu", "routes": "beta1*eta*gamma + beta2*b*k + beta2*alpha*gamma"}
R0 = (
    "Pi*gamma*beta1 / (mu*(gamma + mu)*k) + Pi*alpha*gamma*beta2 / (mu*eta*(gamma + mu)*k)"
    " + Pi*beta2*b / (mu*eta*(gamma + mu))"
)
ENDEMIC = {
    "S": "Pi / R0",
    "E": "eta*(R0 - mu)*k / routes",
    "I": "gamma*eta*(R0 - mu) / routes",
    "R": "lambda*gamma*eta*(R0 - mu) / (mu*routes)",
    "W": "((R0 - mu)*b*k + alpha*gamma) / routes",
}
ADJOINT = {
    "S": "(lambda_S - lambda_E)*(1 - v1)*(beta1*I + beta2*W) + mu*lambda_S",
    "E": "-10 + (lambda_E - lambda_I)*gamma + mu*lambda_E - b*lambda_W",
    "I": "-10 + (lambda_S - lambda_E)*(1 - v1)*beta1*S + (lambda_I - lambda_R)*(lambda + r*v2)"
    " + (delta + mu)*lambda_I - alpha*lambda_W",
    "R": "mu*lambda_R",
    "W": "(lambda_S - lambda_E)*(1 - v1)*beta2*S + eta*lambda_W",
}
UPDATE = {
    "v1": "(lambda_E - lambda_S)*(beta1*S*I + beta2*S*W) / 10",
    "v2": "(lambda_I - lambda_R)*r*I / 5",
    "v3": "lambda_W*tau*W / 8",
}
FIGURE_4_AXES = {"E": 18000, "I": 12000}  # the top tick of each; they are 2,000 apart


def run(record: Record) -> None:
    study, claims = covjax.load("seirw"), record.claims
    assumed = optimality.assumptions(study)

    analysis = covjax.analyze(study.model, problem=study.problem)
    formulas = covjax.derive_formulas(study.model, problem=study.problem)
    record.figure("flows", formulas.plot(study=study))
    record.figure("indices", analysis.plot("indices", study=study))

    # Table 1 gives 0.07143 as 1/gamma, and the study file as gamma. Judge formulas at the table's own value.
    as_printed = covjax.analyze(study.model.replace(gamma=1 / 0.07143), time_limit=0)

    def printed(texts: dict[str, str]) -> dict[str, float]:
        return theorems.printed_values(texts, as_printed, ABBREVIATIONS)

    claims.formulas("Formula (2), at Table 1 as printed", printed({"R0": R0}), {"R0": as_printed.r0})
    why = (
        "S should be `Pi/(mu*R0)`. The others need `mu*(R0 - 1)` in place of `R0 - mu`, and W also lacks a "
        "pair of brackets."
    )
    endemic = as_printed.endemic[0].state
    claims.formulas("Endemic state (Section 2.2), at Table 1 as printed", printed(ENDEMIC), endemic, why=why)

    # Each transmission rate alone keeps R0 far above 1, so recruitment takes the model to the threshold.
    diagram = covjax.continue_equilibria(study.model, "Pi", 1e-7, 1200)
    theorems.local_stability(claims, "Theorem 1", diagram)
    theorems.global_stability(
        claims, "Theorem 2", covjax.analyze(study.model.replace(beta1=1e-9, beta2=1e-9))
    )
    theorems.endemic_branch(claims, "Section 2.2, Theorem 3", diagram)
    check_lyapunov_function(record, formulas, as_printed, analysis)
    trials = analysis.endemic_stability.convergence
    claims.statement(
        "The endemic state is globally stable",
        "Theorem 4",
        f"trial runs from several starts: {trials.status}",
        holds={"supported": True, "refuted": False}.get(trials.status),
        why=trials.statement,
        general=True,
    )

    # Figures 2 to 6.
    comparison = covjax.compare_strategies(study.problem, study.strategies)
    record.figure("strategies", comparison.plot("states", study=study, log=True), note=assumed)
    record.figure("controls", comparison.plot("controls", study=study), note=assumed)
    record.table("strategies", comparison.to_pandas())

    note_reading_of_gamma(record, study, analysis)
    optimality.conditions(claims, study, formulas, ADJOINT, UPDATE, {"W": "tau*v3*lambda_W"})
    optimality.each_strategy_helps(claims, "Figures 2 to 5", comparison, "our r, tau, betas and gamma")
    ends = [brief(start.objective) for start in comparison["D"].starts[:3]]
    record.say(
        "The result of a sweep depends on its first guess, which the paper does not print. For D the "
        f"objective ends at {ends[0]} from the controls' lower bounds, {ends[1]} from the middle and "
        f"{ends[2]} from the upper bounds. The tables here use the lowest that was found."
    )
    optimality.cost_of_misprint(record, study, comparison, "C", adjoint=ADJOINT, update=UPDATE)

    variants = {
        "r = tau = 0.1": study.replace({"r": 0.1, "tau": 0.1}),
        "r = tau = 1, beta1 = beta2 = 3": study.replace({"r": 1, "tau": 1, "beta1": 3, "beta2": 3}),
    }
    table = optimality.under_other_values(variants)
    record.table("other-values", table, "The objective under other values of r, tau and the two betas:")
    lower = table[list(study.strategies)].lt(table["none"], axis=0).all(axis=None)
    record.say(
        f"{'Every' if lower else 'Not every'} strategy does better than no control in these cases. At the "
        f"assumed values, the objective is {comparison['D'].objective:,.1f} under D and "
        f"{comparison['A'].objective:,.1f} under A: full protection stops transmission, which leaves nothing "
        "for disinfection to do."
    )


def note_reading_of_gamma(record: Record, study: covjax.Study, analysis: Any) -> None:
    """Table 1 gives 0.07143 as 1/gamma. Which reading suits the axes of Figure 4?"""
    peaks = []
    for gamma in (1 / 0.07143, 0.07143):
        trajectory = covjax.simulate(study.model.replace(gamma=gamma), horizon=study.horizon)
        peaks.append(" and ".join(brief(np.max(trajectory[name])) for name in FIGURE_4_AXES))
    record.say(
        f"Table 1 gives 0.07143 as 1/gamma. Read that way, E and I peak at {peaks[0]} with no control. With "
        f"0.07143 as gamma they peak at {peaks[1]}, and the axes of Figure 4 end at "
        f"{' and '.join(map(brief, FIGURE_4_AXES.values()))}. We therefore simulate with gamma = 0.07143, "
        f"which gives R0 = {brief(analysis.r0)}."
    )


def check_lyapunov_function(record: Record, formulas: Any, as_printed: Any, as_read: Any) -> None:
    """The proof of Theorem 4 has the sum of `x - x* - x* log(x/x*)` never rising. Try both gammas."""
    rises = []
    for analysis in (as_printed, as_read):
        random, endemic = np.random.default_rng(0), analysis.endemic[0].state
        states = {name: level * 2 ** random.uniform(-1, 1, 10_000) for name, level in endemic.items()}
        slope = sum(
            (1 - endemic[name] / states[name]) * equation.evaluate(states, gamma=analysis.values["gamma"])
            for name, equation in formulas.equations.items()
        )
        rises.append(np.sum(slope > 0))
    record.claims.statement(
        "The function L in the proof of Theorem 4 never rises",
        "dL/dt ≤ 0",
        f"of 10,000 random states within a factor of 2 of the endemic one, it rises at {rises[0]} with Table "
        f"1 as printed, and at {rises[1]} with gamma = 0.07143",
        holds=not any(rises),
        why="This concerns a step of the proof, not the theorem.",
        assumes="our reading of gamma" if rises[1] and not rises[0] else "",
        general=True,
    )
