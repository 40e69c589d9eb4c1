"""An outbreak's peaks and size, their sensitivity, and the effective reproduction number along it."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.system import System
from covjax.analysis.threshold.matrix_free import is_large
from covjax.analysis.threshold.reproduction import effective_reproduction_number
from covjax.core.compilation import kernel, quick_kernel, to_numpy
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.jaxprs import opaque
from covjax.model.knots import Knots
from covjax.model.vectorised import is_small
from covjax.simulation.equations import Equations, coupled_start, equations_of, with_settings
from covjax.simulation.precision import TOLERANCE
from covjax.simulation.solve import MAX_STEPS, Status, explicit_first, integrate
from covjax.simulation.trajectory import simulate

ALL_INFECTED = "all infected"
UNFINISHED = "The simulation did not reach the horizon, so there is no peak or total. Try `simulate`."
_TIMES = 400
_MAX_PEAKS = 6


@dataclass(frozen=True)
class Peak:
    """The highest value within the horizon, and its normalised index for each parameter."""

    value: float
    time: float
    sensitivity: dict[str, float]


@dataclass(frozen=True)
class Outbreak:
    """From the model's start values to the horizon. `peaks` has each infected compartment, and their sum."""

    time: np.ndarray
    effective_r: np.ndarray
    peaks: dict[str, Peak]
    infections: float
    infections_sensitivity: dict[str, float]
    failed_checks: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        lists = {"time": self.time.tolist(), "effective_r": self.effective_r.tolist()}
        shown = {key: value for key, value in vars(self).items() if key != "failed_checks"}
        return {**shown, **lists, "peaks": {name: vars(peak) for name, peak in self.peaks.items()}}


def follow_outbreak(model: Model, horizon: float) -> Outbreak | None:
    """None if the solver cannot reach the horizon."""
    names = _scalable(model)

    # A stiff outbreak can be over before the first of evenly spaced times.
    even = np.linspace(0, horizon, 301)
    grid = np.sort(
        np.concatenate([even, np.geomspace(1e-9 * horizon, even[1], _TIMES - 301, endpoint=False)])
    )
    # With many groups, each time costs a search for an eigenvalue.
    grid, effective = (even[::5], _optimised_effective) if is_large(model) else (grid, _effective)

    def run(by: str | None) -> Any:
        direction = np.array([float(name == by) for name in names])
        unused = np.zeros(len(dynamics.structure(model).compartments))
        return _solved(model, direction, grid, unused, np.False_, unused > 0, TOLERANCE)

    (heights, total), _, (rows, times, status, negative) = run(None)
    if status != Status.FINISHED:
        return None
    slopes = {name: run(name)[1] for name in names}
    with np.errstate(all="ignore"):
        indices = {name: slope[0] / heights for name, slope in slopes.items()}
        of_total = {name: float(slope[1] / total) for name, slope in slopes.items()}
    peaks = {
        label: Peak(
            float(heights[k]),
            min(float(times[k]), horizon),
            {name: float(indices[name][k]) for name in names},
        )
        for k, label in enumerate(_peak_weights(model)[0])
    }
    failed = simulate(model, horizon=horizon).warnings if negative else ()
    return Outbreak(grid, np.asarray(effective(model, grid, rows)), peaks, float(total), of_total, failed)


def long_run(model: Model, system: System, start: np.ndarray, length: float, positive: np.ndarray) -> Any:
    """The state after `length` with the parameters of `system`, or None if the solver gave up.

    The `positive` compartments are followed by their logarithms, so that a deep trough is not extinction.
    """
    # Constant knots in place of numbers keep the model's shape, and so its compiled code.
    held = {
        name: value.with_values(np.full(value.times.shape, system[name]))
        for name, value in dynamics.inputs(model).items()
        if isinstance(value, Knots)
    }
    direction, times = np.zeros(len(_scalable(model))), np.full(_TIMES, length)
    rows, _, status, _ = _solved(model.replace(held), direction, times, start, np.True_, positive, 1e-7)[2]
    return np.asarray(rows)[-1, : start.size] if status == Status.FINISHED else None


def _solved(model: Model, *arguments: Any) -> Any:
    def attempt(implicit: bool) -> Any:
        is_long = is_large(model) or (implicit and not is_small(model))
        solve: Any = _optimised_run if is_long else _run
        return solve(model, *arguments, implicit)

    return to_numpy(explicit_first(attempt, lambda found: found[2][2]))


def _scalable(model: Model) -> list[str]:
    """An array by group is scaled as a whole."""
    strata = dynamics.structure(model).strata
    return [
        name
        for name, value in model.parameters.items()
        if isinstance(value, Knots) or (eqx.is_inexact_array(value) and (value.ndim == 0 or strata.of(name)))
    ]


def _peak_weights(model: Model) -> tuple[list[str], np.ndarray]:
    names = dynamics.formulation(model)
    people = [name for name in names.infected if name not in names.not_people]
    groups = {ALL_INFECTED: people or list(names.infected)}
    groups.update({name: [name] for name in names.infected if len(names.infected) <= _MAX_PEAKS})
    columns = [np.isin(names.structure.compartments, names.entries(members)) for members in groups.values()]
    return list(groups), np.array(columns, dtype=float)


def _scaled(value: Any, factor: Array) -> Any:
    return value.with_values(value.values * factor) if isinstance(value, Knots) else value * factor


def _solve(
    model: Model,
    direction: Any,
    times: Any,
    start: Any,
    use_start: Any,
    in_logs: Any,
    tolerance: Any,
    implicit: bool,
) -> Any:
    """The peaks and total infections; their change as parameters grow in proportion; and the run itself.

    With `use_start` it begins at `start`, and leaves out events.
    """
    structure, size = dynamics.structure(model), start.size
    is_infected = np.isin(structure.compartments, structure.infected)
    # Rounding must not seed an infection that the start leaves out.
    infected, absent = in_logs & is_infected, use_start & (start == 0) & is_infected

    @opaque
    def plain(x: Array) -> Array:
        # In a trough too deep for floats, the infected equations are linear: only their ratios count.
        lift = jnp.maximum(-200.0 - jnp.max(jnp.where(infected, x, -1e300)), 0.0)
        x = x + jnp.where(infected, lift, 0.0)
        return jnp.where(in_logs, jnp.exp(jnp.clip(x, -600.0, 100.0)), jnp.where(absent, 0.0, x))

    def measures(step: Array) -> tuple[Any, Any]:
        factors = zip(_scalable(model), 1 + step * direction, strict=True)
        moved = model.replace({name: _scaled(model.parameters[name], factor) for name, factor in factors})
        own, events = equations_of(moved, lambda values: [jnp.where(use_start, 0.0, values["infections"])])

        def rates(t: Array, x: Array) -> Array:
            state = plain(x[:size])
            change = own(t, jnp.concatenate([state, x[size:]]))
            return jnp.concatenate([change[:size] / jnp.where(in_logs, state, 1.0), change[size:]])

        counts: Any = events and events.occurrences
        events = events and events._replace(occurrences=lambda t, x: jnp.where(use_start, 0.0, counts(t, x)))
        first = jnp.where(use_start, jnp.where(in_logs, jnp.log(start), start), dynamics.initial_state(moved))
        solution = integrate(
            Equations(rates, events),
            coupled_start(moved, first),
            jnp.zeros(()),
            times,
            people=structure.is_people,
            jumps=dynamics.knot_times(moved),
            peaks=_peak_weights(model)[1],
            tolerance=tolerance,
            differentiation="forward",
            max_steps=MAX_STEPS // 4,
            implicit=implicit,
        )
        assert solution.peaks is not None
        rows = jnp.hstack([jax.vmap(plain)(solution.states), solution.settings])
        course = (rows, solution.peaks.times, solution.status, solution.negative.found)
        return (solution.peaks.values, solution.totals[-1, 0]), course

    return jax.jvp(measures, (0.0,), (1.0,), has_aux=True)


def _effective_r(model: Model, times: Any, rows: Any) -> Array:
    def at(moment: tuple[Array, Array]) -> Array:
        now, state = with_settings(model, moment[1])
        return effective_reproduction_number(now, moment[0], state)

    return jax.lax.map(at, (times, rows))


_run, _effective = quick_kernel(_solve), quick_kernel(_effective_r)
# Only with many groups, or implicit steps in many compartments, does the work repay optimising it.
_optimised_run, _optimised_effective = kernel(_solve), kernel(_effective_r)
