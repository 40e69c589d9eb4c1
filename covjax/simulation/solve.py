"""The adaptive solve that everything else builds on: pure JAX, with a status."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.core.compilation import without_runtime_checks
from covjax.model import dynamics, vectorised
from covjax.model.base import Model, Values

TOLERANCE = 1e-9
MOST_STEPS = 200_000
Differentiation = Literal["reverse", "forward"]


class Solution(NamedTuple):
    """Rows past a failure are NaN."""

    states: Float[Array, "times compartments"]
    totals: Float[Array, "times integrands"]
    converged: Bool[Array, ""]
    steps: Array
    last_time: Array
    last_state: Float[Array, " compartments"]


def solve(
    model: Model,
    times: Float[Array, " times"],
    integrands: Callable[[Values], list[Any]] | None = None,
    *,
    all_flows: bool = False,
    start: Float[Array, " compartments"] | None = None,
    start_time: ArrayLike = 0.0,
    model_at: Callable[[Array], Model] | None = None,
    **options: Any,
) -> Solution:
    """The state at each of the increasing `times`, and the running integral of each integrand.

    `integrands` picks what to total from the model's named values; `all_flows` puts every flow and
    `infections` before them. `model_at` gives a model that changes with time, as under a control.
    The options are those of `integrate`.
    """
    y0 = dynamics.initial_state(model) if start is None else start
    size = y0.size

    def field(t: Array, y: Array) -> Array:
        now = model_at(t) if model_at else model
        return vectorised.with_totals(now, t, y[:size], integrands or (lambda _: []), all_flows)

    t0 = jnp.asarray(start_time, dtype=float)
    count = jax.eval_shape(field, t0, y0).size - size
    options.setdefault("jumps", dynamics.jump_times(model))
    return integrate(field, jnp.concatenate([y0, jnp.zeros(count)]), t0, times, coupled=size, **options)


def integrate(
    field: Callable[[Array, Array], Array],
    y0: Float[Array, " n"],
    t0: Array,
    times: Float[Array, " times"],
    *,
    coupled: int,
    jumps: Float[Array, " jumps"],
    tolerance: ArrayLike = TOLERANCE,
    differentiation: Differentiation = "reverse",
    most_steps: int = MOST_STEPS,
) -> Solution:
    """Solve `y' = field(t, y)`, where the entries after the first `coupled` are running totals."""
    # Imported here, because a command whose kernels are on disk never needs diffrax.
    import diffrax

    from covjax.simulation.switching import SwitchingSolver

    span = jax.lax.stop_gradient(times[-1] - t0)
    controller: Any = diffrax.PIDController(
        rtol=tolerance,  # type: ignore[arg-type]
        atol=tolerance * error_floor(y0[:coupled]),
        norm=_largest,
        dtmax=span / 16,  # so that a late event in a quiet system is not stepped over
        factormax=5.0,
    )
    if jumps.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    reverse = differentiation == "reverse"
    with without_runtime_checks():
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y)),
            SwitchingSolver(span, coupled),
            t0,
            times[-1],
            _first_step(field, t0, y0, coupled, span),
            y0,
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=controller,
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=256) if reverse else diffrax.ForwardMode(),
            max_steps=most_steps,
            throw=False,
        )
    (rows, last), (_, last_time) = solution.ys, solution.ts  # type: ignore[misc]
    converged = (solution.result == diffrax.RESULTS.successful) & jnp.all(jnp.isfinite(rows))
    rows = jnp.where(jnp.isfinite(rows), rows, jnp.nan)
    steps = solution.stats["num_steps"]
    return Solution(rows[:, :coupled], rows[:, coupled:], converged, steps, last_time[0], last[0, :coupled])


def error_floor(y0: Array) -> Array:
    """Errors are relative down to well below one person, or below the seed of a model in fractions."""
    sizes = jax.lax.stop_gradient(jnp.abs(y0))
    return 1e-3 * jnp.min(jnp.where(sizes > 1e-30, sizes, 1.0), initial=1.0)


def _first_step(
    field: Callable[[Array, Array], Array], t0: Array, y0: Array, coupled: int, span: Array
) -> Array:
    """Short enough not to overflow: a rejected step full of NaN would spoil reverse-mode gradients."""
    size = jnp.abs(y0[:coupled])
    speed = jnp.abs(field(t0, y0)[:coupled]) / jnp.where(size > 0, size, jnp.max(size) + 1.0)
    return jax.lax.stop_gradient(1 / jnp.fmax(1e3 / span, 100 * jnp.max(jnp.minimum(speed, 1e12 / span))))


def _largest(scaled_error: Array) -> Array:
    # A floor keeps the derivative of the controller's power finite where the error is zero.
    size = jnp.abs(jax.lax.stop_gradient(scaled_error))
    return jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size), initial=1e-12)
