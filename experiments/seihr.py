"""Beza and Diriba: SEIHR. The paper prints no values, so every one here is assumed."""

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
ASSUMED = "our values and our reading of (2.1)"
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
    record.say(
        "In our copy of (2.1), the bracket after beta encloses the rest of the equations for S and E. "
        f"Read that way, the paper's disease-free state is not at rest: dS/dt = {drift:,.0f} at our values. "
        "We use the form that the paper's own Jacobian and R0 follow from, in which beta multiplies only "
        "new infections."
    )
    claims.formulas("Formula (3.5)", printed({"R0": R0}), {"R0": analysis.r0}, assumes=ASSUMED)
    claims.signs("Signs of the indices (Section 4)", SIGNS, analysis.sensitivity, assumes="our values")

    # The paper puts no condition on the signs. A derived formula takes arrays, so try many.
    random = np.random.default_rng(0)
    others = {name: value * 2 ** random.uniform(-1, 1, 10_000) for name, value in analysis.values.items()}
    others["tau"] = random.uniform(0.05, 0.95, 10_000)
    kept = {p: np.mean(sign * formulas.sensitivity[p].evaluate(others) > 0) for p, sign in SIGNS.items()}
    changed = [f"that of {name} in {1 - share:.0%}" for name, share in kept.items() if share < 1]
    record.say(
        "We drew 10,000 sets of values, with each rate from half to twice ours and tau from 0.05 to 0.95. "
        + (f"The only sign that changed was {' and '.join(changed)} of them. " if changed else "")
        + "The index of tau is positive only where `alpha > sigma + epsilon + mu`."
    )
    why = "The formulas for epsilon and sigma are derivatives of R0, not yet normalised."
    claims.formulas(
        "Formulas of the indices (Section 4)",
        printed(INDICES),
        analysis.sensitivity,
        why=why,
        assumes=ASSUMED,
    )
    why = (
        "S has an extra factor mu, R an extra `eta + mu`, and the shared denominator kappa omits an epsilon."
    )
    endemic = analysis.endemic[0].state
    claims.formulas("Endemic state (3.13)", printed(ENDEMIC), endemic, why=why, assumes=ASSUMED)
    theorems.invariant_region(claims, "Theorem 3.1", analysis)
    theorems.local_stability(claims, "Theorem 3.2", diagram)
    theorems.global_stability(claims, "Theorem 3.3", covjax.analyze(study.model.replace(beta=1.2e-9)))
    theorems.endemic_branch(claims, "Theorem 3.4", diagram, unique=False)
    roots, found = printed({"first": "-h", "second": "-(eta + mu)"}), analysis.endemic[0].eigenvalues
    nearest = {name: found[np.argmin(np.abs(found - root))].real for name, root in roots.items()}
    why = (
        "H and R feed back into S, so the characteristic polynomial lacks these two factors. The computed "
        "values are the real parts of the nearest eigenvalues."
    )
    claims.formulas("Eigenvalues at the endemic state (3.14)", roots, nearest, why=why, assumes=ASSUMED)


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
        "Abstract, Section 6",
        f"our fit with a constant beta is off by {constant.fitted['confirmed'].relative_error:.0%} a week",
        holds=None,
        why="The paper prints neither its fitted values nor a figure of the fit.",
    )
    why = "The paper does not give that model's equations."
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
    record.table("fits", table, "Our negative binomial fits to weekly cases, with 95% intervals:")
    gain = table["AIC, constant"] - table["AIC, varying"]
    record.say(f"Letting beta change every two weeks lowers AIC by {gain.min():.1f} to {gain.max():.1f}.")
