"""The policy that every run follows: a schedule that was found beforehand, or a rule that sees the run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.errors import InputError, located, unknown, unknown_whole
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.jaxprs import opaque

if TYPE_CHECKING:
    from covjax.control.results import PolicyRun


class Policy(NamedTuple):
    """Each of `levels` has a row for each interval between `edges`. Baselines hold outside, and for NaN."""

    edges: Any
    levels: dict[str, Any]
    rule: tuple[tuple[str, Expression], ...] = ()

    def applied(self, model: Model, t: Array, state: Any) -> Model:
        if not (self.levels or self.rule):
            return model
        place, baselines = _interval(self.edges, t), dynamics.inputs(model.at(t))
        chosen = {name: jnp.asarray(rows)[place] for name, rows in self.levels.items()}
        chosen = {name: jnp.where(jnp.isnan(x), baselines[name], x) for name, x in chosen.items()}
        if self.rule:
            now, names = dynamics.quantities(model, t, state), dynamics.formulation(model)
            chosen |= {name: one.shaped_like(name, names.exact_for(one, now)) for name, one in self.rule}
        applies = (place >= 0) & (place < self.edges.size - 1)
        return model.replace({name: jnp.where(applies, x, baselines[name]) for name, x in chosen.items()})


# The edges are among the times at which runs stop, so no one need look for them.
_interval = opaque(lambda edges, t: jnp.searchsorted(edges, t, side="right", method="scan_unrolled") - 1)


def read_policy(
    policy: "PolicyRun | Mapping[str, Any] | None", model: Model, start: float, end: float
) -> Policy:
    """A rule applies from `start`."""
    inputs = dynamics.inputs(model)
    if policy is None or isinstance(policy, Mapping):
        rule = []
        for name, value in (policy or {}).items():
            if name not in inputs:
                raise unknown_whole("control or parameter", name, inputs)
            with located(name):
                if not isinstance(value, str | int | float | Expression):
                    raise InputError('give a number or an expression, such as "0.5 * (I > 20)".')
                rule.append((name, Expression(str(value)).check_names(dynamics.known_names(model))))
        return Policy(np.array([start or -1.0, 2 * end]), {}, tuple(rule))
    if not hasattr(policy, "controls"):
        raise InputError('give a result of optimal_control, or a rule such as {"u": "0.5 * (I > 20)"}.')
    edges, strata, levels = (
        np.append(policy.time[::2], policy.time[-1]),
        dynamics.formulation(model).strata,
        {},
    )
    edges[-1] = 2 * end if edges[-1] >= end * (1 - 1e-9) else edges[-1]
    planned = {
        name: policy.controls[name][::2]
        for name in np.compress(policy._plan.active, [*policy.controls]).tolist()
    }
    for name in dict.fromkeys(entry.partition("[")[0] for entry in planned):
        if name not in inputs:
            raise unknown("control", name, inputs)
        columns = [planned.get(entry, np.full(edges.size - 1, np.nan)) for entry in strata.entries(name)]
        levels[name] = np.stack(columns, axis=-1).reshape(-1, *strata.shape(strata.of(name)))
    return Policy(edges, levels, read_policy(dict(policy._rule), model, start, end).rule)
