"""One step of each run, by each method. A step never passes `stop`, and all its draws are fresh."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.stochastic import sampling
from covjax.stochastic.chain import Chain
from covjax.stochastic.rows import Rows, each, first_past, greatest, least_by_column, take, total

# Why a run failed.
BAD_RATE, PAST_BOUND, NEGATIVE, TOO_LONG, ENDLESS_EVENTS = range(1, 6)
# Thinning's bound is this many times the highest total rate at a step's start, middle and end.
_MARGIN = 1.25
# A step lasts at most this share of the time in which continuous compartments turn over.
_DRIFT = 0.1
# With fewer infected people than this, leaps shorten in proportion: the fate of an outbreak is decided there.
_FEW = 8


class ChainStep(NamedTuple):
    t: Array
    x: Rows
    counts: Rows  # how often each reaction happened
    integrals: tuple[Array, ...]
    failure: Array  # 0, or why the run cannot go on


def draws_per_step(chain: Chain, leap: bool) -> int:
    return 2 * chain.reactions.jumps.size if leap else 2


def direct(chain: Chain, t: Array, x: Rows, stop: Array, position: Array) -> ChainStep:
    """Gillespie's direct method, for rates that are constant between jumps."""
    rates, integrands = chain.rates(t, x)
    end, level = _proposal(t, stop, jnp.abs(total(rates)), position)
    counts = first_past(rates, level)
    integrals = tuple((end - t) * one for one in integrands)
    return ChainStep(end, chain.moved(x, counts), counts, integrals, _failure(chain, rates))


def thinning(chain: Chain, t: Array, x: Rows, stop: Array, position: Array, instant: Array) -> ChainStep:
    """Propose a jump at a rate above the true one, and keep it with the ratio of the two (Lewis and Shedler).

    The three samples that give the bound are also the stages of Kutta's third-order method, which carries
    the continuous compartments and the integrals.
    """

    def drifted(counts: Rows) -> Rows:
        return chain.moved(x, chain.by_kind(each(jnp.zeros_like, counts), counts)) if chain.drifts else x

    def integral(a: Array, b: Array, c: Array) -> Array:
        return h * s * (a + s * ((4 * b - 3 * a - c) / 2 + s * (a - 2 * b + c) * (2 / 3)))

    stop = jnp.minimum(stop, t + _DRIFT / _drift_speed(chain, t + instant, x))
    h, latest = stop - t, jnp.maximum(stop - instant, t + instant)
    first = chain.rates(t + instant, x)
    middle = chain.rates(t + h / 2, drifted(each(lambda a: h / 2 * a, first[0])))
    last = chain.rates(latest, drifted(each(lambda a, b: h * (2 * b - a), first[0], middle[0])))
    samples = (total(chain.by_kind(sample[0])) for sample in (first, middle, last))
    bound = _MARGIN * jnp.abs(functools.reduce(jnp.maximum, samples))
    end, level = _proposal(t, stop, bound, position)
    s = jnp.where(h > 0, (end - t) / h, 0.0)
    moved, integrals = each(integral, first, middle, last)
    rates = chain.by_kind(chain.rates(jnp.minimum(end, latest), drifted(moved))[0])
    counts = chain.by_kind(first_past(rates, level), moved)
    failure = jnp.where((end < stop) & (total(rates) > bound), PAST_BOUND, _failure(chain, first[0]))
    return ChainStep(
        end, chain.moved(x, counts), counts, integrals, jnp.where(bound < jnp.inf, failure, BAD_RATE)
    )


def leap(
    chain: Chain, t: Array, x: Rows, stop: Array, position: Array, instant: Array, size: Array
) -> ChainStep:
    """The weak trapezoidal leap of Anderson and Koyama (2012). Its bias is of second order in its length."""
    rates = chain.rates(t + instant, x)[0]
    speed = greatest(each(lambda lost, held: lost / jnp.maximum(held, 1.0), chain.lost(x, rates), x))
    speed = jnp.maximum(speed, _drift_speed(chain, t + instant, x))
    if chain.infected_rows.size:
        infected, growth = chain.infected(x), chain.infected(chain.moved(each(jnp.zeros_like, x), rates))
        speed = jnp.maximum(speed, growth / jnp.maximum(infected, 1.0))
        speed = speed * jnp.where(infected > 0, jnp.maximum(_FEW / infected, 1.0), 1.0)
    # Equal leaps up to the stop, so that the last is no sliver.
    leaps = jnp.ceil((stop - t) * speed / size)
    h = (stop - t) / jnp.where(leaps > 1, leaps, 1.0)
    early = _fired(chain, x, each(lambda rate: h / 2 * rate, rates), position)
    halfway = chain.moved(x, early)
    later, integrands = chain.rates(t + h / 2, halfway)
    means = each(lambda a, b: h * (b - a / 2), rates, later)
    late = _fired(chain, halfway, means, sampling.skipped(position, chain.reactions.jumps.size))
    end, integrals = jnp.where(h < stop - t, t + h, stop), tuple(h * one for one in integrands)
    failure = jnp.where(jnp.isfinite(total(later)), _failure(chain, rates), BAD_RATE)
    return ChainStep(end, chain.moved(halfway, late), each(jnp.add, early, late), integrals, failure)


def _proposal(t: Array, stop: Array, rate: Array, position: Array) -> tuple[Array, Array]:
    """The time of the next point of a Poisson process and a level below `rate`; or `stop` and infinity."""
    due = t - sampling.log(sampling.uniform(position)) / rate
    level = sampling.once(jnp.where(due < stop, sampling.uniform(position, 1) * rate, jnp.inf), position)
    return jnp.where(due < stop, due, stop), level


def _fired(chain: Chain, x: Rows, means: Rows, position: Array) -> Rows:
    """Poisson counts. Where they ask more of a compartment than it holds, each gets its share of it."""

    def draw(mean: Array, room: Array, number: Any) -> Array:
        count = sampling.poisson(jnp.maximum(mean, 0.0), sampling.uniform(position, number), position)
        return jnp.minimum(count, room)

    counts, losses = each(draw, means, chain.room(x), chain.rows(np.arange(len(means)))), chain.losses
    if np.unique(losses.rows).size < losses.rows.size:
        shares = each(lambda held, asked: held / jnp.maximum(asked, 1.0), x, chain.lost(x, counts))
        least = least_by_column(losses, take(shares, losses.rows))
        counts = each(lambda count, share: jnp.floor(count * jnp.minimum(share, 1.0)), counts, least)
    return chain.by_kind(counts, means)


def _failure(chain: Chain, rates: Rows) -> Array:
    size = total(each(jnp.abs, rates))
    negative = greatest(each(jnp.negative, chain.by_kind(rates)))
    return jnp.where((size < jnp.inf) & (negative <= 1e-9 * size + 1e-12), 0, BAD_RATE)


def _drift_speed(chain: Chain, t: Array, x: Rows) -> Array:
    """How fast the continuous flows answer a change in the continuous compartments."""
    if not chain.drifts:
        return jnp.zeros_like(t)
    continuous = chain.rows(~chain.is_people & (np.arange(chain.size) < chain.compartments))
    change = each(lambda row, flag: jnp.zeros_like(row) + flag, x, continuous)
    slopes = jax.jvp(lambda x: chain.rates(t, x)[0], (x,), (change,))[1]
    speeds = each(lambda slope: jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0.0), slopes)
    return greatest(chain.by_kind(each(jnp.zeros_like, speeds), speeds))
