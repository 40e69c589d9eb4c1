"""The part of a fit that later work needs, and that its JSON keeps: values, end state and draws."""

import functools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import Workload, kernel_for
from covjax.core.errors import InputError
from covjax.fitting.coordinates import Axes, Axis, apply
from covjax.fitting.distribution import Distribution
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.simulation.equations import with_settings
from covjax.simulation.solve import solve
from covjax.simulation.trajectory import simulate

_MAX_DRAWS = 1_000_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration:
    """A fitted model with the uncertainty of its estimates.

    Attributes:
        model: The model at the estimates. A value that varies over time is a `Knots`.
        end_time: The model time at which the data end.
        converged: Whether the search reached a local optimum.
    """

    model: Model
    end_time: float
    converged: bool
    _axes: Axes
    _distribution: Distribution
    _fixed: tuple[str, ...]
    _end_state: np.ndarray | None = None

    @functools.cached_property
    def end_state(self) -> dict[str, float]:
        """Each compartment at `end_time`."""
        state = self._end_state
        if state is None:
            run = simulate(self.model, times=[self.end_time])
            if run.message:
                raise InputError(f"the fitted model does not reach the end of the data. {run.message}")
            state = np.asarray(run._solution.states)[0]
        return dict(
            zip(dynamics.structure(self.model).compartments, np.maximum(state, 0).tolist(), strict=True)
        )

    @functools.cached_property
    def _end_settings(self) -> dict[str, float]:
        """The parameters that events set, as they stand at `end_time`."""
        if not dynamics.formulation(self.model).settings:
            return {}
        settings = simulate(self.model, times=[self.end_time]).settings
        return {name: float(values[0]) for name, values in settings.items()}

    def at_end(self) -> Model:
        """The model with `end_state` as its start values, and what varies held at its last value."""
        last = {
            axis.name: np.asarray(self.model[axis.name].values)[-1] for axis in self._axes if axis.size > 1
        }
        return self.model.replace({**last, **self._end_settings, **self._end_starts})

    @property
    def _end_starts(self) -> dict[str, Any]:
        """`end_state` with an array for each compartment that has groups."""
        names = dynamics.formulation(self.model)
        if not names.strata:
            return self.end_state
        return dynamics.unstack(self.model, names.compartments, np.array(list(self.end_state.values())))

    def _set(self) -> dict[str, Any]:
        """What was set for the fit. Where several groups of a parameter were, each has its own entry."""
        strata, values = dynamics.formulation(self.model).strata, dict[str, Any]()
        for name in self._fixed:
            whole, labels = strata.split(name)
            several = labels and np.ndim(self.model[name])
            names = compress(strata.entries(whole), strata.mask(whole, labels).ravel()) if several else [name]
            values.update({entry: self.model[entry] for entry in names})
        return values

    def _estimated(self, model: Model) -> dict[str, Any]:
        """The estimated values in `model`. Groups that share an estimate have one number."""
        names, values = dynamics.formulation(model), dict[str, Any]()
        for name in (axis.name for axis in self._axes):
            value, whole = model[name], names.strata.split(name)[0]
            if names.strata.of(whole):
                value = (np.sum if whole in names.compartments else np.max)(np.asarray(value))
            values[name] = value
        return values

    def draws(self, count: int, *, seed: int = 0, at_end: bool = False) -> Model:
        """Plausible models as one, whose every array has a leading axis of `count`: ready for `jax.vmap`.

        They come from the posterior if it was sampled, and else from the Gaussian approximation within the
        bounds, bent to follow any ridge. With `at_end`, each is like `at_end()`, with its own state;
        NaN if it cannot be solved.
        """
        if not isinstance(count, numbers.Integral) or not 1 <= count <= _MAX_DRAWS:
            raise InputError(f"give a whole number of draws from 1 to {_MAX_DRAWS:,}, not {count!r}.")
        points = self._distribution.draw(int(count), seed)
        return _models(self.model, self._axes, points, self.end_time if at_end else None)

    def _stored(self) -> dict[str, Any]:
        """The keys of a fit's JSON that `restore` reads, besides `converged`."""
        axes = [
            {"name": axis.name, "log": axis.log, "unit": float(axis.unit), "time": _listed(axis.knots)}
            for axis in self._axes
        ]
        arrays = {key: _listed(value) for key, value in self._distribution._asdict().items()}
        strata = dynamics.formulation(self.model).strata
        values = {
            n: x for n, x in self._set().items() if getattr(x, "shape", 1) == strata.shape(strata.of(n))
        }
        return {
            "end_time": self.end_time,
            "set": {name: np.asarray(value).tolist() for name, value in values.items()},
            "distribution": {"axes": axes, **arrays},
        }


def restore(model: Model, stored: Mapping[str, Any]) -> Calibration:
    """Apply a fit's JSON to `model`. A damaged one raises KeyError, TypeError or ValueError."""
    kept = stored["distribution"]
    axes = tuple(
        Axis(_array(axis["unit"]), _array(axis["time"]), str(axis["name"]), bool(axis["log"]))
        for axis in kept["axes"]
    )
    distribution = Distribution(*(_array(kept[key]) for key in Distribution._fields))
    size = sum(axis.size for axis in axes)
    centre, factor, lower, upper, samples = distribution
    shapes = [centre.shape, factor.shape[:-1], lower.shape, upper.shape]
    if set(shapes) != {(size,)} or (samples is not None and samples.shape[1:] != (size,)):
        raise ValueError("the arrays do not match the axes")
    return Calibration(
        model=apply(model.replace(stored["set"]), axes, centre),
        end_time=float(stored["end_time"]),
        converged=bool(stored["converged"]),
        _axes=axes,
        _distribution=distribution,
        _fixed=tuple(stored["set"]),
    )


def _listed(array: np.ndarray | None) -> Any:
    return None if array is None else array.tolist()


def _array(values: Any) -> Any:
    return None if values is None else np.asarray(values, dtype=float)


@kernel_for(lambda *given: Workload.BRIEF if given[-1] is None else Workload.USUAL)
def _models(model: Model, axes: Axes, points: Any, end_time: Any) -> Model:
    if end_time is None:
        return eqx.filter_vmap(lambda x: apply(model, axes, x))(points)

    def end_state(x: Array) -> Array:
        return solve(apply(model, axes, x), end_time[None], differentiation="forward").coupled[0]

    def at_end(x: Array, row: Array) -> Model:
        here, state = with_settings(apply(model, axes, x), row)
        last = {axis.name: here[axis.name].values[-1] for axis in axes if axis.size > 1}
        states = dynamics.unstack(model, dynamics.formulation(model).compartments, jnp.maximum(state, 0.0))
        return here.replace({**last, **states})

    return eqx.filter_vmap(at_end)(points, jax.lax.map(end_state, points))
