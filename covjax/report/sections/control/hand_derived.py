"""A sweep with hand-derived formulas, beside the optimum."""

from functools import partial

from covjax.control.hand_derived.formula_run import FormulaRun
from covjax.report.blocks import Chart, Context, Section, describe
from covjax.report.figures.control import runs as figures
from covjax.report.numbers import number, percent


@describe.register
def _(result: FormulaRun, context: Context) -> Section:
    warnings = []
    if not result.converged:
        warnings.append("The sweep did not settle, so this is only the last policy that it tried.")
    elif not result.verified:
        warnings.append("With the correct formulas, this sweep did not return a verified optimum.")
    mark = "" if result.verified else " (not verified)"
    runs = {"Optimal": result.optimum, f"From the given formulas{mark}": result.policy}
    return Section(
        "Hand-derived formulas",
        findings=[
            f"The formulas lead to an objective of {number(result.objective, 7)}, against the optimum's "
            f"{number(result.optimum.objective, 7)}: an excess of {percent(round(result.excess, 6))}."
        ],
        warnings=warnings,
        blocks=[
            Chart("controls", partial(figures.controls, runs, context), "The two policies."),
            Chart("states", partial(figures.states, runs, context), "The epidemic under each."),
        ],
        reached=result.verified,
    )
