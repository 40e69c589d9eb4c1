"""`simulate_stochastic`: many runs of the Markov chain that a model's flows define."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from covjax.core import limits as size_limits
from covjax.core.compilation import kernel, quick_kernel
from covjax.core.errors import InputError, located, unknown
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.reactions import is_whole, reactions_of, require_counts
from covjax.simulation.messages import why_negative, why_stopped
from covjax.simulation.solve import Solution, solve
from covjax.simulation.trajectory import check_horizon, output_times
from covjax.stochastic.dealing import lanes_and_block, run_parts
from covjax.stochastic.kernels import Job
from covjax.stochastic.measures import read_recorded
from covjax.stochastic.policies import Policy, read_policy
from covjax.stochastic.results import Ensemble
from covjax.stochastic.stops import find_stops
from covjax.stochastic.tally import Tally, series_of
from covjax.sweeps.designs import Design
from covjax.sweeps.evaluation import Plan
from covjax.sweeps.identity import digest, identify, short_name
from covjax.sweeps.results import Sweep
from covjax.sweeps.running import choose_workers, on_host
from covjax.sweeps.storage import Columns, Store

if TYPE_CHECKING:
    from covjax.control.results import PolicyRun
    from covjax.sweeps.subject import StudyLike

LEAP_SIZE = 0.1
# Jumps in a run: the most for which the exact method is chosen, and the most that it will try.
_EXACT_UP_TO, _MAX_JUMPS = 20_000, 1e8
_LEAST_MAJOR = 20

_FROM_THE_START = (
    "The runs start at time 0 with the fitted values, and are not conditioned on the data. Some may take a "
    "course that the data rule out, such as an early extinction."
)


@follows_edits
def simulate_stochastic(
    subject: "StudyLike | Model",
    *,
    runs: int = 1000,
    method: str | None = None,
    measures: str | Sequence[str] | Mapping[str, str] = (),
    limits: Sequence[str] = (),
    policy: "PolicyRun | Mapping[str, Any] | None" = None,
    major: float | None = None,
    leap_size: float | None = None,
    seed: int = 0,
    horizon: float | None = None,
    output: str | os.PathLike[str] | Callable[[str], Path] | None = None,
    restart: bool = False,
    device: str | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Ensemble:
    """Run a study or a model many times, with whole people who move at random at the rates of its flows.

    Args:
        subject: A study, or a model and a `horizon`.
        runs: How many runs to make.
        method: "exact" or "leap". The default is exact where a run has up to about 20,000 jumps.
        measures: "peak:X", "peak_time:X", "final:X" or "total:X", besides the final size, the peak and the
            time of extinction. A dict names the columns.
        limits: Conditions such as "I <= 100", besides the study's own, whose chance of breaking is wanted.
        policy: A result of `optimal_control`, which every run follows unchanged; or by control, a number or
            an expression, which may use the run's own state.
        major: A run with more new infections is a major outbreak. By default it follows from the curve.
        leap_size: The largest share of a compartment that one leap is expected to move, 0.1 by default.
            Giving it chooses leaps.
        seed: With the same seed, each run is the same on any number of cores or workers.
        horizon: The end time, in place of the study's.
        output: A folder to stream the runs to. Interrupted runs are made again, not resumed.
        restart: Discard the runs that `output` holds.
        device: "cpu", "gpu" or, say, "gpu:0,1". The default is every GPU, or else every core.
        scheduler: The address of a Dask scheduler, whose workers then make the runs.
        progress: Called with a few words as each step starts.

    Returns:
        An `Ensemble`, which is not `verified` if a run or the deterministic curve failed.

    Raises:
        InputError: For a bad option, or a model whose flows do not move whole people.

    Examples:
        >>> runs = covjax.simulate_stochastic(covjax.load("seir"), runs=200)
        >>> runs.method, len(runs.to_pandas())
        ('exact', 200)
    """
    study = None if isinstance(subject, Model) else subject
    if not (hasattr(study, "model") if study is not None else horizon is not None):
        raise InputError('give a study, such as covjax.load("seihr"), or a model and horizon=.')
    model: Any = study.model if study else subject
    problem = study and (study.problem or getattr(study, "scoring", None))
    acts_from = float(problem.start_time) if problem else 0.0
    end = check_horizon(acts_from + study.horizon if study and horizon is None else horizon)
    _check_options(runs, seed, method, leap_size, major)
    names, times, step = dynamics.formulation(model), output_times(end), progress or (lambda _: None)
    start, reactions = check_chain(model), reactions_of(names)
    with located("policy"):
        followed = read_policy(policy, model, acts_from, end)
    stated = [limit.text.removesuffix(f" for {limit.group}") for limit in problem.limits] if problem else []
    own = [limit for limit in stated if _is_left_to_chance(limit, model, followed)]
    recorded = on_host(
        read_recorded(model, followed, measures, [*own, *([limits] if isinstance(limits, str) else limits)])
    )
    sizes = lanes_and_block(recorded, times.size, "cpu" if scheduler else device)

    step("Solving the equations")
    curve = jax.tree.map(np.asarray, _deterministic(model, followed, times))
    flows = np.fmax.reduce(np.abs(curve.totals), axis=0, initial=0.0)
    jumps = float(np.sum((flows[reactions.leaders] / reactions.counts[reactions.leaders])[reactions.jumps]))
    method, reason = _choose(method or ("leap" if leap_size else None), jumps, bool(curve.converged))
    leap_size = float(leap_size or LEAP_SIZE) if method == "leap" else None
    stops = find_stops(recorded.subject, times)
    max_steps = 1e6 + 50 * jumps * (method == "exact")
    job = Job(recorded.subject, stops, acts_from, np.uint64(seed), leap_size, max_steps, times.size, *sizes)
    tally = Tally(_threshold(names, curve, flows[reactions.counts.size]) if major is None else float(major))
    plan, design = (
        Plan(job.subject.model, (), recorded.measures, end, leap_size or 0.0, device),
        _Seeded(job, runs),
    )
    parts: list[Columns] = []
    with choose_workers(device, scheduler) as workers, _stored(plan, design, output, restart) as store:
        for first, part in run_parts(job, recorded, runs, device, workers, step):
            tally.add(part)
            store.add(first, part.columns) if store else parts.append(part.columns)
        source = store.finish() if store else parts
    plan = plan._replace(measures=plan.measures._replace(columns=tuple(tally.moments["all"])))
    rounded = (
        "Start values that are not whole are rounded up or down at random in each run, keeping their mean."
    )
    return Ensemble(
        runs=runs,
        seed=seed,
        method=method,
        reason=reason,
        _policy=_following(followed, acts_from, end),
        leap_size=leap_size,
        time=times,
        deterministic=_curves(names, curve.states),
        peak=recorded.peak,
        _table=Sweep(plan, design, (), source),
        _tally=tally,
        _doubts=[
            *_doubts(names, curve),
            *(["The policy that the runs follow is not verified."] * (not getattr(policy, "verified", True))),
        ],
        _notes=[
            *[rounded] * (not is_whole(start[names.structure.is_people])),
            *[_FROM_THE_START] * bool(getattr(study, "data_end", 0)),
        ],
    )


def _following(policy: Policy, start: float, end: float) -> str:
    rule = listed(f"{name} = {formula}" for name, formula in policy.rule) if policy.rule else ""
    parts = [f"the same schedule of {listed(policy.levels)}"] if policy.levels else []
    parts += [f"the rule {rule}, from time {start:g}"] * bool(rule)
    stop = f" The policy ends at time {policy.edges[-1]:.4g}, and the runs go on without it." * bool(
        policy.edges[-1] < end
    )
    return f"Each run follows {' and '.join(parts)}.{stop}" if parts else ""


def check_chain(model: Model) -> np.ndarray:
    """The start values. Raises `InputError` unless the model moves whole people."""
    names, start = dynamics.formulation(model), np.asarray(_start(model))
    require_counts(names, start)
    reactions_of(names)
    return start


class _Seeded(Design):
    """Runs that differ by chance alone."""

    kind, names = "stochastic", ()

    def __init__(self, job: Job, runs: int) -> None:
        self.runs, self._job = runs, job

    def identity(self) -> str:
        job, policy = self._job, self._job.subject.policy
        words = repr([self.kind, self.runs, job.subject.limits, policy.rule, list(policy.levels)])
        return digest(words, job.seed, job.limits_from, policy.edges, *policy.levels.values())


@contextlib.contextmanager
def _stored(plan: Plan, design: Design, output: Any, restart: bool) -> Iterator[Store | None]:
    if output is None:
        yield None
        return
    identity = identify(plan, design)
    folder = Path(output(short_name(identity)) if callable(output) else output)
    # The first opening refuses another job's runs. This job's are made again, as their paths are not stored.
    with Store(folder, identity, design.runs, restart=restart):
        pass
    with Store(folder, identity, design.runs, restart=True) as store:
        yield store


def _check_options(runs: Any, seed: Any, method: Any, leap_size: Any, major: Any) -> None:
    if not (isinstance(runs, int | np.integer) and 1 <= runs <= size_limits.RUNS):
        raise InputError(f"the number of runs is {runs}. Give a whole number from 1 to {size_limits.RUNS:,}.")
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**64):
        raise InputError(f"the seed is {seed}. Give a whole number from 0 up.")
    if method not in (None, "exact", "leap"):
        raise unknown("method", str(method), ["exact", "leap"])
    if leap_size is not None and method == "exact":
        raise InputError("the exact method takes no leaps. Leave out the leap size, or the method.")
    if leap_size is not None and not 1e-4 <= leap_size <= 1:
        raise InputError(f"the leap size is {leap_size:g}. Give a share from 0.0001 to 1.")
    if major is not None and not 0 <= major < np.inf:
        raise InputError(f"a major outbreak cannot begin at {major:g} infections. Give a number from 0 up.")


def _is_left_to_chance(limit: str, model: Model, policy: Policy) -> bool:
    """One on the controls alone is not, unless they follow the run's state."""
    given = {*dynamics.inputs(model), "t"} - {*dynamics.formulation(model).settings}
    given -= {name for name, formula in policy.rule if not {*formula.names} <= given}
    return not {*Expression(limit).names} <= given


def _choose(method: str | None, jumps: float, converged: bool) -> tuple[str, str]:
    about = f"about {float(f'{jumps:.2g}'):,.0f} jumps"
    if method == "exact" and jumps > _MAX_JUMPS:
        raise InputError(f"an exact run would take {about}, over the limit of {_MAX_JUMPS:,.0f}. Use leaps.")
    if method:
        return method, "as asked"
    if not converged:
        return "leap", "since the number of jumps is unknown"
    return "exact" if jumps <= _EXACT_UP_TO else "leap", f"since the deterministic curve amounts to {about}"


def _threshold(names: Formulation, curve: Solution, infections: float) -> float | None:
    """Minor outbreaks do not grow with the population and major ones do, so a power between parts them."""
    structure = names.structure
    infected = curve.states[:, [row for row in structure.infected_slots if structure.is_people[row]]].sum(
        axis=1
    )
    grows = np.any(infected > np.fmin.accumulate(infected) * (1 + 1e-6) + 1e-3)
    return float(np.round(infections ** (2 / 3))) if grows and infections >= _LEAST_MAJOR else None


def _curves(names: Formulation, states: Any) -> dict[str, np.ndarray]:
    columns = dict(zip(names.structure.compartments, states.T, strict=True))
    return {
        name: columns[name] if name in columns else sum(map(columns.__getitem__, names.entries([name])))
        for name in series_of(names)
    }


def _doubts(names: Formulation, curve: Solution) -> list[str]:
    found = [] if curve.converged else [why_stopped(curve, names.structure)]
    if curve.negative.found:
        found.append(why_negative(curve.negative, names.structure, curve.settings.shape[1]))
    return [f"The deterministic curve failed. {reason}" for reason in found]


@quick_kernel
def _start(model: Model) -> Any:
    return dynamics.initial_state(model)


@kernel
def _deterministic(model: Model, policy: Policy, times: Any) -> Solution:
    jumps = jnp.asarray(policy.edges)
    return solve(
        model, times, all_flows=True, feedback=policy.applied, jumps=jumps, differentiation="forward"
    )
