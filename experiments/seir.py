"""Alemneh and Telahun (2020): SEIR with prevention, medication and media."""

import numpy as np

import covjax
from experiments import optimality, theorems
from experiments.record import Record

# The paper's formulas, in the names of the study file.
R0 = "beta*Pi*(sigma1*tau*delta + sigma2*k) / (mu*k*(delta + mu))"
CRITICAL_BETA = "mu*k*(delta + mu) / (Pi*(sigma1*tau*delta + sigma2*k))"
ABBREVIATIONS = {
    "k": "epsilon + rho + mu",
    "routes": "sigma1*delta*tau + sigma2*k",
    "kappa": "delta^2*eta*tau^2*epsilon - k*(delta^2*tau*(eta*tau + mu) + delta*tau*(eta*tau + mu^2))"
    " - k^2*mu*(delta + eta + mu) - delta*eta*mu*tau*(2*mu + 3*rho) - delta*eta*tau*rho^2",
}
ENDEMIC = {
    "S": "(delta + mu)*k / (beta*(tau*delta + k))",
    "E": "mu*(delta + mu)*k^2*(eta + mu)*(1 - R0) / (beta*kappa)",
    "I": "tau*delta*mu*(delta + mu)*k*(eta + mu)*(1 - R0) / (beta*kappa)",
    "R": "delta*(tau*k + eta + mu)*(1 - R0) / (beta*kappa)",
}
INDICES = {
    "beta": "1",
    "sigma1": "sigma1*delta*tau*rho / routes",
    "sigma2": "sigma2*k / routes",
    "tau": "sigma1*tau*delta / routes",
    "delta": "delta*(sigma1*delta*tau*mu - sigma2*k) / (k*routes)",
    "rho": "-sigma1*delta*tau*rho / (k*routes)",
    "epsilon": "-sigma1*tau*delta*epsilon / (k*routes)",
    "mu": "-beta*Pi*((delta*tau + rho)*(rho + mu)*(delta + mu) + (delta*tau + rho)*(delta - rho))"
    " / (mu^2*(rho + mu)^2*(delta + mu)^2)",
}
SIGNS = {"beta": 1, "sigma1": 1, "sigma2": 1, "tau": 1, "epsilon": -1, "delta": -1, "rho": -1, "mu": -1}
ADJOINT = {
    "S": "(lambda_S - lambda_E)*(1 - u3)*(1 - u1)*beta*(sigma2*E + sigma1*I) + mu*lambda_S",
    "E": "-1 + (lambda_S - lambda_E)*(1 - u3)*(1 - u1)*beta*sigma2*S + lambda_E*(delta + u2 + u3 + mu)"
    " - lambda_I*(1 - u2)*tau*delta - lambda_R*(1 - u2)*(1 - tau)*delta",
    "I": "-5 + (lambda_S - lambda_E)*(1 - u3)*(1 - u1)*beta*sigma1*S"
    " + lambda_I*(epsilon + u2 + u3 + rho + mu) - lambda_R*(1 - u2)*epsilon",
    "R": "-lambda_S*eta + lambda_R*(mu + eta)",
}
UPDATE = {
    "u1": "beta*(1 - u3)*S*(sigma2*E + sigma1*I)*(lambda_E - lambda_S) / 40",
    "u2": "(lambda_E*E + lambda_R*((1 - tau)*delta*E + epsilon*I) + lambda_I*(delta*tau*E + I)) / 150",
    "u3": "beta*(1 - u1)*S*(sigma2*E + sigma1*I)*(lambda_E - lambda_S) / 75",
}
ASSUMED = "our start values and horizon"


def run(record: Record) -> None:
    study, claims = covjax.load("seir"), record.claims
    assumed = optimality.assumptions(study)

    # One call each for the analysis, the branches of equilibria and the formulas.
    analysis = covjax.analyze(study.model, problem=study.problem, parameter="beta")
    diagram = covjax.continue_equilibria(study.model, "beta", 0.001, 0.03)
    formulas = covjax.derive_formulas(study.model, problem=study.problem)
    record.figure("flows", formulas.plot(study=study))
    record.figure("indices", analysis.plot("indices", study=study))
    record.figure("bifurcation", diagram.plot(compartment="I", against="r0"))
    record.table("indices", analysis.to_pandas())

    def printed(texts: dict[str, str]) -> dict[str, float]:
        return theorems.printed_values(texts, analysis, ABBREVIATIONS)

    claims.formulas(
        "Formulas in (7) and Theorem 3.5",
        printed({"R0": R0, "critical beta": CRITICAL_BETA}),
        {"R0": analysis.r0, "critical beta": analysis.bifurcation.critical_value},
    )
    claims.signs("Signs of the indices (Table 2)", SIGNS, analysis.sensitivity)
    why = (
        "The formula for sigma1 has an extra factor rho. That for delta has an extra delta, and divides by "
        "`epsilon + rho + mu` in place of `delta + mu`. That for mu lacks sigma1, sigma2 and epsilon."
    )
    claims.formulas("Formulas of the indices (Section 3.8)", printed(INDICES), analysis.sensitivity, why=why)
    why = "The formulas for S and for the shared denominator kappa omit sigma1 and sigma2."
    claims.formulas("Endemic state (12)", printed(ENDEMIC), analysis.endemic[0].state, why=why)
    theorems.invariant_region(claims, "Sections 3.1 and 3.2", analysis)
    theorems.local_stability(claims, "Theorem 3.2", diagram)
    theorems.global_stability(claims, "Theorem 3.3", covjax.analyze(study.model.replace(beta=0.004)))
    theorems.endemic_branch(claims, "Lemma 3.4, Theorem 3.5", diagram)
    theorems.forward_bifurcation(claims, "Section 3.7", analysis)

    # Figures 2 to 5: the optimum of each strategy, checked by a second method.
    comparison = covjax.compare_strategies(study.problem, study.strategies)
    record.figure("strategies", comparison.plot("states", study=study, log=True), note=assumed)
    record.figure("controls", comparison.plot("controls", study=study), note=assumed)
    record.table("strategies", comparison.to_pandas())

    optimality.note_removals(record, analysis)
    optimality.existence(claims, "Section 4.1", study, formulas, analysis)
    optimality.uniqueness(claims, "Section 4.2", comparison)
    optimality.conditions(claims, study, formulas, ADJOINT, UPDATE, {"u3": "(lambda_E*E + lambda_I*I) / 75"})
    optimality.each_strategy_helps(claims, "Figures 2 to 5", comparison, ASSUMED)
    objectives = {name: optimum.objective for name, optimum in optimality.acting(comparison).items()}
    claims.statement(
        "Strategy D is best",
        "Section 5.4",
        "objectives: " + ", ".join(f"{name} {value:.1f}" for name, value in objectives.items()),
        holds=comparison.best == "D" if comparison.verified else None,
        assumes=ASSUMED,
    )
    a, b = comparison["A"], comparison["B"]
    claims.depends(
        "E falls to zero under A and B, and under B rises again",
        "zero after 15 months under A; zero after 8 and rising after 10 under B (Sections 5.1 and 5.2)",
        f"{np.interp(15, a.time, a['E']):.2g} people at month 15 under A; {np.interp(8, b.time, b['E']):.2g} "
        f"at month 8 and rising after {b.time[np.argmin(b['E'])]:.0f} under B",
        why=f"The times rest on {ASSUMED}.",
    )

    optimality.cost_of_misprint(record, study, comparison, "D", adjoint=ADJOINT, update=UPDATE)

    # The paper prints no start values or horizon. Does its conclusion depend on ours?
    variants = {
        "as assumed": study,
        "E, I = 10, 4": study.replace({"S": 826, "E": 10, "I": 4}),
        "near the endemic state": study.replace(analysis.endemic[0].state),
        "10 months": study.replace(horizon=10),
        "40 months": study.replace(horizon=40),
    }
    table = optimality.under_other_values(variants)
    record.table("other-values", table, "The objective under other start values and horizons:")
    gap = (table["C"] / table["D"] - 1).max()
    record.say(
        "D may use every control, so its minimum cannot lie above that of another strategy. In each of these "
        f"cases C, which leaves out prevention, comes within {gap:.1%} of D."
    )
