"""Beza and Diriba: SEIHR. The paper prints no values, so every one here is assumed."""

import datetime

import numpy as np
import pandas as pd

import covjax
from covjax.report import style
from experiments import theorems
from experiments.record import CREDIT, Record

# The paper's formulas, in the names of the study file.
ABBREVIATIONS = {
    "k": "sigma + epsilon + mu",
    "h": "gamma + delta + mu",
    "d": "mu*(alpha + mu)*k",
    "kappa": "(tau*alpha + (1 - tau)*k) * ((alpha + mu)*(eta + mu)*k*h - eta*alpha*(h + gamma*sigma))",
}
R0 = "(beta*(1 - tau)*Pi*k + beta*tau*Pi*alpha) / d"
ENDEMIC = {
    "S": "d / (beta*(tau*alpha + (1 - tau)*k))",
    "E": "d*(eta + mu)*k*h*(R0 - 1) / (beta*kappa)",
    "I": "alpha*d*(eta + mu)*h*(R0 - 1) / (beta*kappa)",
    "H": "alpha*sigma*d*(eta + mu)*(R0 - 1) / (beta*kappa)",
    "R": "alpha*d*(eta + mu)*(epsilon*h + gamma*sigma)*(R0 - 1) / (beta*kappa)",
}
INDICES = {
    "beta": "1",
    "Pi": "1",
    "tau": "1 - beta*Pi*k / (d*R0)",
    "alpha": "-beta*Pi*mu*k*(tau - (1 - tau)*k) / d^2",
    "epsilon": "-beta*tau*Pi*alpha*mu*(alpha + mu) / d^2",
    "sigma": "-beta*tau*Pi*alpha*mu*(alpha + mu) / d^2",
    "mu": "-R0*(alpha + 2*mu)*k / d",
}
SIGNS = {"beta": 1, "Pi": 1, "tau": 1, "alpha": -1, "epsilon": -1, "sigma": -1, "mu": -1}
# The first equation of (2.1), with its brackets as printed, at the paper's disease-free state.
BRACKETED = "Pi - beta*((tau*0 + (1 - tau)*0)*(Pi/mu) + eta*0 - mu*(Pi/mu))"
VARYING = {"beta": {"min": 1e-10, "max": 2e-8, "knots_every": 14}, "I0": (0.1, 1e4)}


def run(record: Record) -> None:
    check_analysis(record)
    supply_the_fit(record)


def check_analysis(record: Record) -> None:
    study, claims = covjax.load("seihr"), record.claims
    analysis = covjax.analyze(study.model, parameter="beta")
    diagram = covjax.continue_equilibria(study.model, "beta", 4e-10, 1e-8)
    formulas = covjax.derive_formulas(study.model)
    record.figure("flows", formulas.plot(study=study))
    record.figure("indices", analysis.plot("indices", study=study))
    record.figure("stability", diagram.plot(compartment="I", against="r0"), note="All values are assumed")
    record.table("indices", analysis.to_pandas())

    def printed(texts: dict[str, str]) -> dict[str, float]:
        return theorems.printed_values(texts, analysis, ABBREVIATIONS)

    drift = printed({"S": BRACKETED})["S"]
    claims.statement(
        "The disease-free state is at rest under (2.1) as bracketed",
        "dS/dt = 0",
        f"dS/dt = {drift:,.0f}",
        holds=abs(drift) < 1e-6,
        why="All other rows use the form that its Jacobian and R0 belong to.",
    )
    claims.formulas("Formula (3.5)", printed({"R0": R0}), {"R0": analysis.r0})
    claims.signs("Signs of the indices, at the assumed values", SIGNS, analysis.sensitivity)

    # The signs are stated for all values. A derived formula takes arrays, so try many.
    random = np.random.default_rng(0)
    others = {name: value * 2 ** random.uniform(-1, 1, 10_000) for name, value in analysis.values.items()}
    others["tau"] = random.uniform(0.05, 0.95, 10_000)
    kept = {p: np.mean(sign * formulas.sensitivity[p].evaluate(others) > 0) for p, sign in SIGNS.items()}
    claims.statement(
        "Those signs, with each rate from half to twice its value and tau from 0.05 to 0.95",
        "Section 4",
        "; ".join(f"{name} in {share:.0%} of draws" for name, share in kept.items() if share < 1) or "kept",
        holds=min(kept.values()) == 1,
        why="The index of tau is positive only where `alpha > sigma + epsilon + mu`.",
    )
    why = "Those of epsilon and sigma are derivatives of R0, not normalised."
    claims.formulas("Formulas of the indices", printed(INDICES), analysis.sensitivity, why=why)
    why = "S has a stray mu, kappa omits an epsilon, and R has a stray `eta + mu`."
    claims.formulas("Endemic state (3.13)", printed(ENDEMIC), analysis.endemic[0].state, why=why)
    theorems.invariant_region(claims, "Theorem 3.1", analysis)
    theorems.local_stability(claims, "Theorem 3.2", diagram)
    theorems.global_stability(claims, "Theorem 3.3", covjax.analyze(study.model.replace(beta=1.2e-9)))
    theorems.endemic_branch(claims, "Theorem 3.4", diagram)
    roots, found = printed({"first": "-h", "second": "-(eta + mu)"}), analysis.endemic[0].eigenvalues
    nearest = {name: found[np.argmin(np.abs(found - root))].real for name, root in roots.items()}
    why = "The polynomial does not factor so, as H and R feed back into S. Shown: the nearest real parts."
    claims.formulas("Eigenvalues at the endemic state (3.14)", roots, nearest, why=why)


def supply_the_fit(record: Record) -> None:
    study = covjax.load("ethiopia-2020")  # this model, with a [fit] table
    fits = {
        "Constant beta": covjax.fit(study, record.data),
        "Varying beta": covjax.fit(study, record.data, estimate=VARYING),
    }
    constant, varying = fits.values()
    note = f"{CREDIT}. Clinical rates are assumed"
    record.figure("reproduction-number", varying.plot("reproduction", study=study), note=note)

    figure, panels = style.figure(2, sharey=True)
    for axes, (label, fit) in zip(panels, fits.items(), strict=True):
        weeks = fit.fitted["confirmed"]
        middle, per_week = (weeks.start + weeks.time) / 2, 7 / (weeks.time - weeks.start)
        axes.plot(middle, per_week * weeks.observed, "o", color=style.INK, markersize=3, label="Reported")
        axes.plot(middle, per_week * weeks.mean, label="Fitted", **style.line(0))
        band = per_week * weeks.lower, per_week * weeks.upper
        axes.fill_between(middle, *band, label="95% band", color=style.BLUE, **style.BAND)
        axes.set(title=f"{label}: AIC {fit.aic:.1f}", xlabel="Days from 13 March 2020", yscale="log")
    panels[0].set(ylabel="Confirmed cases (per week)", ylim=(1, None))
    style.legend(panels[0])
    record.figure("fit", figure, note=note)

    record.claims.statement(
        "The model agrees with Ethiopia's cases from 4 March to 20 August 2020",
        "no values or figure",
        f"a constant beta has a weekly error of {constant.fitted['confirmed'].relative_error:.0%}",
        holds=None,
        why=f"The first case came {(constant.origin - datetime.date(2020, 3, 4)).days} days after 4 March.",
    )
    why = "No delay model is defined."
    record.claims.statement("A model with delay predicts the trend", "Section 6", "", holds=None, why=why)

    # Do R0 and the choice between the two models depend on the assumed clinical rates?
    rows = {}
    for label, factor in {"as assumed": 1, "half as fast": 0.5, "twice as fast": 2}.items():
        other = study.replace({name: factor * study.model[name] for name in ("alpha", "sigma", "epsilon")})
        if factor != 1:
            constant, varying = (covjax.fit(other, record.data, estimate=one) for one in (None, VARYING))
        rows[label] = {
            "R0, constant beta": "{:.2f} ({:.2f} to {:.2f})".format(constant.r0, *constant.r0_interval),
            "AIC, constant": round(constant.aic, 1),
            "AIC, varying": round(varying.aic, 1),
            "converged": constant.converged and varying.converged,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("alpha, sigma, epsilon")
    record.table("fits", table, "Negative binomial fits to weekly cases, with 95% intervals:")
    gain = table["AIC, constant"] - table["AIC, varying"]
    record.say(f"A beta that varies every two weeks lowers AIC by {gain.min():.1f} to {gain.max():.1f}.")
