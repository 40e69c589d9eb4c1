"""Words that sentences and tables about strategies share."""

from collections.abc import Iterable

from covjax.report.blocks import Context
from covjax.report.numbers import listed


def called(name: str) -> str:
    """A strategy or policy in a sentence. A name such as “both” would otherwise read as part of it."""
    return name if len(name) == 1 or name.isupper() else f"“{name}”"


def controls_of(names: Iterable[str], context: Context) -> str:
    return listed(map(context.label, names))


def effect_units(effect: str, context: Context) -> str:
    """What follows a number averted: "infections", or "units of burden"."""
    words = context.label(effect)
    return words if effect in ("infections", "deaths") else f"units of {words}"


def with_cost_unit(caption: str, context: Context) -> str:
    return f"{caption} Costs and objectives are in {context.cost_unit}." if context.cost_unit else caption
