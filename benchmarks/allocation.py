"""The allocation of vaccine to 16 ages, verified, beside IPOPT with exact Hessians."""

import numpy as np

import covjax
from benchmarks.harness import REPEATS, Row, best_in_turn, timed
from benchmarks.peers.casadi_allocation import optimise

ACCURACY = 1e-4


def run(quick: bool = False) -> list[Row]:
    problem = covjax.load("ethiopia-ages").problem
    values = {name: np.asarray(x) if np.ndim(x) else float(x) for name, x in problem.model.parameters.items()}
    ours, peer = lambda: covjax.optimal_control(problem), lambda: optimise(values, ACCURACY)
    (first, best), deaths = timed(ours), peer()
    seconds, peer_seconds = best_in_turn(ours, peer, repeats=1 if quick else REPEATS)
    if not best.verified or abs(best.objective / deaths - 1) > ACCURACY:
        raise RuntimeError(f"covjax finds {best.objective:.7g} deaths, and IPOPT {deaths:.7g}")
    case = "`optimal_control`, vaccine for 16 ages"
    return [
        Row(case, seconds, "IPOPT", peer_seconds, compile_seconds=first - seconds, at_least=3, headline=True)
    ]
