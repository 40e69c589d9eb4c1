"""`optimal_control` on its default settings, verification included, beside CasADi, building included."""

import contextlib
import json
import multiprocessing
import statistics
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import covjax
from benchmarks.harness import REPEATS, Row, best_of, timed
from benchmarks.peers.casadi_control import PROBLEMS, SOLVERS, Answer, measured, optimise, program_near
from covjax.core.processes import core_count

TESTS = Path(__file__).parents[1] / "tests"
CONSTRAINED = {"lockdown": 0.5949025, "cap": 2.338063}
CASES = [(study, strategy) for study, problem in PROBLEMS.items() for strategy in problem.strategies]
_TRIALS = 2  # of each peer, to find the faster
# A shared core has slow spells of a second or so. The repeats must outlast them, for a solve takes far less.
_SECONDS, _MOST_REPEATS = 5.0, 50
_PATIENCE = 15.0  # seconds for a solve. Fatrop can run on for many minutes on the stiff problems.


def run(quick: bool = False) -> list[Row]:
    solves = {case: one_solve(*case) for case in (CASES[:1] if quick else CASES)}
    rows = list(solves.values())
    for label, constrained, target in (
        ("published strategies", False, 10),
        ("constrained problems", True, 3),
    ):
        chosen = [row for (study, _), row in solves.items() if (study in CONSTRAINED) == constrained]
        if solved := [(row.ours, row.peer_value) for row in chosen if row.peer_value]:
            ours, theirs = map(statistics.geometric_mean, zip(*solved, strict=True))
            note = f"geometric mean of the {len(solved)} of {len(chosen)} that CasADi solved"
            rows.append(
                Row(
                    f"`optimal_control`, {label}",
                    ours,
                    "CasADi",
                    theirs,
                    "ms",
                    at_least=target,
                    note=note,
                    headline=True,
                )
            )
    return [*rows, many_problems(8 if quick else 200)]


def one_solve(name: str, strategy: str) -> Row:
    """Against the faster of the peers that reach the reference."""
    study = covjax.load(TESTS / "control" / "studies" / f"{name}.toml" if name in CONSTRAINED else name)
    tolerance = 1e-3 if name in CONSTRAINED else 1e-4

    def ours() -> "covjax.control.results.Optimum":
        return covjax.optimal_control(study.problem, controls=study.strategies[strategy])

    first, optimum = timed(ours)
    controls = np.column_stack(list(optimum.controls.values()))[::2]
    answer = Answer(optimum.objective, np.append(optimum.time[::2], optimum.end_time), controls, np.zeros(0))
    if not (optimum.verified and is_accurate(name, strategy, answer, tolerance)):
        raise SystemExit(f"{name} {strategy} is not verified, or misses its reference.")
    case, peers = f"{name} {strategy}", dict[str, float]()
    for solver in SOLVERS:
        with _process() as pool, contextlib.suppress(multiprocessing.TimeoutError):
            job = pool.apply_async(measured, (name, strategy, solver, tolerance, _TRIALS))
            took, answer = job.get(_TRIALS * min([_PATIENCE, *peers.values()]) + 1)
            if is_accurate(name, strategy, answer, tolerance):
                peers[solver] = took
    if not peers:
        return Row(case, 1e3 * best_of(ours), unit="ms", note="neither peer reached the reference")
    solver = min(peers, key=peers.__getitem__)
    with _process() as pool:
        turns = [
            (timed(ours)[0], pool.apply(measured, (name, strategy, solver, tolerance, 1))[0])
            for _ in range(int(np.clip(_SECONDS / peers[solver], REPEATS, _MOST_REPEATS)))
        ]
    seconds, theirs = map(min, zip(*turns, strict=True))
    return Row(
        case, 1e3 * seconds, solver, 1e3 * theirs, "ms", first - seconds if first - seconds > 1 else None
    )


def _process() -> Pool:
    """For the peer, which can be stopped there."""
    return multiprocessing.get_context("spawn").Pool(1)


def is_accurate(name: str, strategy: str, answer: Answer, tolerance: float) -> bool:
    """Both the solver's own objective and that of its control, integrated by SciPy, must be right."""
    problem, reference = PROBLEMS[name], json.loads((TESTS / "reference.json").read_text())
    expected = CONSTRAINED.get(name) or reference[name]["objective"][strategy]
    if not abs(answer.objective / expected - 1) <= tolerance:
        return False

    def field(y: np.ndarray, _: float, control: np.ndarray) -> list[float]:
        rates, running = problem.rates(y[:-1], control, problem.beta)
        return [*rates, running]

    paths, controls = [np.array([[*problem.start, 0.0]])], answer.controls.clip(0, problem.most)
    for left, right, control in zip(answer.edges, answer.edges[1:], controls, strict=False):
        times = np.linspace(left, right, 5)
        paths.append(
            odeint(field, paths[-1][-1], times, args=(control,), rtol=1e-9, atol=1e-12, mxstep=20_000)
        )
    excess = [np.vstack(paths)[:, 1].max() / problem.cap - 1 if problem.cap else 0]
    excess.append(controls[:, 0] @ np.diff(answer.edges) / problem.budget - 1 if problem.budget else 0)
    return abs(paths[-1][-1, -1] / expected - 1) <= tolerance and max(excess) <= tolerance


def many_problems(count: int) -> Row:
    """`covjax.sweep` on all cores, beside IPOPT started from the answer before and credited with all."""
    study, betas, problem = covjax.load("seir"), np.linspace(0.012, 0.0166, count), PROBLEMS["seir"]

    def ours() -> np.ndarray:
        result = covjax.sweep(
            study, vary={"beta": list(betas)}, measures="objective", strategy="D", tolerance=1e-4
        )
        return result.to_pandas()["objective"].to_numpy()

    def theirs() -> list[float]:
        answers = [optimise(problem, "D", "ipopt", 1e-4)]
        program = program_near(problem, "D", "ipopt", len(answers[0].controls) // 2, answers[0])
        for beta in betas:
            answers.append(program.solve(answers[-1], beta))
        return [answer.objective for answer in answers[1:]]

    first, (seconds, objectives) = timed(ours)[0], timed(ours)
    peer_seconds, peer_objectives = timed(theirs)
    peer_seconds /= core_count()
    note = f"largest difference {np.max(np.abs(objectives / peer_objectives - 1)):.1e}"
    case = f"{count:,} problems, three starts each"
    return Row(case, seconds, "IPOPT loop", peer_seconds, compile_seconds=first - seconds, note=note)
