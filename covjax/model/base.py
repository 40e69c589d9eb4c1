"""`Model`: what a user writes or loads."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from covjax.core import user_code
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located, unknown
from covjax.model.evaluator import Values
from covjax.model.events import Event
from covjax.model.formulation import Formulation
from covjax.model.knots import Knots, as_float
from covjax.model.lowering import lower
from covjax.model.strata import NO_STRATA, Strata


class Flow(NamedTuple):
    """People who move in a unit of time. Return these from a model's `flows(self, t, x)`.

    Attributes:
        source: The compartment that they leave, or None for births.
        target: The compartment that they enter, or None for deaths.
        rate: How many move in a unit of time.
        infection: Whether these are new infections, which R0 counts.
        along: A stratum in which people move on to the next group, as in ageing.
        between: A stratum in which they travel. The rate then has one more axis, last, for where they go.

    Examples:
        >>> covjax.Flow("S", "I", 12.5, infection=True).target
        'I'
    """

    source: str | None
    target: str | None
    rate: ArrayLike
    infection: bool = False
    along: str | None = None
    between: str | None = None


class Model(eqx.Module):
    """A compartmental model, whose leaves are its parameters and start values.

    Load one from a study file, or subclass it with parameters as fields.

    Attributes:
        infected: The compartments that carry the infection on, which R0 counts.
        not_people: Those left out of the population, such as virus in water.
        strata: The groups of each stratum, such as `{"age": ["young", "old"]}`.
        by: The strata of any value whose shape does not tell them.

    Examples:
        >>> class SIR(covjax.Model):
        ...     beta: float = 0.5
        ...     gamma: float = 0.25
        ...     infected = ("I",)
        ...
        ...     def start(self):
        ...         return {"S": 0.99, "I": 0.01, "R": 0}
        ...
        ...     def flows(self, t, x):
        ...         return {
        ...             "infection": covjax.Flow("S", "I", self.beta * x.S * x.I, infection=True),
        ...             "recovery": covjax.Flow("I", "R", self.gamma * x.I),
        ...         }
        >>> float(SIR().replace(beta=0.75)["beta"])
        0.75
    """

    start_values: dict[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)
    infected: ClassVar[Sequence[str]] = ()
    not_people: ClassVar[Sequence[str]] = ()
    strata: ClassVar[Mapping[str, Sequence[str]]] = {}
    by: ClassVar[Mapping[str, str | Sequence[str]]] = {}

    def start(self) -> Mapping[str, ArrayLike]:
        """Each compartment's start value. This also gives the compartments their names and order."""
        raise InputError(f"{type(self).__name__} needs a method start(self) that returns the start values.")

    def flows(self, t: Array, x: Values) -> Mapping[str, Flow]:
        """The flows by name, at time `t`. `x` holds the compartments and definitions."""
        raise InputError(f"{type(self).__name__} needs a method flows(self, t, x) that returns its flows.")

    def definitions(self, t: Array, x: Values) -> Mapping[str, ArrayLike]:
        """Named quantities for flows, objectives and observations to use."""
        return {}

    def events(self, t: Array, x: Values) -> Mapping[str, Event]:
        """The events by name. Those that fall due together happen in this order."""
        return {}

    def disease_free(self) -> Mapping[str, ArrayLike]:
        """Values of the disease-free state that the equations leave open."""
        return {}

    def jump_times(self) -> Sequence[ArrayLike]:
        """Times at which a rate jumps where the solver cannot see it, as inside a loop or a custom JVP."""
        return ()

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name."""
        fields = (field for field in dataclasses.fields(self) if not field.metadata.get("static"))
        return {field.name: getattr(self, field.name) for field in fields if field.name != "start_values"}

    def __getitem__(self, name: str) -> Any:
        """A parameter, or a compartment's start value. `I[60+]` picks groups, and adds up a compartment's."""
        strata, inputs = self._strata(), self._inputs()
        whole, labels = strata.split(name)
        if whole in inputs:
            value = inputs[whole]
        elif whole in (starts := self.at(0.0)._starts()):
            value = as_float(starts[whole])
        else:
            raise unknown("parameter or compartment", name, [*inputs, *starts])
        if whole == name:
            return value
        mask = strata.mask(whole, labels)
        picked = (value if is_traced(value) else np.asarray(value))[..., mask]
        return as_float(picked if whole in inputs and mask.sum() > 1 else picked.sum(axis=-1))

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with other parameters or start values. Start values given as formulas follow.

        With strata, a name takes a whole array, and `share[0-19]` picks groups. One number for several
        groups is the value of a parameter in each, and the total of a compartment over them.
        """
        strata, inputs = self._strata(), self._inputs()
        changes, starts = dict[str, Any](), dict(self.start_values or {})
        given = {**(values or {}), **named}
        earlier = {key: strata.mask(*strata.split(key)) for key in starts if "[" in key}
        for name in sorted(given, key=lambda name: len(strata.split(name)[1])):
            (whole, labels), value = strata.split(name), given[name]
            if whole not in inputs:
                self._require_compartment(whole)
            with located(name):
                value = _as_leaf(value)
                mask = strata.mask(whole, labels) if strata.of(whole) else None
                if mask is None or (whole == name and _fills(value, mask.shape)):
                    starts = {key: start for key, start in starts.items() if not key.startswith(f"{name}[")}
                    (changes if whole in inputs else starts)[name] = value
                elif whole in inputs:
                    changes[whole] = _set_groups(changes.get(whole, inputs[whole]), mask, value)
                else:
                    # Groups that were set earlier would otherwise override this total.
                    inside = [k for k, x in earlier.items() if k.startswith(f"{whole}[") and mask[x].all()]
                    totals = {f"{whole}[{','.join(labels)}]": value}
                    if any(earlier[key].sum() < mask.sum() for key in inside):  # they keep their shares
                        now = as_float(self.at(0.0)._starts()[whole])
                        if labels:
                            totals = _shared_out(
                                value, now[mask], np.compress(mask.ravel(), strata.entries(whole))
                            )
                        else:
                            starts[whole] = now
                    starts = {key: start for key, start in starts.items() if key not in inside}
                    earlier = {key: groups for key, groups in earlier.items() if key not in inside}
                    starts |= totals
        model = self._with_inputs(changes)
        if starts:
            object.__setattr__(model, "start_values", dict(sorted(starts.items())))
        return model

    def at(self, t: ArrayLike) -> Self:
        """A copy in which each parameter that varies over time is held at its value at `t`."""
        varying = {name: value(t) for name, value in self._inputs().items() if isinstance(value, Knots)}
        return self._with_inputs(varying) if varying else self

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if type(value) in (int, float, np.float64, np.ndarray) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, as_float(value))

    # A model from a study file overrides the rest. `covjax.model.dynamics` is how other code calls them.

    def _inputs(self) -> dict[str, Any]:
        """The parameters and the controls."""
        return self.parameters

    def _with_inputs(self, changes: Mapping[str, Any]) -> Self:
        model = copy.copy(self)
        for name, value in changes.items():
            object.__setattr__(model, name, value)
        return model

    def _require_compartment(self, name: str) -> None:
        compartments = self._formulation().compartments
        if name not in compartments:
            raise unknown("parameter or compartment", name, [*self._inputs(), *compartments])

    def _starts(self) -> dict[str, Any]:
        given = self.start_values or {}
        starts = {name: given.get(name, value) for name, value in self.start().items()}
        if not self.strata:
            return starts
        return {name: self._formulation().with_groups_set(name, x, given) for name, x in starts.items()}

    def _strata(self) -> Strata:
        return self._formulation().strata if self.strata else NO_STRATA

    def _formulation(self) -> Formulation:
        arrays, static = eqx.partition(self, eqx.is_array)
        leaves, treedef = jax.tree.flatten(static)
        key = (treedef, tuple(leaves), user_code.edition())
        if key not in _FORMULATIONS:
            with located(type(self).__name__):
                _FORMULATIONS[key] = eqx.filter_eval_shape(
                    lambda arrays: lower(eqx.combine(arrays, static).at(0.0)), arrays
                )
        return _FORMULATIONS[key]

    def _values(self, t: Array, state: Mapping[str, Any]) -> Values:
        x = Values(state)
        x.update(self.definitions(t, x))
        rates = {name: flow.rate for name, flow in self.flows(t, x).items()}
        return self._formulation().values_at({**self._inputs(), **x, **rates, "t": t})


_FORMULATIONS: dict[Any, Formulation] = {}


def _fills(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether this is a value for every group, or a batch of such, and not one number."""
    if isinstance(value, eqx.Module):
        raise InputError(
            "it differs by group, so it cannot also follow Knots. Multiply it by a parameter that does."
        )
    if value.ndim and value.shape[-len(shape) :] != shape:
        raise InputError(f"expected one number or an array of shape {shape}, but found shape {value.shape}.")
    return bool(value.ndim)


def _shared_out(total: Any, sizes: Any, entries: np.ndarray) -> dict[str, Any]:
    sizes = sizes + (sizes.sum() == 0)
    return {entry: total * size / sizes.sum() for entry, size in zip(entries.tolist(), sizes, strict=True)}


def _set_groups(array: Any, mask: np.ndarray, value: Any) -> Array:
    if isinstance(value, eqx.Module):
        raise InputError("one group cannot follow Knots. Multiply the rate by a parameter that does.")
    library = jnp if is_traced((array, value)) else np
    return as_float(library.where(mask, library.reshape(value, value.shape + (1,) * mask.ndim), array))


def _as_leaf(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        return value
    try:
        leaf = as_float(value)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a number. Give a number, an array or Knots.") from None
    if not is_traced(leaf) and not np.all(np.isfinite(leaf)):
        raise InputError(f"{value} is not finite. Give a finite number.")
    return leaf
