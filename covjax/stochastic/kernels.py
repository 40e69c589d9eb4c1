"""A block of runs. They advance side by side in lanes, and a lane whose run has ended takes the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import wide_kernel
from covjax.simulation.equations import coupled_start
from covjax.stochastic import events, sampling, steps
from covjax.stochastic.chain import Chain, Subject
from covjax.stochastic.rows import Rows, each, joined, total
from covjax.stochastic.stops import INSTANT

# Writing a state costs more than a step of the direct method, so that takes several for each. Free lanes
# are refilled after several writes.
_DIRECT_STEPS, _WRITES = 8, 8
_IDLE = -1  # the failure of a lane for which no run is left


class Job(NamedTuple):
    """All of an ensemble but the numbers of its runs."""

    subject: Subject
    stops: Any  # increasing times, up to the horizon, between which rates are smooth in time
    limits_from: Any
    seed: Any
    leap_size: Any  # None for exact runs
    max_steps: Any
    outputs: int  # evenly spaced times, from 0 to the horizon
    lanes: int
    block: int


class Record(NamedTuple):
    """What is kept of each run."""

    peaks: tuple[Any, ...]
    peak_times: tuple[Any, ...]
    totals: tuple[Any, ...]  # those integrated, then those counted
    held: tuple[Any, ...]  # 1 for each limit that has not been broken
    last_infected: Any  # the last time at which anyone was
    failure: Any


class _Lanes(NamedTuple):
    run: Array  # within the block
    position: Array  # in the run's random stream
    t: Array
    stop: Array  # the index of the next
    x: Rows
    memory: events.Memory | None
    record: Record


class _Runner:
    def __init__(self, job: Job) -> None:
        self.job, self.chain, self.stops = job, Chain(job.subject), jnp.asarray(job.stops)
        self.horizon, self.instant = self.stops[-1], INSTANT * self.stops[-1]
        self.leaps = job.leap_size is not None
        self.is_direct = self.chain.is_steady and not self.leaps
        self.steps = _DIRECT_STEPS if self.is_direct and self.chain.is_small else 1

    def goes_on(self, now: _Lanes) -> Array:
        return (now.t < self.horizon) & (now.record.failure == 0)

    def begin(self, run: Array, first: Array, count: Array) -> _Lanes:
        chain, subject, zero = self.chain, self.job.subject, jnp.zeros(self.job.lanes)
        position, start = sampling.stream(self.job.seed, first + run), coupled_start(subject.model)[:, None]
        rounded = jnp.floor(start + sampling.uniform(position, np.arange(chain.size)[:, None]))
        whole = jnp.abs(start - jnp.round(start)) <= 1e-9 + 1e-13 * start
        x = jnp.where(chain.is_people[:, None], jnp.where(whole, jnp.round(start), rounded), start)
        peaks, totals = len(subject.wanted.peaks), len(subject.wanted.totals) + len(subject.counted)
        held, failure = (zero + 1,) * len(subject.limits), jnp.where(run < count, 0, _IDLE).astype(int)
        record = Record((zero - jnp.inf,) * peaks, (zero,) * peaks, (zero,) * totals, held, zero, failure)
        memory = events.at_start(chain, x, self.instant) if chain.names.events else None
        position = sampling.skipped(position, chain.size)
        return self._settled(
            _Lanes(run, position, zero, zero.astype(np.int32), chain.rows(x), memory, record)
        )

    def advance(self, now: _Lanes) -> _Lanes:
        """Some steps towards the next stop. A run that is there takes steps of no length."""
        chain, stop = self.chain, self.stops[now.stop]
        if chain.is_steady:
            stop = jnp.where(total(each(jnp.abs, chain.rates(now.t, now.x)[0])) == 0, self.horizon, stop)
        until = jnp.where(self.goes_on(now), stop, now.t)
        if now.memory:
            until = events.next_change(chain, now.memory, now.t, self._array(now.x), until, self.instant)
        now = jax.lax.fori_loop(0, self.steps, lambda _, now: self._step(now, until), now)
        return now._replace(stop=jnp.minimum(now.stop + (now.t >= stop), self.stops.size - 1))

    def written(self, paths: Array, now: _Lanes) -> Array:
        """The state goes to the next output time. A later one replaces it, and gaps are filled at the end."""
        slot = jnp.ceil(now.t * ((self.job.outputs - 1) / self.horizon) - 1e-9).astype(np.int32)
        state = self._array(now.x)[: self.chain.compartments]
        return paths.at[slot, now.run].set(state.T, mode="drop", unique_indices=True)

    def _step(self, now: _Lanes, until: Array) -> _Lanes:
        chain, record = self.chain, now.record
        arguments = (chain, now.t, now.x, until, now.position)
        if self.leaps:
            step = steps.leap(*arguments, self.instant, self.job.leap_size)
        else:
            step = steps.direct(*arguments) if self.is_direct else steps.thinning(*arguments, self.instant)
        counted = [
            total(each(jnp.multiply, chain.rows(row), step.counts)) for row in self.job.subject.weights
        ]
        record = record._replace(
            totals=each(jnp.add, record.totals, (*step.integrals, *counted)),
            last_infected=jnp.where(chain.infected(now.x) > 0, step.t, record.last_infected),
            failure=jnp.where((now.t < until) & (record.failure == 0), step.failure, record.failure),
        )
        position = sampling.skipped(now.position, steps.draws_per_step(chain, self.leaps))
        return self._settled(now._replace(position=position, t=step.t, x=step.x, record=record))

    def _settled(self, now: _Lanes) -> _Lanes:
        """After any events that are due. Peaks and limits are read on both sides of them, and of a stop."""
        if now.memory or (self.leaps and self.job.subject.limits and not self.chain.is_steady):
            now = now._replace(record=self._read(now, jnp.maximum(now.t - self.instant, 0.0)))
        if now.memory:
            record = now.record
            before = events.Fired(now.memory, self._array(now.x), self._array(record.totals), record.failure)
            after = events.fire_due(self.chain, before, now.t, now.position, self.instant)
            record = record._replace(totals=tuple(after.gains), failure=after.failure)
            now = now._replace(x=self.chain.rows(after.x), memory=after.memory, record=record)
        return now._replace(record=self._read(now, now.t, beyond=True))

    def _read(self, now: _Lanes, t: Array, *, beyond: bool = False) -> Record:
        (heights, holds), record = self.chain.readings(t, now.x), now.record
        applies = now.t >= self.job.limits_from
        if not self.chain.is_steady and beyond:  # a bound may jump just after a stop
            holds = each(
                jnp.multiply,
                holds,
                self.chain.readings(jnp.minimum(t + self.instant, self.horizon), now.x)[1],
            )
        return record._replace(
            peaks=each(jnp.maximum, heights, record.peaks),
            peak_times=each(
                lambda new, top, at: jnp.where(new > top, now.t, at), heights, record.peaks, record.peak_times
            ),
            held=each(lambda new, old: jnp.where(applies, new * old, old), holds, record.held),
        )

    def _array(self, rows: Rows) -> Array:
        return joined(rows, self.job.lanes)


@wide_kernel()
def run_block(job: Job, first: Any, count: Any) -> tuple[Array, tuple[Array, ...], Record]:
    """Runs `first` to `first + count`: their paths by time, compartment and run; finals; and records."""
    runner = _Runner(job)

    def advance(_: Array, carried: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        now = runner.advance(carried[0])
        return now, runner.written(carried[1], now)

    def results(now: _Lanes) -> tuple[tuple[Array, ...], Record]:
        return runner.chain.finals(now.t, now.x), now.record

    def refill_and_advance(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        now, taken, dealt, paths, kept = carried
        free = ~runner.goes_on(now)
        fresh = runner.begin(dealt + jnp.cumsum(free, dtype=np.int32) - 1, first, count)
        now = each(lambda new, old: jnp.where(free, new, old), fresh, now)
        now, paths = jax.lax.fori_loop(0, _WRITES, advance, (now, runner.written(paths, now)))
        taken = jnp.where(free, 0, taken) + _WRITES * runner.steps
        failure = jnp.where(runner.goes_on(now) & (taken > job.max_steps), steps.TOO_LONG, now.record.failure)
        now = now._replace(record=now.record._replace(failure=failure))
        kept = kept.at[now.run].set(jnp.stack(jax.tree.leaves(results(now)), axis=1), mode="drop")
        return now, taken, jnp.minimum(dealt + jnp.sum(free, dtype=np.int32), count), paths, kept

    def fill(k: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        """Fill the gaps, and put the runs last, in the same memory."""
        paths, before = carried
        row = jnp.where(jnp.isnan(paths[k].T), before, paths[k].T)
        return jax.lax.dynamic_update_index_in_dim(paths, row.reshape(paths.shape[1:]), k, 0), row

    idle = each(jnp.zeros_like, jax.eval_shape(runner.begin, np.zeros(job.lanes, np.int32), first, count))
    idle = idle._replace(t=idle.t + runner.horizon)
    layout: Any = jax.tree.structure(jax.eval_shape(results, idle))
    paths = jnp.full((job.outputs, job.block, runner.chain.compartments), jnp.nan)
    *_, paths, kept = jax.lax.while_loop(
        lambda carried: jnp.any(runner.goes_on(carried[0])) | (carried[2] < count),
        refill_and_advance,
        (idle, np.zeros(job.lanes, int), np.int32(0), paths, jnp.zeros((job.block, layout.num_leaves))),
    )
    paths, last = jax.lax.fori_loop(0, job.outputs, fill, (paths, paths[0].T))
    return paths.reshape(job.outputs, *last.shape), *layout.unflatten(list(kept.T))
