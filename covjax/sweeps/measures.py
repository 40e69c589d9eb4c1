"""What a sweep records of each run, read from names such as `peak:I` and from functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from covjax.core.errors import InputError, located, suggest, unknown
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.sweeps.status import NOT_CONVERGED, UNDEFINED

if TYPE_CHECKING:
    from covjax.control.problem import Problem
    from covjax.sweeps.subject import StudyLike

Function = Callable[[Model], Any]
_ALONG = ("peak", "peak_time", "final", "total")
_OF_A_QUANTITY = (*_ALONG, "endemic")
_PLAIN = ("r0", "loss", "objective")


class Along(NamedTuple):
    """A measure of the trajectory. All of these share one solve."""

    column: str
    kind: str
    quantity: Expression


class Computed(NamedTuple):
    """A function of the model, with a column for each number that it returns."""

    columns: tuple[str, ...]
    function: Function
    model: Model
    on_failure: int = UNDEFINED
    # On a CPU, a function with long loops and branches of its own is fastest one run at a time.
    vectorise: bool = False


@dataclass(frozen=True)
class _OptimumSearch:
    """Not a pytree, since the tolerance decides the size of the mesh and so must not be traced."""

    controls: tuple[str, ...]
    tolerance: float


class Measures(NamedTuple):
    columns: tuple[str, ...]
    along: tuple[Along, ...]
    computed: tuple[Computed, ...]


def read_measures(
    wanted: Any,
    model: Model,
    study: "StudyLike | None",
    strategy: str | None,
    data: Any = None,
    tolerance: float = 0.0,
) -> Measures:
    """`wanted` is a name or a function, a list of them, or a mapping from column names to them."""
    named = _named(wanted)
    along, computed, endemic = [], [], {}
    for column, measure in named.items():
        with located(f"measure {column[:80]}"):
            if callable(measure):
                computed.append(Computed((column,), _checked(measure, model), model))
                continue
            kind, quantity = _parse(measure, model)
            if quantity is None:
                computed.append(_plain(column, kind, model, study, strategy, data, tolerance))
            elif kind == "endemic":
                dynamics.structure(model).require_infection()
                endemic[column] = quantity
            else:
                along.append(Along(column, kind, quantity))
    if endemic:
        computed.append(Computed(tuple(endemic), Partial(_endemic, tuple(endemic.values())), model))
    if strategy is not None and "objective" not in named.values():
        raise InputError("a strategy applies only to the measure `objective`. Add that, or leave it out.")
    if data is not None and "loss" not in named.values():
        raise InputError("data apply only to the measure `loss`. Add that, or leave them out.")
    return Measures(tuple(named), tuple(along), tuple(computed))


def _named(wanted: Any) -> dict[str, Any]:
    pairs = list(wanted.items()) if isinstance(wanted, Mapping) else []
    if not isinstance(wanted, Mapping):
        for item in wanted if isinstance(wanted, Sequence) and not isinstance(wanted, str) else [wanted]:
            name = item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__)
            pairs.append(("value" if name == "<lambda>" else name.strip(), item))
    named: dict[str, Any] = {}
    for name, item in pairs:
        if not (isinstance(name, str) and (isinstance(item, str) or callable(item))):
            raise InputError(
                f"{str(item)[:80]} is not a measure. Give a name such as 'peak:I', or a function."
            )
        item = item.strip() if isinstance(item, str) else item
        if name == "status" or named.setdefault(name, item) != item:
            raise InputError(f"two columns would be called {name!r}. Name the measures with a dict.")
    if not named:
        raise InputError("a sweep needs a measure, such as r0, peak:I or total:infections.")
    return named


def _parse(text: str, model: Model) -> tuple[str, Expression | None]:
    kind, colon, quantity = (part.strip() for part in text.partition(":"))
    known = dynamics.known_names(model)
    if kind in _OF_A_QUANTITY and quantity:
        return kind, Expression(quantity).check_names(known)
    if kind in _PLAIN and not colon:
        return kind, None
    if kind in _OF_A_QUANTITY:
        raise InputError(f"say of what, as in {kind}:{known[0]}.")
    hint = f"Did you mean peak:{kind}, final:{kind} or total:{kind}?" if kind in known else ""
    raise InputError(
        f"unknown measure. {hint or suggest(kind, [*_PLAIN, *_OF_A_QUANTITY])} "
        "Measures are r0, peak:X, peak_time:X, final:X, total:X, endemic:X, loss and objective."
    )


def _checked(function: Function, model: Model) -> Function:
    result = eqx.filter_eval_shape(lambda model: function(model), model)
    if not (isinstance(result, float | int) or np.shape(result) == ()) or isinstance(result, dict | None):
        raise InputError("the function must return one number. Give a function for each.")
    return function


def _plain(
    column: str,
    kind: str,
    model: Model,
    study: "StudyLike | None",
    strategy: str | None,
    data: Any,
    tolerance: float,
) -> Computed:
    if kind == "r0":
        from covjax.analysis.threshold.reproduction import require_new_infections

        require_new_infections(model)
        return Computed((column,), r0_of, model, vectorise=True)
    if kind == "loss":
        if study is None or study.fit is None:
            raise InputError("this needs a study with a [fit] table, which says what the data are.")
        from covjax.fitting.loss import loss_function

        return Computed((column,), loss_function(study, data), model)
    if study is None or study.problem is None:
        raise InputError("this needs a study with [controls] and an [objective].")
    strategies = {**study.strategies, "none": ()}
    if strategy is None and len(study.strategies) != 1:
        raise InputError(f"say which strategy to optimise (--strategy). {suggest('', strategies)}")
    name = next(iter(strategies)) if strategy is None else strategy
    if name not in strategies:
        raise unknown("strategy", name, strategies)
    from covjax.control.indirect.candidate import default_accuracy

    search = _OptimumSearch(strategies[name], max(tolerance, default_accuracy(study.problem).tolerance))
    return Computed(
        (column,), Partial(objective_of, study.problem, search), study.problem.model, NOT_CONVERGED
    )


def r0_of(model: Model) -> Any:
    from covjax.analysis.threshold.reproduction import r0_and_state

    return r0_and_state(model)[0]


def objective_of(problem: "Problem", search: _OptimumSearch, model: Model) -> Any:
    from covjax.control.objective import optimal_objective

    return optimal_objective(problem.with_model(model), controls=search.controls, tolerance=search.tolerance)


def _endemic(quantities: tuple[Expression, ...], model: Model) -> list[Any]:
    from covjax.analysis.equilibria.endemic import endemic_level

    level = endemic_level(model)
    values = dynamics.quantities(model, 0.0, level.state)
    return [jnp.where(level.converged, quantity(values), jnp.nan) for quantity in quantities]
