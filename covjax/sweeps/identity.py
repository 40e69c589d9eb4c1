"""Fingerprints of all that decides a sweep's results, so that two sweeps are never mixed."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import covjax
from covjax.core import code_cache
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.sweeps.designs import Design
from covjax.sweeps.evaluation import Plan


def identify(plan: Plan, design: Design) -> dict[str, str]:
    """By the name that a message gives each part. Comments in a study file and the device are in none.

    "model" and "measures" hash internals, and hold for one version and source. The rest is a stored format.
    """
    measures = [repr(plan.measures.columns), repr(plan.measures.along)]
    for measure in plan.measures.computed:
        measures.append(_function(measure.function, measure.model))
    return {
        "version": covjax.__version__,
        "source": code_cache.source_digest(),
        "model": _model(plan.model),
        "values": _values(plan.model),
        "design": digest(design.identity()),
        "measures": digest(*measures),
        "horizon": repr(plan.horizon),
        "tolerance": repr(plan.tolerance),
    }


def short_name(identity: dict[str, str]) -> str:
    return digest(repr({key: part for key, part in identity.items() if key != "source"}))[:8]


def _values(model: Model) -> str:
    """The parameters that are single numbers, by name."""
    numbers = {
        name: value
        for name, value in model.parameters.items()
        if eqx.is_inexact_array(value) and not value.ndim
    }
    return digest(*(part for name in sorted(numbers) for part in (name, numbers[name])))


def _model(model: Model) -> str:
    if isinstance(model, FileModel) and (known := code_cache.description(model)):
        return digest(known, *jax.tree.leaves(model))

    def behaviour(model: Model) -> Any:
        now = dynamics.evaluate(model, jax.numpy.zeros(()), dynamics.initial_state(model))
        events = [vars(event) for event in dynamics.events(model, now).values()]
        given = dict(model.at(0.0).disease_free())
        return now.derivatives, dict(now.values), given, model.jump_times(), events

    return digest(repr(dynamics.structure(model)), _traced(behaviour, model))


def _function(function: Callable[[Model], Any], model: Model) -> str:
    known = code_cache.description(function)
    return (
        digest(known, *jax.tree.leaves(eqx.filter(function, eqx.is_array)))
        if known
        else _traced(function, model)
    )


def _traced(function: Callable[[Model], Any], model: Model) -> str:
    """A user's code is known by the program that it traces to, which includes the globals it reads."""
    arrays, static = eqx.partition(model, eqx.is_array)
    trace = eqx.filter_make_jaxpr(lambda arrays: function(eqx.combine(arrays, static)))
    program, _, plain = trace(arrays)  # Python's own numbers and text, such as the time of an event
    text = re.sub(r"0x[0-9a-f]+|\S+\.py:\d+", "", f"{program}{plain}")
    return digest(text, *_constants(program), *jax.tree.leaves(arrays))


def _constants(program: Any) -> list[Any]:
    """The arrays that a program holds, which its text leaves out."""
    found = list(getattr(program, "consts", ()))
    for equation in program.eqns:
        found += [value.val for value in equation.invars if hasattr(value, "val")]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                found += _constants(inner)
    return found


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
        hashed.update(b"\0")
    return hashed.hexdigest()[:32]
