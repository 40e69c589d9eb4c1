"""`sweep`: many runs of one model."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from covjax.core.errors import InputError, located
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.simulation.trajectory import check_horizon
from covjax.sweeps.choices import choose_design, read_draws
from covjax.sweeps.designs import Design
from covjax.sweeps.evaluation import Plan
from covjax.sweeps.identity import identify, short_name
from covjax.sweeps.measures import Function, read_measures
from covjax.sweeps.results import Sweep
from covjax.sweeps.spot_check import disagreement
from covjax.sweeps.storage import Columns, Store, holds_runs
from covjax.sweeps.workers import Workers, local_workers, solve_parts

if TYPE_CHECKING:
    from covjax.sweeps.subject import StudyLike

TOLERANCE = 1e-7
Measure = str | Function


@follows_edits
def sweep(
    subject: "StudyLike | Model",
    *,
    measures: Measure | Sequence[Measure] | Mapping[str, Measure],
    vary: Mapping[str, Any] | None = None,
    design: str | None = None,
    runs: int | None = None,
    draws: Any = None,
    seed: int = 0,
    horizon: float | None = None,
    strategy: str | None = None,
    data: Any = None,
    tolerance: float = TOLERANCE,
    output: str | os.PathLike[str] | Callable[[str], Path] | None = None,
    restart: bool = False,
    device: str | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Sweep:
    """Run a study or a model for many values of its parameters and start values.

    Args:
        subject: A study, or a model and a `horizon`.
        measures: "r0", "peak:X", "peak_time:X", "final:X", "total:X", "endemic:X", "loss", "objective", or
            a JAX function from a model to a number. A dict names the columns.
        vary: For a grid, each name's list of values, or a tuple `(low, high, count)`. For a sample, a tuple
            `(low, high)`. "log" may end a tuple. The default is the study's `[uncertainty]`.
        design: "grid", "lhs" (Latin hypercube), "sobol", or "saltelli" (for Sobol indices).
        runs: The size of a sample. A Saltelli design rounds it up.
        draws: In place of `vary`, a table or a file with a column for each name and a row for each run.
        strategy: The strategy whose optimum is the measure "objective".
        data: The table for the measure "loss", in place of the study's own.
        tolerance: The relative error allowed in each step of each run's trajectory. It also applies to
            "objective" if it is looser than the control solver's own.
        output: A folder to stream the runs to, where an unfinished sweep resumes; or a function that makes
            one from the sweep's fingerprint. Without it the runs stay in memory.
        restart: Discard the runs that `output` holds.
        device: "cpu", "gpu" or, say, "gpu:0,1". The default is every GPU, or else every core.
        scheduler: The address of a Dask scheduler, whose workers then make the runs.
        seed: For a sample.
        horizon: The end time, in place of the study's.
        progress: Called with a few words as each step starts.

    Returns:
        A row for each run, with a `status` that says whether it could be solved.

    Raises:
        InputError: For an unknown name or measure, or a folder that holds another sweep.

    Examples:
        >>> study = covjax.load("seihr")
        >>> result = covjax.sweep(study, vary={"beta": (1e-9, 4e-9, 4)}, measures=["r0", "peak:I"])
        >>> list(result.to_pandas())
        ['beta', 'r0', 'peak:I', 'status']
    """
    study = None if isinstance(subject, Model) else subject
    if study is not None and not hasattr(study, "model"):
        raise InputError('sweep needs a study or a model, such as covjax.load("seihr").')
    if study is not None and horizon is not None:
        study = study.replace(horizon=horizon)
    model = study.model if study else subject
    assert isinstance(model, Model)
    chosen = _design(vary, design, runs, draws, seed, study)
    _check_names(chosen, study or model)
    wanted = read_measures(measures, model, study, strategy, data, float(tolerance))
    if wanted.along and study is None and horizon is None:
        raise InputError(f"{wanted.along[0].column} needs a length of time. Give horizon=, or sweep a study.")
    if not 1e-13 <= tolerance <= 1e-2:
        raise InputError(f"the tolerance is {tolerance:g}. Give one from 1e-13 to 0.01.")
    end = study.horizon if study else check_horizon(1.0 if horizon is None else horizon)
    plan = on_host(Plan(model, chosen.names, wanted, end, float(tolerance), device))
    varied = varied_columns(chosen.names, wanted.columns)

    with choose_workers(device, scheduler) as workers:

        def solve(stretches: list[tuple[int, int]], keep: Callable[[int, Columns], None]) -> None:
            for start, values, part in solve_parts(plan, chosen, stretches, workers, progress or _quietly):
                keep(start, {**dict(zip(varied, values, strict=True)), **part.columns})

        if output is None:
            parts: dict[int, Columns] = {}
            solve([(0, chosen.runs)], parts.__setitem__)
            return Sweep(plan, chosen, varied, [parts[start] for start in sorted(parts)])
        with _store(plan, chosen, varied, output, restart) as store:
            missing = store.missing()
            solve(missing, store.add)
            reused = chosen.runs - sum(stop - start for start, stop in missing)
            return Sweep(plan, chosen, varied, store.finish(), reused)


@contextlib.contextmanager
def _store(plan: Plan, design: Design, varied: Sequence[str], output: Any, restart: bool) -> Iterator[Store]:
    identity = identify(plan, design)
    name, spot_check = short_name(identity), functools.partial(disagreement, plan, varied)
    folder = Path(output(name) if callable(output) else output)
    # Another version would have given this sweep's folder another fingerprint as its name.
    search = callable(output) and folder.name == name and not (restart or folder.exists())
    others = sorted(filter(holds_runs, folder.parent.glob("[0-9a-f]" * len(name)))) if search else []
    with contextlib.ExitStack() as stack:
        for other in others:
            with contextlib.suppress(InputError):
                store = stack.enter_context(Store(other, identity, design.runs, spot_check=spot_check))
                break
        else:
            store = stack.enter_context(
                Store(folder, identity, design.runs, restart=restart, spot_check=spot_check)
            )
        yield store


def varied_columns(names: Sequence[str], measures: Sequence[str]) -> tuple[str, ...]:
    """A varied name that is also a measure's, or `status`, gets the suffix `_varied`."""
    columns: list[str] = []
    for name in names:
        column = name
        while column in (*measures, "status", *columns) or (column != name and column in names):
            column += "_varied"
        columns.append(column)
    return tuple(columns)


def _design(
    vary: Any, kind: str | None, runs: int | None, draws: Any, seed: int, study: "StudyLike | None"
) -> Design:
    if draws is not None:
        if vary or kind or runs:
            raise InputError(
                "a table of draws is the whole design. Leave out what to vary, the design and runs."
            )
        return read_draws(draws)
    vary = vary or (study and study.uncertainty)
    if not isinstance(vary, Mapping):
        raise InputError(
            "say what to vary (--vary NAME=LO:HI:COUNT, or a dict in Python), give a table of draws, or add "
            "[uncertainty] to the study."
        )
    return choose_design(vary, kind, runs, seed)


def _check_names(design: Design, subject: "StudyLike | Model") -> None:
    """Refuse an unknown name, and a negative rate or start value. Other trouble is a run's own status."""
    model = subject if isinstance(subject, Model) else subject.model
    for name, lowest in zip(design.names, design.lowest, strict=True):
        with located(f"varying {name[:80]}"):
            model.replace({name: 0.0})
            if np.ndim(model.parameters.get(name, 0.0)) and not dynamics.formulation(model).strata.of(name):
                raise InputError(
                    "it is an array, and a sweep varies single numbers. Give each entry a field."
                )
            if lowest < 0:
                subject.replace({name: lowest})


def choose_workers(device: str | None, scheduler: str | None) -> contextlib.AbstractContextManager[Workers]:
    if scheduler is None:
        return local_workers(device)
    from covjax.sweeps.cluster import cluster_workers

    return cluster_workers(scheduler)


def on_host(tree: Any) -> Any:
    """As NumPy arrays, the values belong to no device."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_numbers(leaf) else leaf, tree)


def _is_numbers(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _quietly(_: str) -> None:
    pass
