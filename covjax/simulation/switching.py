"""The one treatment of switches and events, for one run. Any stepping loop can use it.

A step is taken with every switch held in its mode, so it is smooth. If a margin has crossed zero, the step
is taken again to end there, and the mode changes. Whatever else falls due at that instant follows in steps
of length zero: other switches first, then events in their order.

Step lengths carry no derivatives. At a switch, the time and state gain those of its movement, by the
implicit function theorem, and the next step gives them back with the rates of the other side.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covjax.model.jaxprs import pruned
from covjax.model.switches import Switches
from covjax.simulation.equations import Equations
from covjax.simulation.margins import Margins, Scales, first_crossing, measure
from covjax.simulation.precision import instant, output_lag
from covjax.simulation.sliding import Regime, mixed_rates

# Swings about a threshold are followed until they are this many times its noise.
_LAST_SWING = 3e5
_SIDES = np.array([[-1.0], [1.0]])  # the change of mode when each margin runs out


class Verdict(NamedTuple):
    """What becomes of a step."""

    accept: Bool[Array, ""]
    longest: Array  # the next step may be no longer
    shift: Array  # zero, with the derivatives of the time of a switch
    before: Array  # the state at the step's end, before any event
    after: Array
    regime: Regime
    switched: Bool[Array, ""]
    fired: Bool[Array, " events"]


class _Due(NamedTuple):
    stale: Bool[Array, " switches"]
    crossing: Bool[Array, "2 switches"]
    events: Bool[Array, " events"]
    returning: Bool[Array, "2 switches"]  # just crossed, and pushed straight back

    @property
    def anything(self) -> Array:
        return jnp.any(jnp.concatenate([part.ravel() for part in self]))


class Switching:
    """`equations`, with their switches found. `x` is an example of the coupled rows."""

    def __init__(self, equations: Equations, t: Array, x: Array) -> None:
        self.events, self.coupled = equations.events, x.size

        def traced(t: Array, x: Array) -> tuple[Array, Array]:
            return equations.rates(t, x), self.events.occurrences(t, x) if self.events else jnp.zeros(0)

        self.switches = Switches(traced, t, x)
        self.has_switches = bool(self.switches.size or self.events)
        self.is_watched = self.has_switches or self.switches.has_pulses
        # One trace serves every stage of every method.
        self.rates = pruned(lambda t, x, regime: mixed_rates(self.switches, t, x, regime)[0])

    def start(self, t: Array, x: Array) -> Regime:
        """Events due at time 0 are still to come. At a later start, they have happened."""
        t, x = jax.lax.stop_gradient((t, x))
        reading = self.switches.detached()(t + 10 * instant(t, 0.0), x)
        counted, size = jnp.nan_to_num(reading.outputs[1]), self.switches.size
        if self.events:
            counted = jnp.where(self.events.at_start & (t == 0), 0.0, counted)
        zeros, never = jnp.zeros(size), jnp.full((2, size), -np.inf, dtype=float)
        fired = jnp.where(t == 0, 0.0, counted)
        return Regime(reading.natural, zeros, never, jnp.full(size, -1, dtype=int), zeros, counted, fired)

    def review(
        self,
        times: Array,
        length: Array,
        states: Array,
        regime: Regime,
        accurate: Array,
        *,
        scales: Scales,
    ) -> Verdict:
        """Judge a step, from the two `times` and `states` at its ends and whether its error was small."""
        judge = pruned(functools.partial(self._judge, self.switches.detached()))
        still = jax.lax.stop_gradient((times, length, states, regime, scales))
        accept, longest, end, due = judge(*still, accurate)
        y, none = states[1], jnp.zeros(regime.fired.shape, dtype=bool)
        verdict = Verdict(accept, longest, jnp.zeros(()), y, y, regime, jnp.asarray(False), none)
        if due is None:
            return verdict
        acts = accept & due.anything

        def act() -> Verdict:
            changed = self._act(times[1], verdict, due, end, scales)
            return jax.tree.map(lambda new, old: jnp.where(acts, new, old), changed, verdict)

        return jax.lax.cond(eqxi.unvmap_any(acts), act, lambda: verdict)

    def _judge(
        self,
        switches: Switches,
        times: Array,
        length: Array,
        states: Array,
        regime: Regime,
        scales: Scales,
        accurate: Array,
    ) -> tuple[Array, Array, Margins, _Due | None]:
        """Whether the step stands, the longest next step, and the margins and what is due at its end."""
        secant = jnp.where(accurate & (length > 0), (states[1] - states[0]) / length, 0.0)[: self.coupled]
        exact = self.events.settings if self.events else 0
        both = jax.vmap(lambda t, y: measure(switches, t, y[: self.coupled], regime, scales, secant, exact))(
            times, states
        )
        start, end = (jax.tree.map(lambda pair, k=k: pair[k], both) for k in (0, 1))
        smooth = length <= jnp.minimum(start.longest, end.longest)
        longest = jnp.where(accurate & smooth, 0.7 * end.longest, 0.7 * start.longest)
        longest = jnp.where(
            smooth, longest, jnp.minimum(longest, jnp.maximum(0.7 * end.longest, 0.2 * length))
        )
        if not self.has_switches:
            return accurate & smooth, longest, end, None

        overdue = (length > 0) & self._due(times[0], start, regime, scales).anything
        share = jnp.where(accurate & smooth & (length > 0), first_crossing(start, end, length), 1.0)
        least = instant(times[1], scales.span) / 4
        retry = (share < 1) & (length > 2 * least)
        accept = accurate & smooth & ~overdue & ~retry
        # A switch in time alone is aimed at, which saves the step that would overshoot it.
        nearing = ~switches.on_state & (end.slopes < 0) & (end.values > 0)
        aim = jnp.min(jnp.where(nearing, (end.values + end.noise / 2) / -end.slopes, np.inf), initial=np.inf)
        longest = jnp.where(accept, jnp.minimum(longest, jnp.maximum(aim, least)), longest)
        longest = jnp.where(retry, jnp.clip(share * length, least, length - least), longest)
        return accept, jnp.where(overdue, 0.0, longest), end, self._due(times[1], end, regime, scales)

    def _due(self, t: Array, now: Margins, regime: Regime, scales: Scales) -> _Due:
        # A slope that would not leave the noise in the whole run says nothing.
        falling = -now.slopes * scales.span > 1e3 * now.noise
        just_crossed = (t - regime.crossed[0] <= instant(t, scales.span)) & (regime.across == _SIDES)
        returning = falling & just_crossed & self.switches.can_slide & (regime.leader < 0)
        crossing = falling & (now.values <= 0) & ~returning
        return _Due(now.stale, crossing, now.occurrences != regime.counted, returning)

    def _act(self, t: Array, verdict: Verdict, due: _Due, now: Margins, scales: Scales) -> Verdict:
        """Do the first thing that is due."""
        (regime, clock), y = jax.lax.stop_gradient((verdict.regime, t)), verdict.before
        shift, fired, stale = jnp.zeros(()), verdict.fired, jnp.any(due.stale)
        crosses = ~stale & jnp.any(due.crossing)
        busy = stale | crosses
        event = _first((now.occurrences > regime.counted) & ~busy) if self.events else fired
        if self.switches.size:
            returns = ~stale & ~crosses & ~jnp.any(due.events)
            chosen = _first(jnp.where(crosses, due.crossing, due.returning & returns))
            on_threshold = chosen & (regime.leader < 0)
            shift, y = self._arrive(t, y, regime, on_threshold & crosses, event, now, scales)
            regime = jax.jit(self._cross)(clock, regime, on_threshold, crosses, now, scales)
            regime = _end_slides(regime, chosen & ~on_threshold, due.stale, now)
        if self.events:
            fired = event & ~(self.events.once & (regime.fired > 0))
            counted = jnp.where(event, self.events.counted(regime.counted, now.occurrences), regime.counted)
            regime = regime._replace(
                counted=jnp.where(busy, regime.counted, jnp.minimum(counted, now.occurrences)),
                fired=regime.fired + fired,
                # After an event, a threshold that is crossed again is no sign of sliding.
                crossed=jnp.where(jnp.any(fired), -np.inf, regime.crossed),
            )
        after = y + self.events.jump(t + shift, y[: self.coupled], fired) if self.events else y
        return Verdict(verdict.accept, jnp.zeros(()), shift, y, after, regime, jnp.asarray(True), fired)

    def _arrive(
        self, t: Array, y: Array, regime: Regime, chosen: Array, event: Array, now: Margins, scales: Scales
    ) -> tuple[Array, Array]:
        """The shift of time and the state, with the first and second derivatives of the switch's own.

        An `event` goes back to its own time, since another of the same instant may have been crossed last.
        """
        speed = jnp.where(jnp.any(chosen), jnp.sum(jnp.where(chosen, -_SIDES * now.slopes, 0.0)), 1.0)

        def newton(t: Array, y: Array) -> Array:
            gaps = self.switches(t, y[: self.coupled], regime.modes).gaps
            gap = jnp.sum(jnp.where(jnp.any(chosen, axis=0), gaps, 0.0))
            if self.events:
                late = self.events.lateness(t, y[: self.coupled])
                gap += jnp.sum(jnp.where(event & (jnp.abs(late) <= output_lag(t, scales.span)), late, 0.0))
            return (jax.lax.stop_gradient(gap) - gap) / speed

        motion = jnp.where(jnp.any(chosen) | jnp.any(event), now.rates, 0.0)
        shift = newton(t, y)
        y += shift * self.rates(t + shift / 2, (y + shift / 2 * motion)[: self.coupled], regime)
        rest = newton(t + shift, y)
        # Taking back most of the overshoot leaves a compartment that has run out at nearly zero.
        past = jnp.sum(jnp.where(chosen & self.switches.on_state, now.values, 0.0)) / jnp.abs(speed)
        back = 0.999 * jnp.maximum(past, -instant(t, scales.span))
        return shift + rest, y + (rest + back) * motion

    def _cross(
        self, t: Array, regime: Regime, chosen: Array, crosses: Array, now: Margins, scales: Scales
    ) -> Regime:
        """Change the chosen mode, or start to slide, together with every switch on the same threshold."""

        def of_chosen(values: Array) -> Array:
            return jnp.sum(jnp.where(chosen, values, 0.0))

        normals = now.tilt / jnp.where(now.slopes < 0, now.slopes, 1.0)
        twins = (now.slopes < 0) & (jnp.abs(now.values) <= 4 * now.noise) & self.switches.on_state
        twins &= jnp.abs(normals - of_chosen(normals)) <= 1e-6 * jnp.abs(of_chosen(normals))
        moving = chosen | (twins & jnp.any(chosen & self.switches.on_state) & (regime.leader < 0))
        members, direction = jnp.any(moving, axis=0), jnp.sum(jnp.where(moving, _SIDES, 0.0), axis=0)

        cycle = of_chosen(jnp.broadcast_to(t - regime.crossed[1], chosen.shape))
        swing = of_chosen(-now.slopes) * cycle / 4
        settles = crosses & (cycle > 0) & (swing < _LAST_SWING * of_chosen(now.noise))
        leaders = members & self.switches.can_slide
        slides = members & (settles | ~crosses) & jnp.any(leaders)
        flips = members & crosses
        return regime._replace(
            modes=regime.modes + jnp.where(flips, direction, 0.0),
            across=jnp.where(members, jnp.where(crosses, -direction, direction), regime.across),
            crossed=jnp.where(
                flips, jnp.stack([jnp.full_like(regime.modes, t), regime.crossed[0]]), regime.crossed
            ),
            leader=jnp.where(slides, jnp.argmax(leaders), regime.leader),
            damping=jnp.where(slides & settles, 0.5 / cycle, regime.damping),
        )


@jax.jit
def _end_slides(regime: Regime, chosen: Array, stale: Array, now: Margins) -> Regime:
    """Leave a threshold on the side whose weight has reached 1, and put stale modes right."""
    sliding, leader = regime.leader >= 0, jnp.maximum(regime.leader, 0)
    ends = sliding & (jnp.any(chosen, axis=0) | stale)[leader]
    to_other_side = ends & (now.values[1] < now.values[0])[leader]
    modes = jnp.where(
        stale & ~sliding, now.natural, regime.modes + jnp.where(to_other_side, regime.across, 0.0)
    )
    return regime._replace(
        modes=modes,
        crossed=jnp.where(ends, -np.inf, regime.crossed),
        leader=jnp.where(ends, -1, regime.leader),
        damping=jnp.where(ends, 0.0, regime.damping),
    )


def _first(flags: Array) -> Array:
    """Only the first flag that is set."""
    order = np.arange(flags.size).reshape(flags.shape)
    return flags & (order == jnp.min(jnp.where(flags, order, flags.size)))
