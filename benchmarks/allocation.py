"""The allocation of vaccine to 16 ages, verified, beside IPOPT with exact Hessians."""

import numpy as np

import covjax
from benchmarks.harness import Row, timed
from benchmarks.peers.casadi_allocation import optimise

ACCURACY = 1e-4


def run(quick: bool = False) -> list[Row]:
    problem = covjax.load("ethiopia-ages").problem
    values = {name: np.asarray(x) if np.ndim(x) else float(x) for name, x in problem.model.parameters.items()}
    first, _ = timed(lambda: covjax.optimal_control(problem))
    seconds, best = timed(lambda: covjax.optimal_control(problem))
    peer_seconds, deaths = timed(lambda: optimise(values, ACCURACY))
    if not best.verified or abs(best.objective / deaths - 1) > ACCURACY:
        raise RuntimeError(f"covjax finds {best.objective:.7g} deaths, and IPOPT {deaths:.7g}")
    case = "`optimal_control`, vaccine for 16 ages"
    return [
        Row(case, seconds, "IPOPT", peer_seconds, compile_seconds=first - seconds, at_least=3, headline=True)
    ]
