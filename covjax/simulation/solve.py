"""The adaptive solve that everything else builds on: pure JAX, with a status."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from covjax.core.compilation import without_runtime_checks
from covjax.core.devices import current_device
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.simulation.equations import Equations, Integrands, coupled_start, equations_of
from covjax.simulation.lookup import next_in
from covjax.simulation.margins import Scales
from covjax.simulation.precision import TOLERANCE, error_floor, output_lag
from covjax.simulation.records import Highest, Negative, Peaks
from covjax.simulation.switching import Switching

MAX_STEPS = 200_000
_LONG = 5000  # compartments, past which the stages overflow a CPU's second-level cache
Differentiation = Literal["reverse", "forward"]
R = TypeVar("R")


class Status(enum.IntEnum):
    """Why a solve stopped."""

    FINISHED = 0
    STEP_LIMIT = 1
    SWITCH_LIMIT = 2  # the step limit, with most of the steps spent on switches
    STALLED = 3  # no step was short enough: a rate is undefined or infinite
    STIFF = 4  # and only explicit steps were allowed


class Solution(NamedTuple):
    """Rows past a failure are NaN."""

    states: Float[Array, "times compartments"]
    totals: Float[Array, "times integrands"]
    settings: Float[Array, "times settings"]  # the parameters that events set
    status: Int[Array, ""]
    steps: Array
    last_time: Array
    last_state: Float[Array, " compartments"]
    negative: Negative  # never found, unless signs were checked
    peaks: Peaks | None
    highest: Highest | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.FINISHED

    @property
    def coupled(self) -> Float[Array, "times coupled"]:
        """Rows for `equations.with_settings`."""
        return jnp.concatenate([self.states, self.settings], axis=-1)


def solve(
    model: Model,
    times: Float[Array, " times"],
    integrands: Integrands | None = None,
    *,
    all_flows: bool = False,
    start: Float[Array, " compartments"] | None = None,
    start_time: ArrayLike = 0.0,
    model_at: Callable[[Array], Model] | None = None,
    feedback: Callable[[Model, Array, Array], Model] | None = None,
    jumps: Float[Array, " jumps"] | None = None,
    **options: Any,
) -> Solution:
    """The state at each of the increasing `times`, and the running integral of each integrand.

    `integrands` picks what to total from the model's named values; `all_flows` puts `total_names` before
    them. `model_at(t)` gives a model that changes with time, as under a control, and `feedback(model, t,
    state)` one that follows a rule. Switches in all of these are found; `jumps` adds times to stop at.
    The other options are those of `integrate`.
    """
    stops, structure = dynamics.knot_times(model), dynamics.structure(model)
    return integrate(
        equations_of(model, integrands, all_flows=all_flows, model_at=model_at, feedback=feedback),
        coupled_start(model, start),
        jnp.asarray(start_time, dtype=float),
        times,
        people=structure.is_people,
        infected=structure.infected_slots,
        jumps=stops if jumps is None else jnp.concatenate([stops, jumps]),
        **options,
    )


def integrate(
    equations: Equations,
    x0: Float[Array, " coupled"],
    t0: Array,
    times: Float[Array, " times"],
    *,
    people: np.ndarray,
    jumps: Float[Array, " jumps"],
    edges: Float[Array, " edges"] | None = None,
    count: Array | None = None,
    infected: Sequence[int] = (),
    peaks: Float[ArrayLike, "peaks compartments"] | None = None,
    watch: Callable[[Array, Array], Array] | None = None,
    check_signs: bool = True,
    tolerance: ArrayLike = TOLERANCE,
    differentiation: Differentiation = "reverse",
    max_steps: int = MAX_STEPS,
    implicit: bool = True,
) -> Solution:
    """Solve the equations, with totals that start at zero.

    `people` has a flag for each compartment that may not go negative; a search that solves many times can
    save that check for its end. The `infected` rows keep their relative accuracy through a trough.
    `edges` are more `jumps`, in increasing order. With a `count`, the times after so many repeat the last.
    Each row of `peaks` weighs the compartments into a sum whose highest value is wanted, with its
    derivatives. `watch(t, coupled)` gives any other values whose highest is, with none.
    Without `implicit`, the solve stops where it would have turned to Rodas5P.
    """
    # Imported here, because a command whose kernels are on disk never needs diffrax.
    import diffrax

    from covjax.simulation.diffrax_loop import ForwardMode, PlainForwardMode, ReverseMode
    from covjax.simulation.stepper import Controller, Setup, Solver

    size, times = people.size, jnp.asarray(times)
    switching = Switching(equations, t0, x0)
    span = jax.lax.stop_gradient(times[-1] - t0)
    scales = Scales(tolerance, error_floor(x0[:size]), span)
    lag = output_lag(times[-1], span) if switching.has_switches else jnp.zeros(())
    stops = jnp.concatenate([jumps, switching.switches.table_times()])
    edges = jnp.zeros(0) if edges is None else edges
    next_stop, next_edge = next_in(stops), next_in(edges, is_sorted=True)
    is_infected = np.isin(np.arange(size), infected)
    setup = Setup(
        switching,
        scales,
        stops.size + edges.size,
        lag,
        people if check_signs else None,
        peaks,
        implicit,
        (lambda t: jnp.minimum(next_stop(t), next_edge(t))) if edges.size else next_stop,
        watch,
        differentiation == "forward" and size > _LONG,
        is_infected,
        is_infected & (x0[:size] > 0),
    )
    still: Any = jax.lax.stop_gradient((t0, x0))
    first_rates = switching.switches.detached()(*still).outputs[0]
    reverse = differentiation == "reverse"
    # A solve that a caller may `vmap` is traced with both methods, and a GPU maps its batches.
    forward = ForwardMode() if implicit or current_device().platform != "cpu" else PlainForwardMode()
    # Each holds several copies of the rows, so a large model keeps fewer and repeats more steps.
    checkpoints = int(np.clip(2**21 // first_rates.size, 16, 256))

    def parts(t: Any, y: Array, _: Any) -> tuple[Array, Array, Array]:
        """Saved apart, since cutting up a large table afterwards would copy it."""
        return y[:size], y[x0.size :], y[size : x0.size]

    with without_runtime_checks() as is_unchecked:
        # diffrax never reaches a time past the end, so the repeats cost nothing.
        count = count if is_unchecked and not reverse else None
        is_new = jnp.arange(times.size) < (times.size if count is None else count)
        wanted = times if count is None else jnp.where(is_new, times, times[-1] + span)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: switching.switches(jnp.asarray(t), y[: x0.size]).outputs[0]),
            Solver(setup),
            t0,
            times[-1] + lag,
            _first_step(x0[:size], first_rates[:size], span),
            jnp.concatenate([x0, jnp.zeros(first_rates.size - x0.size)]),
            saveat=diffrax.SaveAt(
                subs=[diffrax.SubSaveAt(ts=wanted + lag, fn=parts), diffrax.SubSaveAt(t1=True)],
                solver_state=True,
            ),
            stepsize_controller=Controller(setup),
            adjoint=ReverseMode(checkpoints) if reverse else forward,
            max_steps=max_steps,
            throw=False,
        )
    (tables, last), (_, last_time) = solution.ys, solution.ts  # type: ignore[misc]
    if count is not None:
        tables = [jnp.where(is_new[:, None], table, table[count - 1]) for table in tables]
    state: Any = solution.solver_state
    steps = solution.stats["num_steps"]
    states, totals, settings = (jnp.where(jnp.isfinite(table), table, jnp.nan) for table in tables)
    limit = jnp.where(10 * state.switches > steps, Status.SWITCH_LIMIT, Status.STEP_LIMIT)
    failure = jnp.where(steps >= max_steps, limit, Status.STALLED)
    failure = failure if implicit else jnp.where(state.is_stiff, Status.STIFF, failure)
    finished = (solution.result == diffrax.RESULTS.successful) & ~jnp.isnan(
        jnp.sum(states[-1]) + jnp.sum(totals[-1]) + jnp.sum(settings[-1])
    )
    return Solution(
        states,
        totals,
        settings,
        jnp.where(finished, Status.FINISHED, failure),
        steps,
        last_time[0],
        last[0, :size],
        state.signs.negative if check_signs else Negative.none(),
        state.peaks,
        state.highest,
    )


def explicit_first(run: Callable[[bool], R], status: Callable[[R], Any]) -> R:
    """`run(implicit)`, with Rodas5P only if it is needed, which saves a third of the compiling."""
    result = run(False)
    return run(True) if (np.asarray(status(result)) == Status.STIFF.value).any() else result


def _first_step(state: Array, rates: Array, span: Array) -> Array:
    """Short enough not to overflow: a rejected step full of NaN would spoil reverse-mode gradients."""
    size = jnp.abs(state)
    speed = jnp.abs(rates) / jnp.where(size > 0, size, jnp.max(size) + 1.0)
    return jax.lax.stop_gradient(1 / jnp.fmax(1e3 / span, 100 * jnp.max(jnp.minimum(speed, 1e12 / span))))
