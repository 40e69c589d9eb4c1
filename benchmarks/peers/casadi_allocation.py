"""The allocation of `ethiopia-ages`, for CasADi: multiple shooting, and IPOPT with exact Hessians."""

from typing import Any

import casadi
import numpy as np

PERIODS, DAYS = 26, 14


def optimise(p: dict[str, Any], tolerance: float) -> float:
    """The fewest deaths, with twice the steps until these change by less than `tolerance`, relative."""
    shares, steps, coarser = np.tile(p["N"] / p["N"].sum(), (PERIODS, 1)).T, 4, np.inf
    while True:
        deaths, shares = _solve(p, steps, shares)
        if abs(deaths - coarser) <= tolerance * deaths:
            return deaths
        steps, coarser = 2 * steps, deaths


def _solve(p: dict[str, Any], steps: int, guess: np.ndarray) -> tuple[float, np.ndarray]:
    """States are shares of each age, and controls shares of the supply."""
    ages = p["N"].size
    y, u = casadi.MX.sym("y", 3 * ages + 1), casadi.MX.sym("u", ages)
    S, E, I = (y[k * ages : (k + 1) * ages] for k in range(3))
    infection = p["q"] * (casadi.DM(p["C"]) @ I) * S
    vaccination = casadi.DM(p["efficacy"] * p["supply"] / p["N"]) * u * S
    onset, recovery = E / p["latent"], I / p["infectious"]
    deaths = casadi.dot(casadi.DM(p["fatality"] / 100 * p["N"] / 1e4), recovery)
    rates = casadi.Function(
        "rates",
        [y, u],
        [casadi.vertcat(-infection - vaccination, infection - onset, onset - recovery, deaths)],
    )
    h, end = DAYS / steps, y
    for _ in range(steps):
        first = rates(end, u)
        second = rates(end + h / 2 * first, u)
        third = rates(end + h / 2 * second, u)
        end = end + h / 6 * (first + 2 * second + 2 * third + rates(end + h * third, u))
    period = casadi.Function("period", [y, u], [end])

    start = np.append(np.repeat([1 - 1e-5, 0, 1e-5], ages), 0)
    program = casadi.Opti()
    states, shares = program.variable(start.size, PERIODS), program.variable(ages, PERIODS)
    program.minimize(states[-1, -1])
    program.subject_to(states == period.map(PERIODS)(casadi.horzcat(start, states[:, :-1]), shares))
    program.subject_to(casadi.vec(shares) >= 0)
    program.subject_to(casadi.sum1(shares) <= 1)
    program.subject_to(casadi.sum2(shares) <= p["uptake"] * p["N"] / (DAYS * p["supply"]))
    program.set_initial(shares, guess)
    program.set_initial(states, period.mapaccum(PERIODS)(start, guess))
    program.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-7, "mu_strategy": "adaptive"},
    )
    found = program.solve()
    return 1e4 * found.value(states[-1, -1]), found.value(shares)
