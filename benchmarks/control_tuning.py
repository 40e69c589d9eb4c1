"""Find each solver's fastest accurate settings for each case, and store them for `benchmarks.control`.

Both get the same meshes and starts. Run `python -m benchmarks.control_tuning [sweep] [ipopt] [STUDY ...]`.
"""

import contextlib
import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from benchmarks.control_cases import CASES, CONSTRAINED, Attempt, ipopt_attempt, sweep_attempt
from benchmarks.peers.casadi_control import SETTINGS

INTERVALS = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
GRADINGS = (1, 2, 3, 4, 0)
STARTS = (1.0, 0.5, 0.0)


def ipopt_variants(study: str) -> Iterator[dict[str, Any]]:
    barriers = {"seiqr": [(1e-4, False), (None, False)], "seirw": [(1e-8, True), (None, False)]}
    for degree, (barrier, positive) in itertools.product((2, 3), barriers.get(study, [(None, False)])):
        yield {"degree": degree, "tolerance": 1e-8, "barrier": barrier, "positive": positive}


def sweep_variants(study: str) -> Iterator[dict[str, Any]]:
    for implicit in (False, True) if study in ("seiqr", "seirw") else (False,):
        yield {
            "implicit": implicit,
            "tolerance": 1e-4 if study in CONSTRAINED else 1e-6,
            "step_tolerance": 1e-6,
        }


def tune(
    study: str, strategy: str, attempt: Callable[..., Attempt], variants: list[dict[str, Any]], fewest: float
) -> dict[str, Any]:
    """The coarsest meshes that are accurate, then the start and the loosest tolerances that are fastest."""

    def cost(settings: dict[str, Any]) -> float:
        shared = {"capacity": INTERVALS[-1]} if attempt is sweep_attempt and study not in CONSTRAINED else {}
        with contextlib.suppress(RuntimeError):
            solve, accurate = attempt(study, strategy, **settings, **shared)
            if accurate:
                return min(_processor_seconds(solve) for _ in range(3))
        return float("inf")

    found: list[tuple[float, dict[str, Any]]] = []
    constrained = study in CONSTRAINED
    for intervals in (count for count in INTERVALS if count >= fewest):
        if found and intervals > 1.5 * found[0][1]["intervals"]:
            break
        for grading, variant in itertools.product((1,) if constrained else GRADINGS, variants):
            settings = {
                "intervals": intervals,
                "grading": grading,
                "start": 0.0 if constrained else 1.0,
                **variant,
            }
            if (seconds := cost(settings)) < float("inf"):
                found.append((seconds, settings))
    loosenings = {
        "barrier": (1e-2, 1e-4, 1e-8),
        "start": STARTS,
        "tolerance": (1e-6, 1e-5, 3e-5, 1e-4, 1e-3),
        "step_tolerance": (1e-5, 1e-4, 1e-3, 1e-2, 0.1),
    }
    finalists = []
    for seconds, best in sorted(found, key=lambda pair: pair[0])[:2]:
        for key in (key for key in loosenings if key in best):
            trials = [(cost({**best, key: value}), {**best, key: value}) for value in loosenings[key]]
            seconds, best = min([(seconds, best), *trials], key=lambda pair: pair[0])
        finalists.append((seconds, best))
    seconds, best = min(finalists, key=lambda pair: pair[0])
    print(study, strategy, f"{1e3 * seconds:.3g} ms", best, flush=True)
    return best


def _processor_seconds(solve: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(solve())
    return time.process_time() - start


def main(words: list[str]) -> None:
    methods = {"sweep": (sweep_attempt, sweep_variants), "ipopt": (ipopt_attempt, ipopt_variants)}
    solvers = [name for name in methods if name in words] or list(methods)
    cases = [case for case in CASES if case[0] in words] or CASES
    for solver, (study, strategy) in itertools.product(solvers, cases):
        attempt, variants = methods[solver]
        settings = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
        # Both hold controls constant on each interval, so IPOPT cannot do with far fewer.
        fewest = settings[f"{study} {strategy}"]["sweep"]["intervals"] / 4 if solver == "ipopt" else 0
        best = tune(study, strategy, attempt, list(variants(study)), fewest)  # type: ignore[arg-type]
        settings.setdefault(f"{study} {strategy}", {})[solver] = best
        lines = ",\n".join(f" {json.dumps(case)}: {json.dumps(each)}" for case, each in settings.items())
        SETTINGS.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
