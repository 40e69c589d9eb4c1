"""What went wrong in a solve, in words."""

import numpy as np

from covjax.model.structure import Structure
from covjax.simulation.records import Negative
from covjax.simulation.solve import Solution, Status

_CAUSES = {
    Status.STEP_LIMIT: "it reached the limit of {:,} steps. Shorten the horizon, or loosen the tolerance.",
    Status.SWITCH_LIMIT: (
        "it reached the limit of {:,} steps, as switches or events follow one another without end. Leave a "
        "gap between the levels at which a measure starts and stops, or make the switch smooth."
    ),
    Status.STALLED: (
        "a rate is undefined or infinite there. Look for a division by zero, or the root or log of a "
        "negative number."
    ),
}


def why_stopped(solution: Solution, structure: Structure) -> str:
    last, first = np.abs(solution.last_state), np.abs(np.asarray(solution.states)[0])
    where = f"The simulation stopped at t = {float(solution.last_time):.6g}"
    if np.max(last) > 1e6 * max(1.0, np.max(np.nan_to_num(first))):
        name = structure.compartments[int(np.argmax(last))]
        return f"{where}: {name} blows up (it reached {np.max(last):.3g}). Check the signs in its equation."
    return f"{where}: {_CAUSES[Status(int(solution.status))].format(int(solution.steps))}"


def why_negative(negative: Negative, structure: Structure, settings: int) -> str:
    """From a solve with `all_flows`. `settings` counts the rows between the compartments and the totals."""
    name, when = structure.compartments[int(negative.slot)], f"t = {float(negative.time):.6g}"
    whole = name.partition("[")[0]
    otherwise = f"If {whole} is not a number of people, list it in `not_people`."
    if negative.event >= 0:
        return (
            f"{name} becomes negative at {when}, when the event {structure.events[int(negative.event)]} "
            f"takes more than it holds. Take at most what is there, as in min(amount, {whole}). {otherwise}"
        )
    rates = np.asarray(negative.rates)[len(structure.compartments) + settings :]
    losses = {
        arrow: rate * ((arrow.source == name) - (arrow.target == name))
        for arrow, rate in zip(structure.arrows, rates, strict=False)
    }
    arrow = max(losses, key=losses.__getitem__)
    if arrow.source != name:
        return (
            f"{name} becomes negative at {when}, because the flow {arrow.name} into it is negative. Check "
            "the values in that rate: a share runs from 0 to 1, not to 100. If they are right, keep the rate "
            f"at 0 or above, as in max(rate, 0). {otherwise}"
        )
    return (
        f"{name} empties at {when} and then becomes negative, because the flow {arrow.name} goes on taking "
        f"from it. Make that rate stop there, as in where({whole} > 0, rate, 0), or make it proportional to "
        f"{whole}. {otherwise}"
    )
