"""A problem in the form that both solvers work on: controls scaled to [0, 1], and rates as one array."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.problem import Problem
from covjax.core.compilation import Buffer, is_traced
from covjax.core.errors import InputError, unknown
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.dynamics import State

Levels = Float[Array, " controls"]  # 0 at a control's lower bound and 1 at its upper


class Task(NamedTuple):
    """One strategy of a problem. `active` is an array, so that all strategies share one compilation."""

    problem: Problem
    active: Buffer
    draws: Model | None = None  # models with a leading axis, whose mean objective is minimised

    @property
    def end_time(self) -> Array:
        return self.problem.start_time + self.problem.horizon

    def model_under(self, t: Array, levels: Levels) -> Model:
        """The model at `t`, with each active control at its level and the others at their baselines."""
        model = self.problem.model.at(t)
        baselines = dynamics.inputs(model)
        controls = zip(
            self.problem.controls.items(), jnp.unstack(self.active), jnp.unstack(levels), strict=True
        )
        return model.replace(
            {
                name: jnp.where(active, bounds.min + (bounds.max - bounds.min) * level, baselines[name])
                for (name, bounds), active, level in controls
            }
        )

    def values(self, t: Array, y: State, levels: Levels) -> Values:
        return dynamics.quantities(self.model_under(t, levels), t, y)

    def rates(self, t: Array, y: State, levels: Levels) -> list[Array]:
        """The derivatives, then the running objective, then the spending of each budget."""
        problem = self.problem
        now = dynamics.evaluate(self.model_under(t, levels), t, y)
        running = problem.burden(now.values) + problem.cost(now.values)
        return [*now.derivatives, running, *(budget.quantity(now.values) for budget in problem.budgets)]

    def terminal(self, y: State) -> Array:
        values = dynamics.quantities(self.problem.model, self.end_time, y)
        return jnp.asarray(self.problem.terminal(values), dtype=float)

    def values_at_start(self) -> Values:
        """With the controls half way, for rough sizes that cost no integration."""
        y0 = dynamics.initial_state(self.problem.model)
        return self.values(self.problem.start_time, y0, jnp.full(self.active.shape, 0.5))

    def rough_size(self) -> Array:
        problem, values = self.problem, self.values_at_start()
        running = jnp.abs(problem.burden(values)) + jnp.abs(problem.cost(values))
        size = problem.horizon * running + jnp.abs(problem.terminal(values))
        return jax.lax.stop_gradient(jnp.where((size > 0) & jnp.isfinite(size), size, 1.0))

    def jump_times(self) -> Float[Array, " jumps"]:
        return self.problem.jump_times()

    def for_each_draw(self, function: Callable[..., Any], *per_draw: Any) -> Any:
        """Stack `function(task, *arguments)` over the draws, or over the one model if there are none."""
        if self.draws is None:
            result = function(self, *jax.tree.map(lambda leaf: leaf[0], per_draw))
            return jax.tree.map(lambda leaf: leaf[None], result)

        def one(item: tuple[Model, Any]) -> Any:
            return function(Task(self.problem.with_model(item[0]), self.active), *item[1])

        return map_batch(one, (self.draws, per_draw))

    @property
    def draw_count(self) -> int:
        return 1 if self.draws is None else len(next(filter(eqx.is_array, jax.tree.leaves(self.draws))))


def make_task(problem: Problem, controls: Sequence[str] | None, draws: Model | None = None) -> Task:
    """The task in which `controls`, or all of them, are active."""
    if not isinstance(problem, Problem):
        raise InputError(
            "there is no control problem. A study needs [controls] and [objective]; pass study.problem."
        )
    chosen = problem.names if controls is None else [controls] if isinstance(controls, str) else controls
    for name in chosen:
        if name not in problem.names:
            raise unknown("control", name, problem.names)
    active = np.array([name in chosen for name in problem.names])
    return Task(problem, active, None if draws is None else _fully_batched(draws, problem.model))


def _fully_batched(draws: Model, model: Model) -> Model:
    """Give the leading axis also to the leaves that every draw shares."""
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


def map_batch(function: Callable[[Any], Any], batch: Any) -> Any:
    """Map over the leading axis: in turn on a CPU, where each loop then ends when it can, else at once."""
    arrays, static = eqx.partition(batch, eqx.is_array)

    def on_arrays(item: Any) -> Any:
        return function(eqx.combine(item, static))

    if jax.default_backend() == "cpu":
        return jax.lax.map(on_arrays, arrays)
    return jax.vmap(on_arrays)(arrays)
