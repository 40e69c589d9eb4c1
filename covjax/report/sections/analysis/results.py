"""An analysis, described."""

import math
from functools import partial

import numpy as np

from covjax.analysis.results import Analysis
from covjax.report.blocks import Block, Chart, Context, Details, Fact, Section, Table, Text, describe
from covjax.report.figures.analysis import results as figures
from covjax.report.numbers import listed, number, percent
from covjax.report.sections.analysis import groups, tables

_TITLE = "R0 and equilibria"
_METHOD = (
    "R0 is the spectral radius of the next-generation matrix at the disease-free state, with controls at "
    "their baselines. Indices are by automatic differentiation, and include the movement of that state. "
    "Endemic equilibria come from a search from many starts, which can miss one. “Shown” means by exact "
    "algebra at these parameter values. “Supported” means that no sample or trial run disagreed: it is "
    "evidence, not proof. R0 is checked against the sign of the leading eigenvalue at that state."
)
_LARGE = (
    "R0 is the spectral radius of the next-generation matrix at the disease-free state, with controls at "
    "their baselines. It is found by Arnoldi's method, without forming that matrix, and decides the "
    "stability of that state. Indices are by automatic differentiation, checked by a finite difference."
)
_STRATA = (
    "A group's share of transmission is its elasticity, from the left and right eigenvectors of that matrix. "
    "As a check, with new infections divided by R0 a few cases must neither grow nor shrink."
)
_PERIODIC = (
    "The periodic R0 is the number by which new infections must be divided for a few cases to neither grow "
    "nor shrink over one period, along the cycle that the population follows without infection."
)


@describe.register
def _(by_group: Analysis, context: Context) -> Section:
    result = groups.in_total(by_group)
    warnings = _faults(result, context)
    posedness = Details("Is the model well posed?", tables.well_posedness(result, context))
    if not math.isfinite(result.r0):
        finding, facts = ("R0 could not be found.", [])
        if result.periodic:
            finding, facts = _threshold(result, context), [_fact(result, context)]
        return Section(_TITLE, [finding], warnings, [posedness], facts, reached=bool(result.periodic))
    blocks: list[Block] = [
        Chart(
            "indices", partial(figures.indices, result.sensitivity, context), "What R0 is most sensitive to."
        ),
        *tables.indices(result, context),
        tables.states(result, context),
        Text(f"Counted as infected: {listed(map(context.named, result.infected), 12)}.", terminal=True),
        *groups.blocks(by_group, context),
    ]
    if result.outbreak:
        caption = (
            "Infections caused by one case if all stayed as it is then. The dashed line is the threshold."
        )
        moves = bool(np.ptp(result.outbreak.effective_r) > 0.05 * np.max(result.outbreak.effective_r))
        draw = partial(figures.effective_r, result.outbreak, context)
        blocks.append(Chart("effective_r", draw, caption, page=moves))
        if not moves:
            level = number(result.outbreak.effective_r[0], 3)
            blocks.append(Text(f"The effective reproduction number stays within 5% of {level} throughout."))
        blocks.append(
            Table(
                "effective_r",
                {"t": result.outbreak.time, "effective_r": result.outbreak.effective_r},
                page=False,
            )
        )
    blocks += [
        Details(
            "Routes of transmission, and other indices",
            tables.routes(result, context) + tables.other_indices(result, context),
        ),
        Details("Stability and bifurcation", tables.stability(result, context)),
        posedness,
        Details("Method", [Text(text) for text in _methods(result)]),
    ]
    findings = [
        _threshold(result, context),
        _at_the_start(result, context),
        _generations(result),
        groups.finding(result),
        _levers(result, context),
        _chance(result, context),
    ]
    if not result.r0_verified:
        findings = [
            f"R0 comes out as {_r0(result.r0, context)}, but failed a check, so nothing is concluded from it."
        ]
    elif not result.rates_vary and result.verified:
        findings += [_long_run(result, context), _direction(result), _global(result)]
    return Section(_TITLE, list(filter(None, findings)), warnings, blocks, [_fact(result, context)])


def _methods(result: Analysis) -> list[str]:
    general = _LARGE if result.left_out else _METHOD
    return [general, *[_STRATA] * bool(result.strata), *[_PERIODIC] * bool(result.periodic)]


def _fact(result: Analysis, context: Context) -> Fact:
    if result.periodic:
        return Fact(
            "Periodic R0",
            _r0(result.periodic.r0, context),
            f"over {context.duration(result.periodic.period)}",
        )
    if result.rates_vary:
        return Fact(
            "R0", _r0(result.r0, context), f"{_when(result, context)} only: rates or events change it"
        )
    note = "infections caused by one case, when nobody else is infected"
    return Fact(
        "R0", _r0(result.r0, context), "of local transmission, imports aside" if result.imports else note
    )


def _chance(result: Analysis, context: Context) -> str:
    chance = result.outbreak_probability
    # Near certainty adds nothing to what R0 says.
    if chance is None or not 0 < chance < 0.9995:
        return ""
    share = percent(chance, context.digits)
    sentence = f"The cases at the start have a {share} chance of causing a major outbreak."
    return f"{sentence} {result.outbreak_probability_note}".strip()


def _r0(value: float, context: Context) -> str:
    """With enough digits to tell it from 1, and three where it is just above."""
    fewest = 3 if 1 <= value < 2 else context.digits
    texts = (number(round(value, 30), digits) for digits in (fewest, 3, 4, 6, 9))
    return next((text for text in texts if text != "1"), "1")


def _when(result: Analysis, context: Context) -> str:
    if result.time and context.date(result.time):
        return context.at(result.time)
    return f"after {context.duration(result.time)}" if result.time else "at the start"


def _threshold(result: Analysis, context: Context) -> str:
    start = f"R0 is {_r0(result.r0, context)}"
    if periodic := result.periodic:
        fate = {True: "a few cases die out", False: "a few cases grow", None: "infection is at its threshold"}
        value = _r0(periodic.r0, context)
        sentence = f"The periodic R0 is {value}: from one period to the next, {fate[periodic.stable]}"
        sentence += ", imports aside. With them, no disease-free state exists." if periodic.imports else "."
        if result.rates_vary and math.isfinite(result.r0):
            sentence += (
                f" With all held as it is {_when(result, context)}, R0 would be {_r0(result.r0, context)}."
            )
        return sentence
    if result.imports and not result.rates_vary:
        spread = "can sustain itself" if result.r0 > 1 else "would not grow by itself"
        return (
            f"{start} for local transmission, which {spread}. Infections are also imported, so no "
            "disease-free state exists."
        )
    if result.rates_vary:
        side = "above" if result.r0 > 1 else "not above"
        return f"{start} {_when(result, context)}, {side} the threshold of 1, but rates or events change it."
    if _r0(result.r0, context) == "1":
        return f"{start}: the infection is at its threshold, where each case causes one more."
    if result.r0 > 1:
        return f"{start}: each early case causes more than one other, so the infection can spread."
    if any(equilibrium.stable for equilibrium in result.endemic):
        return f"{start}: a few cases die out, but an outbreak that is already large can persist."
    if result.outbreak and result.outbreak.effective_r[0] > 1:
        return f"{start} once the population has settled, but an outbreak can grow before then."
    return f"{start}: each early case causes fewer than one other, so a small outbreak dies out."


def _at_the_start(result: Analysis, context: Context) -> str:
    """R0 knows nothing of the immunity that a population starts with."""
    now = float(result.outbreak.effective_r[0]) if result.outbreak and not result.time else math.nan
    if not (abs(now - result.r0) > 0.2 * result.r0 or result.r0 < 1 < now):
        return ""
    return f"With the population as it is at the start, each case causes {_r0(now, context)} others."


def _generations(result: Analysis) -> str:
    populations = [
        one
        for one in result.well_posedness.populations
        if not {*one.compartments}.isdisjoint(result.infected)
    ]
    if result.strata or len(populations) < 2 or all(route.r0 is not None for route in result.routes):
        return ""
    return (
        "This R0 counts each passage between populations as a generation. Where hosts infect only vectors "
        "and vectors only hosts, its square is the number of hosts that one host infects."
    )


def _infected_by_population(result: Analysis) -> list[list[str]]:
    populations = (one.compartments for one in result.well_posedness.populations if one.people)
    found = [[name for name in names if name in result.infected] for names in populations]
    return list(filter(None, found)) or [list(result.infected)]


def _levers(result: Analysis, context: Context) -> str:
    indices = {name: index for name, index in result.sensitivity.items() if abs(index) > 1e-9}
    strongest = sorted(indices, key=lambda name: -round(abs(indices[name]), 9))[:3]
    if not strongest or (result.periodic and result.rates_vary):
        return ""
    effects = listed(
        f"{context.label(name)} ({'+' if indices[name] > 0 else ''}{number(indices[name], context.digits)}%)"
        for name in strongest
    )
    sentence = f"The parameters whose rise by 1% moves R0 most are {effects}."
    name, critical = result.bifurcation.parameter, result.bifurcation.critical_value
    if name is None or critical is None or _r0(result.r0, context) == "1":
        return sentence
    value = result.values[name]
    change = (
        f", {percent(abs(critical / value - 1), context.digits)} {'lower' if critical < value else 'higher'}"
        if value > 0
        else ""
    )
    then = f" {_when(result, context)}" * result.rates_vary
    level = number(critical, 2 if context.uncertain else 4)
    return f"{sentence} R0{then} would be 1 with {context.label(name)} at {level}{change}."


def _long_run(result: Analysis, context: Context) -> str:
    if not result.equilibria or "endemic" in result.left_out:
        return ""
    if not result.endemic:
        return "No endemic equilibrium was found: no steady level at which infection persists."
    if all(one._is_invaded(result.disease_free) for one in result.endemic):
        return "Endemic equilibria were found only where some population is absent, and they are unstable."
    sets = _infected_by_population(result)
    if result.strata:
        sets = [[name for name in result.infected if name not in result.not_people] or result.infected]
    elif len(sets) > 3:
        sets = [[name for names in sets for name in names]]
    levels = [
        listed(
            f"{context.people(sum(one.state[name] for name in names))} infected"
            + f" in {' + '.join(names)}" * (len(sets) > 1)
            for names in sets
        )
        for one in result.endemic
        if one.stable
    ]
    count = f" There are {len(result.endemic)} endemic equilibria in all." if len(result.endemic) > 1 else ""
    if not levels:
        return f"No endemic equilibrium that was found is stable, so infection may come in cycles.{count}"
    return f"In the long run infection can settle at a stable level, with {' or '.join(levels)}.{count}"


def _direction(result: Analysis) -> str:
    return {
        "forward": "The bifurcation at R0 = 1 is forward: a low endemic level vanishes as R0 falls to 1.",
        "backward": "The bifurcation at R0 = 1 is backward: R0 just below 1 does not end an epidemic.",
    }.get(result.bifurcation.direction or "", "")


def _global(result: Analysis) -> str:
    stability = result.disease_free_stability
    if stability is None or result.r0 > 1 or result.imports:
        return ""
    basis = {
        "shown": " This is shown symbolically.",
        "supported": " This is supported by sampling, not proved.",
    }
    return stability.verdict.statement + basis.get(stability.verdict.status, "")


def _faults(result: Analysis, context: Context) -> list[str]:
    posedness = result.well_posedness
    untested = "well_posedness" in result.left_out
    faults = [] if untested or posedness.non_negative.holds else [posedness.non_negative.statement]
    for leak in posedness.leaks:
        places = listed(map(context.named, leak.compartments))
        effect = (
            f"vanish: it takes them from {places} and puts them nowhere"
            if leak.removes
            else f"appear in {places}"
        )
        faults.append(f"The control {context.named(leak.control)} makes people {effect}.")
    return faults
