"""Fit Ethiopia's waves, then find the cheapest protection that would have kept hospital load under a cap.

The cap and the costs are illustrative. The plan has hindsight: it knows each wave's contact rate.
"""

import numpy as np
import pandas as pd

import covjax
from covjax.report import style
from experiments.record import CREDIT, Record

CAP = 10_000  # people in H: in hospital, or isolated at home
MARGINS = (0, 0.15, 0.3, 0.45)
DRAWS, ASSURANCE = 200, 0.95


def run(record: Record) -> None:
    study = covjax.load("ethiopia-waves")
    fit = covjax.fit(study, record.data)
    record.figure("fit", fit.plot(study=study), note=CREDIT)

    # There is no burden: only the cost counts, and the cap does the rest. Protection starts from the 0.7 a
    # day that the fit assumes, and a cost of 1 is one day of full effort.
    problem = covjax.Problem(
        fit.model,
        controls={"theta": covjax.Control(min=0.7, max=1)},
        cost="((theta - 0.7) / 0.3)^2",
        limits=[f"H <= {CAP}"],
        horizon=fit.end_time,
    )

    # A plan for the estimates just touches the cap, so any error breaks it. For a margin, plan for an
    # outbreak that starts larger.
    plans = {}
    for margin in MARGINS:
        larger = fit.model.replace({name: (1 + margin) * float(fit.model[name]) for name in "EIH"})
        plans[f"Margin {margin:.0%}"] = covjax.optimal_control(problem.replace(model=larger))

    # Judge each plan on plausible epidemics, drawn from the fit. The empty policy changes nothing.
    draws = fit.draws(DRAWS, seed=1)
    policies = {"No added effort": {}, **plans}
    runs = {name: covjax.evaluate_policy(problem, policy, draws=draws) for name, policy in policies.items()}

    within = {name: np.mean(outcome["H"].max(axis=1) <= CAP) for name, outcome in runs.items()}

    rows = {}
    for name, outcome in runs.items():
        peaks = np.round(np.percentile(outcome["H"].max(axis=1), [50, 2.5, 97.5]), -2)
        rows[name] = {
            "cost (days of full effort)": f"{np.mean(outcome.cost):.3g}",
            "peak of H (95% interval)": "{:,.0f} ({:,.0f} to {:,.0f})".format(*peaks),
            "draws under the cap": f"{within[name]:.1%}",
            "verified": plans[name].verified if name in plans else "",
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("plan")
    record.table("plans", table, f"A cap of {CAP:,}, with each plan judged on {DRAWS} draws from the fit:")

    chosen = next((name for name in plans if within[name] >= ASSURANCE), list(plans)[-1])
    reached = "is the cheapest of these that keeps" if within[chosen] >= ASSURANCE else "still fails to keep"
    record.say(f"The plan with {chosen.lower()} {reached} {ASSURANCE:.0%} of the draws under the cap.")
    record.table("chosen-plan", plans[chosen].to_pandas())

    figure, (load, effort) = style.figure(2, columns=1, height=2.4, sharex=True)
    looks = {"No added effort": {"color": style.GREY}, "Margin 0%": style.line(1), chosen: style.line(0)}
    for name, look in looks.items():
        outcome = runs[name]
        lower, median, upper = np.percentile(outcome["H"], [2.5, 50, 97.5], axis=0)
        load.plot(outcome.time, median, label=name, **look)
        load.fill_between(outcome.time, lower, upper, color=look["color"], **style.BAND)
        effort.plot(outcome.time, outcome["theta"], **look)
    load.axhline(CAP, label="Cap", **style.GUIDE)
    load.set(ylabel="Hospital load, H (people)", ylim=(0, None))
    effort.set(xlabel="Days from 31 December 2020", ylabel="Protection, theta (per day)")
    style.legend(load)
    record.figure("plans", figure, note=f"Medians and 95% bands. Cap and costs are illustrative. {CREDIT}")
