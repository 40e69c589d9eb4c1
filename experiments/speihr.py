"""Asmamaw and Kebedow: SPEIHR, with protected and hospitalised people. Its controls: speihr_control.py."""

from typing import Any

import numpy as np

import covjax
from covjax.report import style
from experiments import speihr_control, theorems
from experiments import speihr_formulas as paper
from experiments.claims import brief
from experiments.record import CREDIT, Record

NATIONAL = {"S": 114744061, "P": 108076, "E": 15000, "I": 10245, "H": 5062, "R": 81144}  # on 2020-12-31
HIGH_BETA = 2.8e-6  # of Figure 6
DAYS = np.arange(456.0)  # to the end of 2022-03-30


def run(record: Record) -> None:
    study = covjax.load("speihr")
    analysis = covjax.analyze(study.model, problem=study.problem, parameter="beta")
    formulas = covjax.derive_formulas(study.model, problem=study.problem)
    record.figure("flows", formulas.plot(study=study))
    above = covjax.analyze(study.model.replace(beta=HIGH_BETA))
    check_analysis(record, study, analysis, above)
    national = study.model.replace(NATIONAL)
    national_prediction(record, national, analysis)
    either_side_of_the_threshold(record, study, [analysis, above])
    effect_of_a_rate(record, study, national, "theta", [0.3, 0.5, 0.7, 0.9], sign=-1)
    effect_of_a_rate(record, study, national, "beta", [1e-7, 3e-7, 5.8e-7, 9e-7], sign=1)
    speihr_control.run(record, study, analysis, formulas)


def check_analysis(record: Record, study: covjax.Study, below: Any, above: Any) -> None:
    """Figures 2 and 3. The printed values are below the threshold, and those of Figure 6 above it."""
    claims, indices = record.claims, below.sensitivity
    diagram = covjax.continue_equilibria(study.model, "beta", 1e-7, 3e-6)
    record.figure("bifurcation", diagram.plot(compartment="I", against="r0"))
    record.figure("indices", below.plot("indices", study=study))
    record.table("indices", below.to_pandas())

    threshold = theorems.printed_values(paper.THRESHOLD, below, paper.ABBREVIATIONS)
    computed = {"R0": below.r0, "critical beta": below.bifurcation.critical_value}
    claims.formulas("Formulas in (4) and Theorem 3.6", threshold, computed)
    claims.numbers(
        "R0",
        {"Figure 5": "0.22950", "Figure 6 (text)": "1.10791", "Figure 6 (caption)": "1.11073"},
        {"Figure 5": below.r0, "Figure 6 (text)": above.r0, "Figure 6 (caption)": above.r0},
        why=f"Each is on the same side of 1. The first two are lower by factors of {below.r0 / 0.2295:.4f} "
        f"and {above.r0 / 1.10791:.4f}, as if one input differed from Table 3.",
    )
    claims.signs("Signs of the indices (Figure 3)", paper.SIGNS, indices)
    strongest = sorted(indices, key=lambda name: -abs(indices[name]))[:7]
    claims.statement(
        "The parameters to which R0 is most sensitive (Figure 3)",
        ", ".join(sorted(paper.STRONGEST)),
        ", ".join(sorted(strongest)),
        holds=set(strongest) == paper.STRONGEST,
    )
    printed = theorems.printed_values(paper.INDICES, below, paper.ABBREVIATIONS)
    why = (
        "The sigma3 term omits a factor `alpha + epsilon + rho` on A, and C has `4*mu` in place of `4*mu^3`."
    )
    claims.formulas("Formulas of the indices (Section 3.9)", printed, indices, why=why)
    printed = theorems.printed_values(paper.ENDEMIC, above, paper.ABBREVIATIONS)
    claims.formulas("Endemic state (Section 3.6), at the beta of Figure 6", printed, above.endemic[0].state)
    theorems.invariant_region(claims, "Theorems 3.1 and 3.2", below)
    theorems.local_stability(claims, "Theorem 3.3", diagram)
    stability = below.disease_free_stability
    claims.statement(
        "For R0 < 1 the disease-free state is globally stable, if S is at most its disease-free value",
        "Theorem 3.4",
        f"both of its proof's conditions: {theorems.evidence(stability.returns, stability.restricted)}",
        holds=True if theorems.all_hold(stability.returns, stability.restricted) else None,
        general=True,
    )
    why = "Theorem 3.4 and our test both need S at most its disease-free value, and S can rise above that."
    theorems.global_stability(claims, "Section 7, which leaves out the condition on S", below, why)
    theorems.endemic_branch(claims, "Theorems 3.5 and 3.6", diagram)
    theorems.forward_bifurcation(claims, "Section 3.8", below)


def national_prediction(record: Record, national: covjax.Model, analysis: Any) -> None:
    """Figure 4, as printed and fitted. We assume that confirmed cases are the onsets."""
    onsets = covjax.simulate(national, times=DAYS)["onset"]
    fit = covjax.fit(covjax.load("ethiopia-waves"), record.data)
    weeks = fit.fitted["confirmed"]
    reported = np.cumsum(weeks.observed)

    figure, (total, weekly) = style.figure(2, height=3.1)
    dots = {"color": style.INK, "marker": "o", "markersize": 2.2, "linestyle": "none", "zorder": 3}
    total.plot(weeks.time, reported, label="Reported", **dots)
    total.plot(weeks.time, np.cumsum(weeks.mean), label="Fitted, with a varying beta", **style.line(0))
    total.plot(DAYS[1:], onsets[1:], label="Printed values", **style.line(1))
    weekly.plot(weeks.time, weeks.observed, **dots)
    weekly.plot(weeks.time, weeks.mean, **style.line(0))
    weekly.plot(DAYS[7::7], np.diff(onsets[::7]), **style.line(1))
    for axes, label in ((total, "Confirmed cases so far"), (weekly, "Confirmed cases (per week)")):
        axes.set(xlabel="Days from 31 December 2020", ylabel=label, yscale="log")
    style.legend(total)
    record.figure("national", figure, note=f"{CREDIT}. Assumed: confirmed cases are the onsets")

    record.claims.depends(
        "The model predicts the total of confirmed cases, with some differences",
        "Figure 4",
        f"{brief(onsets[-1])} onsets by 30 March 2022, against {brief(reported[-1])} new reported cases",
        why="The paper does not say which quantity of the model it plots; we take the flow from E to I. Its "
        "counts are from Wikipedia, and ours from JHU.",
    )
    series = covjax.read_data(record.data or "jhu:Ethiopia", replaces="jhu:Ethiopia").to_pandas()
    day = series.loc["2020-12-31"]
    active = day["confirmed"] - day["deaths"] - day["recovered"]
    record.say(
        f"The national run of Section 4 starts with S at {NATIONAL['S'] / analysis.disease_free['S']:.0f} "
        "times its disease-free value, so a large outbreak comes first even though R0 is below 1."
    )
    record.say(
        f"For 31 December 2020 the paper has {NATIONAL['I']:,} active cases and {NATIONAL['R']:,} recovered. "
        f"JHU, which is not the paper's source, has {brief(active)} and {brief(day['recovered'])}."
    )
    record.say(
        "Our study `ethiopia-waves` fits the same equations to JHU's series. It lets beta vary over time, "
        "starts with S and P in balance, keeps the population steady and assumes 5 days in E. The fit "
        f"{'converged' if fit.converged else 'did not converge'}, and is off by {weeks.relative_error:.0%} "
        "a week."
    )


def either_side_of_the_threshold(record: Record, study: covjax.Study, analyses: list[Any]) -> None:
    """Figures 5 and 6. A lifespan is the slowest time scale, so they run for centuries."""
    days = np.geomspace(0.1, 2e5, DAYS.size)
    figure, panels = style.figure(2, sharey=True, height=3.1)
    for axes, analysis, where in zip(panels, analyses, ["Figure 5", "Figure 6"], strict=True):
        model = study.model.replace(NATIONAL, beta=analysis.values["beta"])
        states, target = covjax.simulate(model, times=days).states, analysis.equilibria[-1]
        for index, (name, values) in enumerate(states.items()):
            axes.plot(days, values, label=f"{name}: {study.labels[name]}", **style.line(index))
        title = f"beta = {brief(model['beta'])}, R₀ = {analysis.r0:.3f}"
        axes.set(title=title, xlabel="Time (days)", xscale="log", yscale="log", ylim=(1, 3e8))
        ends = [states[name][-1] for name in target.state]
        record.claims.statement(
            f"With beta {brief(model['beta'])}, the national run tends to the {target.kind} state",
            where,
            f"I peaks at {brief(np.max(states['I']))} and ends at {abs(states['I'][-1]):,.0f}",
            holds=np.allclose(ends, list(target.state.values()), rtol=0.01, atol=1),
        )
    panels[0].set_ylabel("People")
    style.legend(panels[0], ncols=3)
    record.figure("threshold", figure)


def effect_of_a_rate(
    record: Record, study: covjax.Study, national: covjax.Model, rate: str, values: list[float], sign: int
) -> None:
    """Figures 7 and 8, whose values of theta and beta we assume."""
    models = [national.replace({rate: value}) for value in values]
    runs = [covjax.simulate(model, times=DAYS) for model in models]
    r0 = np.array([covjax.r0(model) for model in models])
    figure, panels = style.figure(3, sharey=True)
    for axes, name in zip(panels, "EIH", strict=True):
        for index, trajectory in enumerate(runs):
            label = f"{rate} = {brief(values[index])}, R₀ = {r0[index]:.2f}"
            axes.plot(DAYS, trajectory[name], label=label, **style.line(index, dashed=True))
        axes.set(title=f"{name}: {study.labels[name]}", xlabel="Time (days)")
    style.scale(panels[0], *(trajectory["E"] for trajectory in runs))
    panels[0].set_ylabel("People")
    style.legend(panels[0], ncols=2)
    record.figure(
        f"effect-of-{rate}", figure, note=f"The national start values. Assumed: the values of {rate}"
    )

    person_days = np.array([[np.trapezoid(one[name], DAYS) for name in "EIH"] for one in runs])
    change = person_days[-1, 1] / person_days[0, 1]
    record.claims.statement(
        f"R0, E, I and H {'rise' if sign > 0 else 'fall'} as {rate} rises",
        "Figure 8" if sign > 0 else "Figure 7",
        f"R0 goes from {r0[0]:.2f} to {r0[-1]:.2f}, and person-days in I change by a factor of "
        f"{brief(change, 2)}",
        holds=np.all(sign * np.diff(np.column_stack([r0, person_days]), axis=0) > 0),
        assumes=f"our values of {rate}, {brief(values[0])} to {brief(values[-1])}",
    )
