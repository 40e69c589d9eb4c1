"""Optimal control beside CasADi with IPOPT: single solves, whole commands, and a batch of problems."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import covjax
from benchmarks.control_cases import CASES, CONSTRAINED, ipopt_attempt, sweep_attempt
from benchmarks.harness import Row, best_of, timed
from benchmarks.peers.casadi_control import PROBLEMS, SETTINGS, Collocation

PUBLISHED = [study for study in PROBLEMS if study not in CONSTRAINED]


def run(quick: bool = False) -> list[Row]:
    solves = {case: one_solve(*case) for case in (CASES[:1] if quick else CASES)}
    rows = list(solves.values())
    for label, studies in (("seir and speihr", ("seir", "speihr")), ("all published strategies", PUBLISHED)):
        chosen = [row for (study, _), row in solves.items() if study in studies]
        ours, theirs = zip(*((row.ours, row.peer_value or 0.0) for row in chosen), strict=True)
        means = statistics.geometric_mean(ours), "IPOPT", statistics.geometric_mean(theirs)
        rows.append(Row(f"geometric mean, {label} ({len(chosen)})", *means, unit="ms", at_least=30))
    for study in [] if quick else PUBLISHED:
        rows += whole_command(study)
    return [*rows, many_problems(8 if quick else 1000)]


def one_solve(study: str, strategy: str) -> Row:
    """Solve time alone, each solver with the settings that `control_tuning` found fastest."""
    settings = json.loads(SETTINGS.read_text())[f"{study} {strategy}"]
    compile_seconds, ours = timed(lambda: sweep_attempt(study, strategy, **settings["sweep"]))
    theirs = ipopt_attempt(study, strategy, **settings["ipopt"])
    if not (ours.accurate and theirs.accurate):
        raise SystemExit(
            f"{study} {strategy} is no longer accurate. Run python -m benchmarks.control_tuning."
        )
    return Row(
        f"{study} {strategy}",
        1e3 * _best_in_a_second(ours.solve),
        "IPOPT",
        1e3 * _best_in_a_second(theirs.solve),
        unit="ms",
        compile_seconds=compile_seconds,
        note=f"{settings['sweep']['intervals']} and {settings['ipopt']['intervals']} intervals",
    )


def _best_in_a_second(solve: Callable[[], Any]) -> float:
    return best_of(solve, max(5, round(1 / best_of(solve, 2))))


def whole_command(study: str) -> list[Row]:
    """The script is told its mesh and start, and checks nothing. The command finds them, and checks."""
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments: str) -> None:
            environment = {**os.environ, "COVJAX_CACHE": cache}
            command = [sys.executable, "-m", *arguments]
            subprocess.run(
                command, env=environment, cwd=Path(__file__).parents[1], check=True, capture_output=True
            )

        script = best_of(lambda: python("benchmarks.peers.casadi_control", study), 3)
        cold = timed(lambda: python("covjax", "control", study))[0]
        warm = best_of(lambda: python("covjax", "control", study), 3)
    return [
        Row(f"covjax control {study}, cache empty", cold, note=f"{cold / script:.0f} times the script"),
        Row(f"covjax control {study}, cache filled", warm, "CasADi script", script, at_most=3),
    ]


def many_problems(count: int) -> Row:
    """`covjax.sweep` on all cores, beside one IPOPT program that is warm-started from the answer before."""
    study, betas = covjax.load("seir"), np.linspace(0.012, 0.0166, count)

    def ours(values: np.ndarray) -> np.ndarray:
        result = covjax.sweep(
            study, vary={"beta": list(values)}, measures="objective", strategy="D", tolerance=1e-4
        )
        return result.to_pandas()["objective"].to_numpy()

    compile_seconds = timed(lambda: ours(betas))[0]
    seconds, objectives = timed(lambda: ours(betas))
    program = Collocation(PROBLEMS["seir"], "D", **json.loads(SETTINGS.read_text())["seir D"]["ipopt"])

    def theirs() -> list[float]:
        found = []
        for beta in betas:
            solution = program.solve(beta)
            program.arguments["x0"] = solution["x"]
            found.append(program.objective(solution))
        return found

    peer_seconds, peer_objectives = timed(theirs)
    note = f"largest difference {np.max(np.abs(objectives / peer_objectives - 1)):.1e}"
    case = f"{count:,} problems, three starts each"
    return Row(
        case, seconds, "CasADi loop", peer_seconds, compile_seconds=compile_seconds - seconds, note=note
    )
