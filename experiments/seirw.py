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

    def printed(texts: dict[str, str]) -> dict[str, float]:
        return theorems.printed_values(texts, analysis, ABBREVIATIONS)

    endemic = analysis.endemic[0].state
    claims.formulas("Formula (2)", printed({"R0": R0}), {"R0": analysis.r0})
    why = "S is `Pi/(mu*R0)`, the others need `mu*(R0 - 1)` for `R0 - mu`, and W lacks a bracket."
    claims.formulas("Endemic state", printed(ENDEMIC), endemic, why=why)

    # Each transmission rate alone keeps R0 far above 1, so recruitment takes the model to the threshold.
    diagram = covjax.continue_equilibria(study.model, "Pi", 1e-7, 1200)
    theorems.local_stability(claims, "Theorem 1", diagram)
    theorems.global_stability(
        claims, "Theorem 2", covjax.analyze(study.model.replace(beta1=1e-9, beta2=1e-9))
    )
    theorems.endemic_branch(claims, "Theorem 3", diagram)
    check_lyapunov_function(record, formulas, endemic)
    trials = analysis.endemic_stability.convergence
    claims.statement(
        "The endemic state is globally stable",
        "Theorem 4",
        f"{trials.status} by trial runs",
        holds={"supported": True, "refuted": False}.get(trials.status),
        why=trials.statement,
    )

    # Figures 2 to 6.
    comparison = covjax.compare_strategies(study.problem, study.strategies)
    record.figure("strategies", comparison.plot("states", study=study, log=True), note=assumed)
    record.figure("controls", comparison.plot("controls", study=study), note=assumed)
    record.table("strategies", comparison.to_pandas())

    # Table 1 gives 0.07143 as 1/gamma. Which reading fills the axes of Figure 4?
    for reading, gamma in {"1/gamma (Table 1)": 1 / 0.07143, "gamma": 0.07143}.items():
        trajectory = covjax.simulate(study.model.replace(gamma=gamma), horizon=study.horizon)
        peaks = {name: np.max(trajectory[name]) for name in FIGURE_4_AXES}
        claims.statement(
            f"E and I fill the axes of Figure 4, with 0.07143 as {reading}",
            "18,000; 12,000",
            "; ".join(map(brief, peaks.values())),
            holds=all(top - 2000 < peaks[name] <= top for name, top in FIGURE_4_AXES.items()),
        )
    optimality.conditions(claims, study, formulas, ADJOINT, UPDATE, {"W": "tau*v3*lambda_W"})
    optimality.each_strategy_helps(claims, "Figures 2 to 5", comparison)
    ends = [start.objective for start in comparison["D"].starts[:3]]
    record.say(
        f"The result depends on the first guess, which the paper does not print: from the lower bounds, the "
        f"middle and the upper bounds, the sweep for D ends at {'; '.join(map(brief, ends))}."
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
        f"{'Every' if lower else 'Not every'} strategy still does better than none. At the assumed values "
        f"D ends at {comparison['D'].objective:,.1f} and A at {comparison['A'].objective:,.1f}: protection "
        "stops all transmission, which leaves nothing for disinfection to do."
    )


def check_lyapunov_function(record: Record, formulas: Any, endemic: dict[str, float]) -> None:
    """Theorem 4 rests on the sum of `x - x* - x* log(x/x*)` never rising."""
    random = np.random.default_rng(0)
    states = {name: level * 2 ** random.uniform(-1, 1, 10_000) for name, level in endemic.items()}
    slope = sum(
        (1 - endemic[name] / states[name]) * equation.evaluate(states)
        for name, equation in formulas.equations.items()
    )
    record.claims.statement(
        "The Lyapunov function of Theorem 4 never rises",
        "dL/dt ≤ 0",
        f"it rises at {np.sum(slope > 0)} of 10,000 random states near the endemic one",
        holds=np.all(slope <= 0),
        why="The theorem itself may still be true.",
    )
