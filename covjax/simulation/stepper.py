"""The solver and step-size controller that covjax gives to diffrax."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.simulation.margins import Scales
from covjax.simulation.precision import follows_trough, inside, instant, strain_after, trough_floor
from covjax.simulation.records import Highest, Peaks, SignRecord
from covjax.simulation.rosenbrock import MAX_INVERTED, rosenbrock_step
from covjax.simulation.runge_kutta import DenseOutput, Step, explicit_step, tsit5
from covjax.simulation.sliding import Regime
from covjax.simulation.switching import Switching, Verdict

# The implicit method takes over after this many steps, each shorter than this share of the whole span.
_PATIENCE = 150
_SHORT_STEP = 1 / 2000
_MAX_GROWTH = 5.0
_IDLE_STEP = 1 / 256  # of the span: with no one infected, no error limits the steps of a gradient by a seed


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """What every step of one solve needs. It is not a pytree: the loop closes over its arrays."""

    switching: Switching
    scales: Scales
    stop_count: int
    lag: Any  # of the output times
    people: np.ndarray | None  # None where signs are not checked
    peak_weights: Any
    implicit: bool
    next_stop: Callable[[Array], Array]
    watch: Callable[[Array, Array], Array] | None
    is_long: bool
    infected: np.ndarray  # flags for the compartments, as is `seeded`
    seeded: Any

    @functools.cached_property
    def step(self) -> Callable[..., Any]:
        """Traced once, though diffrax traces its loop three times."""
        return jax.jit(functools.partial(_step, self))


class SolverState(NamedTuple):
    short_steps: Array
    strain: Array  # of following a trough
    switches: Array
    regime: Regime
    signs: SignRecord | None
    peaks: Peaks | None
    highest: Highest | None
    slope: Array | None  # at the start of the next step, where nothing can make it jump

    @property
    def is_stiff(self) -> Array:
        return self.short_steps >= _PATIENCE


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Float[Array, " n"]
    dense: DenseOutput
    lag: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        elapsed = t0 - self.lag - self.t0
        elapsed -= jax.lax.stop_gradient(jnp.minimum(elapsed, 0.0))
        return self.y0 + self.dense.change(elapsed / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0))


class Solver(diffrax.AbstractSolver):
    """Tsit5, then Rodas5P if the equations prove stiff. Both have order 5, so a needless turn costs little.

    Under `vmap` a batch turns together: otherwise every step would run both methods.
    """

    setup: Setup = eqx.field(static=True)

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = _Quartic

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> SolverState:
        switching, weights, zero = self.setup.switching, self.setup.peak_weights, jnp.zeros((), dtype=int)
        peaks = None
        if weights is not None:
            peaks = Peaks(jnp.sum(weights * y0[: weights.shape[1]], axis=1), jnp.zeros(len(weights)) + t0)
        regime = switching.start(t0, y0[: switching.coupled])
        signs = None if self.setup.people is None else SignRecord.empty(y0, self.setup.people.size)
        is_smooth = not (switching.has_switches or switching.is_watched or self.setup.stop_count)
        slope = switching.rates(t0, y0[: switching.coupled], regime) if is_smooth else None
        highest = None
        if self.setup.watch:
            shape = jax.eval_shape(self.setup.watch, t0, y0[: switching.coupled]).shape
            highest = Highest(jnp.full(shape, -np.inf, dtype=float), jnp.zeros(shape))
        return SolverState(zero, jnp.zeros(()), zero, regime, signs, peaks, highest, slope)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        return self.setup.step(t0, t1, y0, solver_state)


def _step(setup: Setup, t0: Array, t1: Array, y0: Array, state: SolverState) -> Any:
    switching, scales, length = setup.switching, setup.scales, t1 - t0

    def clock(t: Array) -> Array:
        return inside(t, t0, t1, scales.span) if setup.stop_count else t

    def field(t: Array, y: Array) -> Array:
        return switching.rates(clock(t), y[: switching.coupled], state.regime)

    def explicit() -> tuple[Step, Array | None]:
        step, slope = explicit_step(
            tsit5(), field, t0, length, y0, switching.coupled, state.slope, is_long=setup.is_long
        )
        if setup.implicit and step.dense:  # both methods must give one shape
            step = step._replace(dense=DenseOutput(step.dense.powers()))
        return step, None if state.slope is None else slope

    def implicit() -> tuple[Step, Array | None]:
        """A solve never turns back to explicit steps, so the slope may go stale."""
        return rosenbrock_step(
            field, t0, jnp.where(length > 0, length, 1e-100), y0, switching.coupled
        ), state.slope

    result = diffrax.RESULTS.successful
    if setup.implicit:
        (y1, error, dense), slope = jax.lax.cond(eqxi.unvmap_any(state.is_stiff), implicit, explicit)
    else:
        (y1, error, dense), slope = explicit()
        result = diffrax.RESULTS.where(state.is_stiff, diffrax.RESULTS.dt_min_reached, result)
    floors, prevalence = _floors(setup, jax.lax.stop_gradient(y0), state.is_stiff)
    floors = jnp.where(follows_trough(state.strain, length, scales.span), floors, scales.floor)
    in_trough = jnp.any(floors < scales.floor)
    excess = _largest(error / (floors + jnp.maximum(jnp.abs(y0), jnp.abs(y1)))) / scales.tolerance
    ends, none = jnp.stack([t0, t1]), jnp.zeros(0, dtype=bool)
    verdict = Verdict(
        excess <= 1, jnp.full((), np.inf), jnp.zeros(()), y1, y1, state.regime, jnp.array(False), none
    )
    if switching.is_watched:
        # Rates that are undefined in a stale regime must not spoil the step that mends it.
        y1, excess = jnp.where(length == 0, y0, y1), jnp.where(length == 0, 0.0, excess)
        verdict = switching.review(
            clock(ends),
            length,
            jnp.stack([y0, y1]),
            state.regime,
            excess <= 1,
            scales=scales,
        )
    # A trough takes many steps, which is less of a sign of stiffness.
    short = _SHORT_STEP * jnp.where(in_trough, 0.2, 1.0)
    longest = jnp.minimum(verdict.longest, jnp.where(prevalence == 0, _IDLE_STEP * scales.span, np.inf))
    state = SolverState(
        state.short_steps + ((excess > 0.01) & (length < short * scales.span)),
        strain_after(state.strain, in_trough & ~verdict.switched, length, excess, scales.span),
        state.switches + verdict.switched,
        verdict.regime,
        state.signs and state.signs.after(ends, y0, dense, verdict, np.asarray(setup.people), scales),
        state.peaks and state.peaks.after(ends, y0, dense.powers(), verdict, setup.peak_weights),
        state.highest
        and setup.watch
        and state.highest.after(ends, y0[: switching.coupled], dense, setup.watch, scales.span),
        slope,
    )
    judgement = (excess, verdict.accept, longest, verdict.shift)
    return verdict.after, judgement, {"y0": y0, "dense": dense, "lag": setup.lag}, state, result


def _floors(setup: Setup, y: Array, is_stiff: Array) -> tuple[Any, Any]:
    """The error floor of each row, and the highest infected compartment.

    One that starts with cases has a floor of its own, so that a rare strain is followed beside a common one.
    """
    floor, infected = setup.scales.floor, setup.infected
    if not infected.any():
        return floor, np.inf
    sizes = jnp.where(infected, jnp.abs(y[: infected.size]), 0.0)
    prevalence = jnp.max(sizes)
    levels = jnp.where(setup.seeded, sizes, infected * prevalence)
    if setup.switching.coupled > MAX_INVERTED:  # GMRES cannot resolve rows so far below the others
        levels *= ~is_stiff
    return trough_floor(floor, jnp.pad(levels, (0, y.size - infected.size))), prevalence


class Controller(diffrax.AbstractStepSizeController):
    """Steps as long as their error allows, cut short by stops and switches. Its state is the uncut length."""

    setup: Setup = eqx.field(static=True)

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Callable[..., Any],
        error_order: Any,
    ) -> tuple[Array, Array]:
        return self._end(t0, jnp.zeros(()) if self.setup.switching.has_switches else dt0), dt0

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        excess, accept, longest, shift = y_error
        accept, length = accept > 0, jax.lax.stop_gradient(t1 - t0)
        factor = jnp.clip(0.9 * excess**-0.2, jnp.where(excess <= 1, 1.0, 0.2), _MAX_GROWTH)
        proposal = jnp.where(
            factor == _MAX_GROWTH, jnp.maximum(controller_state, factor * length), factor * length
        )
        proposal = jax.lax.stop_gradient(jnp.minimum(proposal, self.setup.scales.span / 16))
        start = jnp.where(accept, t1 + shift, t0)
        stalled = proposal <= 1e-15 * jnp.abs(start) + 1e-60 * self.setup.scales.span
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        return accept, start, self._end(start, jnp.minimum(proposal, longest)), False, proposal, result

    def _end(self, start: Array, length: Array) -> Array:
        """A step of length zero keeps the derivatives of its start. Any other takes them up."""
        end = jax.lax.stop_gradient(start + length)
        if self.setup.stop_count:
            stop = self.setup.next_stop(start + instant(start, self.setup.scales.span) / 3)
            end = jnp.where(end >= stop, stop, end)
        return jnp.where(length == 0, start, end) if self.setup.switching.has_switches else end


def _largest(scaled_error: Array) -> Array:
    size = jnp.abs(jax.lax.stop_gradient(scaled_error))
    return jnp.max(jnp.where(jnp.isnan(size), jnp.inf, size), initial=1e-30)
