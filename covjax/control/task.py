"""A problem in the form that both solvers work on: controls scaled to [0, 1], and rates as one array."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control import groups
from covjax.control.problem import Problem
from covjax.core.compilation import Buffer, Workload, is_traced
from covjax.core.devices import current_device
from covjax.core.errors import InputError, unknown
from covjax.core.tables import row, set_row
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.dynamics import State
from covjax.model.expression import Expression
from covjax.model.vectorised import in_blocks, is_small
from covjax.simulation.equations import Equations, coupled_size, coupled_start, equations_of, with_settings

# 0 at a control's lower bound and 1 at its upper. A free end time has a last column of its own.
Levels = Float[Array, " columns"]
Schedule = Buffer  # levels, with a row for each interval


# What one of the user's policies sets, and to what.
Rule = tuple[tuple[str, Expression], ...]


class Stops(NamedTuple):
    """What happens at known times. Both lists of times are sorted, and padded with infinity."""

    jumps: Buffer  # of a rate, a cost or a bound
    event_times: Buffer
    event_numbers: Buffer


class Draws(NamedTuple):
    models: Model  # with a leading axis
    are_alike: Buffer  # whether they are copies of one model, which is then solved once


class Task(NamedTuple):
    """One strategy of a problem. `active` is an array, so that all strategies share one compilation.

    Solvers work on a fixed span. With a free end, `clock` turns their time into the model's: the part
    after `anchor` shrinks to end when the last level says.
    """

    problem: Problem
    active: Buffer
    draws: Draws | None = None  # whose mean objective is minimised
    anchor: Buffer = 0.0  # counted from the start
    stops: Stops | None = None  # found by `survey`; for each draw, if there are any
    rules: tuple[Rule, ...] = ()  # all that are to be scored, so that they share one compilation
    followed: Buffer = None  # a flag for each rule

    @property
    def columns(self) -> int:
        return len(self.problem.names) + (self.problem.end_time is not None)

    @property
    def compartments(self) -> tuple[str, ...]:
        return dynamics.structure(self.problem.model).compartments

    @property
    def size(self) -> int:
        """Of the state: the compartments, then any parameters that events set."""
        return coupled_size(self.problem.model)

    def initial_state(self) -> State:
        return coupled_start(self.problem.model)

    def clock(self, t: Array, levels: Levels) -> tuple[Array, Array | float]:
        """The model's time at the solver's time `t`, and how fast it runs."""
        if self.problem.end_time is None:
            return t, 1.0
        shortest, longest = self.problem.end_time
        pace = (shortest + levels[-1] * (longest - shortest) - self.anchor) / (longest - self.anchor)
        anchor = self.problem.start_time + self.anchor
        return jnp.where(t > anchor, anchor + pace * (t - anchor), t), jnp.where(t > anchor, pace, 1.0)

    def model_under(self, t: Array, levels: Levels) -> Model:
        """The model at `t`, with each active control at its level and the others at their baselines."""
        model = self.problem.model.at(t)
        baselines = dynamics.inputs(model)
        if dynamics.structure(model).strata:
            names, bounds = self.problem.names, self.problem.bounds
            low, high = (
                dynamics.stack(each.min for each in bounds),
                dynamics.stack(each.max for each in bounds),
            )
            planned = low + (high - low) * levels[: len(names)]
            return groups.with_values(
                model, names, jnp.where(self.active, planned, groups.values_of(model, names, baselines))
            )
        controls = zip(
            self.problem.controls.items(), jnp.unstack(self.active), jnp.unstack(levels), strict=False
        )
        return model.replace(
            {
                name: jnp.where(active, bounds.min + (bounds.max - bounds.min) * level, baselines[name])
                for (name, bounds), active, level in controls
            }
        )

    def following(self, model: Model, t: Array, compartments: State) -> Model:
        """With the values that the rule being followed gives."""
        if not self.rules:
            return model
        planned, baselines = dynamics.inputs(model), dynamics.inputs(self.problem.model.at(t))
        controls = set(groups.wholes(self.problem.names)) - set(dynamics.formulation(model).settings)
        values = dynamics.quantities(
            model.replace({name: baselines[name] for name in sorted(controls)}), t, compartments
        )
        changes = dict[str, Any]()
        for rule, followed in zip(self.rules, jnp.unstack(self.followed), strict=True):
            for name, formula in rule:
                changes[name] = jnp.where(
                    followed, formula.shaped_like(name, values), changes.get(name, planned[name])
                )
        return model.replace(changes)

    def values(self, t: Array, y: State, levels: Levels) -> Values:
        """At the model's time `t`."""
        model, compartments = with_settings(self.model_under(t, levels), y)
        return dynamics.quantities(self.following(model, t, compartments), t, compartments)

    def baseline_values(self, t: Array, y: State) -> Values:
        """What the terminal cost and the end conditions see."""
        model, compartments = with_settings(self.problem.model, y)
        return dynamics.quantities(model, t, compartments)

    def equations(self, levels: Levels, *, blocks: bool = True) -> Equations:
        """In the model's time. The totals are the running objective, then each budget's spending."""
        problem = self.problem

        def integrands(values: Values) -> list[Any]:
            spending = (budget.quantity(values) for budget in problem.budgets)
            return [problem.burden(values) + problem.cost(values), *spending]

        return equations_of(
            problem.model, integrands, model_at=lambda t: self.model_under(t, levels), blocks=blocks
        )

    def rates(self, t: Array, y: State, levels: Levels) -> Float[Array, " rates"]:
        """Of the state and the totals, in the solver's time."""
        t, pace = self.clock(t, levels)
        return pace * self.equations(levels).rates(t, y)

    def curvatures(self, t: Array, y: State, levels: Levels, prices: Array) -> Levels:
        """The second derivative by each level of the Hamiltonian, `prices @ rates`.

        Traced number by number, all that is linear in the controls drops out, which is most of a model.
        """

        def hamiltonian(levels: Levels) -> Array:
            now, pace = self.clock(t, levels)
            return jnp.sum(prices * (pace * self.equations(levels, blocks=False).rates(now, y)))

        def along(direction: Array) -> Array:
            return jax.jvp(lambda x: jax.jvp(hamiltonian, (x,), (direction,))[1], (levels,), (direction,))[1]

        return jax.vmap(along)(jnp.eye(levels.size))

    @property
    def has_events(self) -> bool:
        return bool(dynamics.formulation(self.problem.model).events)

    def jump(self, t: Array, y: State, levels: Levels, event: Array) -> Float[Array, " rates"]:
        """What the event of this number adds to the state and the totals."""
        events = self.equations(levels).events
        assert events is not None
        return events.jump(t, y, np.arange(events.once.size) == event)

    def terminal(self, t: Array, y: State) -> Array:
        term = self.problem.terminal
        is_constant = isinstance(term, Expression) and not term.names
        return jnp.asarray(term(Values() if is_constant else self.baseline_values(t, y)), dtype=float)

    def values_at_start(self) -> Values:
        """With the controls half way, for rough sizes that cost no integration."""
        everything = self._replace(rules=())
        return everything.values(
            self.problem.start_time, self.initial_state(), jnp.full(self.active.shape, 0.5)
        )

    def rough_size(self) -> Array:
        problem, values = self.problem, self.values_at_start()
        running = jnp.abs(problem.burden(values)) + jnp.abs(problem.cost(values))
        size = problem.span * running + jnp.abs(problem.terminal(values))
        return jax.lax.stop_gradient(jnp.where((size > 0) & jnp.isfinite(size), size, 1.0))

    def size_of(self, objective: Array, terminal: Array) -> Array:
        """What tolerances are relative to. An objective near zero is judged by the parts that cancel."""
        return jnp.maximum(jnp.abs(objective), 1e-2 * jnp.abs(terminal) + 1e-6 * self.rough_size())

    def for_each_draw(self, function: Callable[..., Any], *per_draw: Any) -> Any:
        """Stack `function(task, *arguments)` over the draws, or over the one model if there are none."""
        if self.draws is None:
            result = function(self, *jax.tree.map(lambda leaf: leaf[0], per_draw))
            return jax.tree.map(lambda leaf: leaf[None], result)

        def one(item: tuple[Model, Stops | None, Any]) -> Any:
            model, stops, arguments = item
            return function(
                self._replace(problem=self.problem.with_model(model), draws=None, stops=stops), *arguments
            )

        return map_batch(one, (self.draws.models, self.stops, per_draw), self.draws.are_alike)

    @property
    def draw_count(self) -> int:
        if self.draws is None:
            return 1
        return len(next(filter(eqx.is_array, jax.tree.leaves(self.draws.models))))

    def as_draws(self, count: int) -> "Task":
        """The same task, in the form that shares its compiled code with one over `count` draws."""
        copies = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)) if eqx.is_array(leaf) else leaf,
            self.problem.model,
        )
        return self._replace(draws=Draws(copies, np.asarray(True)))


def workload(task: Task, *_: Any) -> Workload:
    """Of a kernel that integrates the task inside loops of its own."""
    model = task.problem.model
    if is_small(model) and task.draws is None:
        return Workload.FREQUENT
    return Workload.NESTED_LOOPS if is_small(model) or in_blocks(model) else Workload.USUAL


def make_task(problem: Problem, controls: Sequence[str] | None, draws: Model | None = None) -> Task:
    """The task in which `controls`, or all of them, are active."""
    if not isinstance(problem, Problem):
        raise InputError(
            "there is no control problem. A study needs [controls] and [objective]; pass study.problem."
        )
    chosen = problem.names if controls is None else [controls] if isinstance(controls, str) else controls
    active = np.zeros(len(problem.names), dtype=bool)
    for name in chosen:
        picked = groups.chosen(problem.names, [name])
        if not picked.any() and groups.whole(name) in groups.wholes(problem.names):  # a stratum is left open
            picked = groups.chosen(problem.names, groups.by_group(problem.model, {name: None}))
        if not picked.any():
            raise unknown("control", name, problem.names)
        active |= picked
    if draws is None:
        return Task(problem, active)
    return Task(problem, active, Draws(_fully_batched(draws, problem.model), np.asarray(False)))


def _fully_batched(draws: Model, model: Model) -> Model:
    """Give the leading axis also to the leaves that every draw shares."""
    if not isinstance(draws, Model):
        raise InputError("draws must be a model with arrays for values: model.replace(beta=[...]).")
    shapes = {path: np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(model)}
    arrays = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(draws) if eqx.is_array(leaf)]
    varied = {path: len(leaf) for path, leaf in arrays if leaf.ndim > len(shapes.get(path, ()))}
    if len(set(varied.values())) != 1:
        raise InputError(
            "draws must be a model whose varied values are arrays of one length: model.replace(beta=[...])."
        )
    count = next(iter(varied.values()))

    def spread(path: Any, leaf: Any) -> Any:
        if path in varied or not eqx.is_array(leaf):
            return leaf
        return (jnp if is_traced(leaf) else np).broadcast_to(leaf, (count, *leaf.shape))

    return jax.tree.map_with_path(spread, draws)


def pick_draws(draws: Any, which: Any) -> Any:
    """Index the leading axis of each array."""
    return jax.tree.map(lambda leaf: leaf[which] if eqx.is_array(leaf) else leaf, draws)


def map_batch(function: Callable[[Any], Any], batch: Any, are_alike: Buffer = False) -> Any:
    """Map over the leading axis: in turn on a CPU, where each loop then ends when it can, else at once."""
    arrays, static = eqx.partition(batch, eqx.is_array)

    @jax.jit  # so that it is traced once
    def on_arrays(item: Any) -> Any:
        return function(eqx.combine(item, static))

    if current_device().platform != "cpu":
        return jax.vmap(on_arrays)(arrays)
    if are_alike is False:
        return jax.lax.map(on_arrays, arrays)

    def item(index: Array) -> Any:
        return jax.tree.map(lambda table: row(table, index), arrays)

    def add(index: Array, tables: Any) -> Any:
        return jax.tree.map(lambda table, new: set_row(table, index, new), tables, on_arrays(item(index)))

    count, shapes = len(jax.tree.leaves(arrays)[0]), on_arrays.eval_shape(item(jnp.zeros((), dtype=int)))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
    tables = jax.lax.fori_loop(0, jnp.where(are_alike, 1, count), add, empty)
    return jax.tree.map(lambda table: jnp.where(are_alike, table[:1], table), tables)
