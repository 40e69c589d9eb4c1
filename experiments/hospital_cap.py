"""Fit Ethiopia's waves, then find the cheapest protection that would have kept hospital load under a cap.

The cap and the costs are illustrative. The plan has hindsight: it knows each wave's contact rate.
"""

import numpy as np
import pandas as pd

import covjax
from covjax.report import style
from experiments.record import CREDIT, Record

CAP = 10_000  # people in H: in hospital, or isolated at home
PLANNED_DRAWS, FRESH_DRAWS = 8, 200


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
    plans = {
        "For the estimates": covjax.optimal_control(problem),
        f"For {PLANNED_DRAWS} draws": covjax.optimal_control(problem, draws=fit.draws(PLANNED_DRAWS, seed=1)),
    }

    # Judge each plan on draws from the fit that neither has seen. The empty policy changes nothing.
    fresh = fit.draws(FRESH_DRAWS, seed=2)
    policies = {"No added effort": {}, **plans}
    runs = {name: covjax.evaluate_policy(problem, policy, draws=fresh) for name, policy in policies.items()}

    figure, (load, effort) = style.figure(2, columns=1, height=2.4, sharex=True)
    looks = [{"color": style.GREY}, style.line(0), style.line(1)]
    rows = {}
    for (name, outcome), look in zip(runs.items(), looks, strict=True):
        lower, median, upper = np.percentile(outcome["H"], [2.5, 50, 97.5], axis=0)
        load.plot(outcome.time, median, label=name, **look)
        load.fill_between(outcome.time, lower, upper, color=look["color"], **style.BAND)
        effort.plot(outcome.time, outcome["theta"], **look)
        peaks = np.round(np.percentile(outcome["H"].max(axis=1), [50, 2.5, 97.5]), -2)
        rows[name] = {
            "cost (days of full effort)": f"{np.mean(outcome.cost):.3g}",
            "peak of H (95% interval)": "{:,.0f} ({:,.0f} to {:,.0f})".format(*peaks),
            "draws under the cap": f"{np.mean(outcome.violation <= 1e-3):.0%}",
            "verified": plans[name].verified if name in plans else "",
        }
    load.axhline(CAP, label="Cap", **style.GUIDE)
    load.set(ylabel="In hospital or isolation (people)", ylim=(0, None))
    effort.set(xlabel="Days from 31 December 2020", ylabel="Protection, theta (per day)")
    style.legend(load)
    record.figure("plans", figure, note=f"Medians and 95% bands. Cap and costs are illustrative. {CREDIT}")

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("plan")
    record.table("plans", table, f"A cap of {CAP:,}, judged on {FRESH_DRAWS} fresh draws from the fit:")
    for name, plan in plans.items():
        record.table(name.lower().replace(" ", "-"), plan.to_pandas())
        for warning in plan.warnings:
            record.say(f"{name}: {warning}")
