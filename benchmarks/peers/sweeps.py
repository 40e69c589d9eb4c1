"""What a careful modeller would write in place of `covjax sweep`, for the `seihr` equations.

Each peer takes the runs' beta and sigma and a tolerance, and returns each run's total infections. All but
SciPy's come in order 5 and in covjax's order 8, and use every core.
"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import DOP853, odeint

from covjax.core.devices import on_all_cores
from covjax.core.processes import core_count

Peer = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

HORIZON = 365.0
START = np.array([114963558.0, 20, 10, 0, 0, 0])
# The absolute tolerance, as a share of the relative one: a hundredth of the smallest seed.
FLOOR = 0.1


class Scheme(NamedTuple):
    """The last of `stages` gives the new state, whose slope is the next step's first."""

    stages: np.ndarray
    error: np.ndarray
    power: float  # of the error, in the choice of the next step


_TSIT5 = diffrax.Tsit5.tableau
SCHEMES = {
    5: Scheme(np.array([np.pad(row, (0, 6 - len(row))) for row in _TSIT5.a_lower]), _TSIT5.b_error, 1 / 5),
    8: Scheme(np.vstack([DOP853.A[1:], DOP853.B]), DOP853.E5, 1 / 6),
}


def rates(y: Any, beta: Any, sigma: Any) -> tuple[Any, ...]:
    S, E, I, H, R = y[0], y[1], y[2], y[3], y[4]
    mu = 1 / 23040
    infection = beta * (0.6 * I + 0.4 * E) * S
    return (
        5000 - infection + 0.005 * R - mu * S,
        infection - (0.2 + mu) * E,
        0.2 * E - (sigma + (0.07 + mu)) * I,
        sigma * I - (0.072 + mu) * H,
        0.07 * I + 0.07 * H - (0.005 + mu) * R,
        infection,
    )


def scipy_loop(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
    """LSODA, which also handles stiff runs."""

    def one(beta: float, sigma: float) -> float:
        def field(y: np.ndarray, _: float) -> tuple[float, ...]:
            return rates(y.tolist(), beta, sigma)

        return odeint(field, START, [0, HORIZON], rtol=tolerance, atol=FLOOR * tolerance, mxstep=10**6)[
            -1, -1
        ]

    return np.array([one(*pair) for pair in zip(beta.tolist(), sigma.tolist(), strict=True)])


def plain_vmap(order: int) -> Peer:
    solve = jax.jit(jax.vmap(functools.partial(_diffrax, order), in_axes=(0, 0, None)))

    def peer(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
        parts = list(
            zip(np.array_split(beta, core_count()), np.array_split(sigma, core_count()), strict=True)
        )
        return np.concatenate(
            on_all_cores(lambda part: np.asarray(solve(*part, np.float64(tolerance))), parts)
        )

    return peer


def _diffrax(order: int, beta: Any, sigma: Any, tolerance: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(rates(y, beta, sigma)))
    controller = diffrax.PIDController(rtol=tolerance, atol=FLOOR * tolerance)
    solution = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5() if order == 5 else diffrax.Dopri8(),
        0.0,
        HORIZON,
        0.1,
        jnp.asarray(START),
        stepsize_controller=controller,
        throw=False,
    )
    return solution.ys[-1, -1]


_NUMBA = """
def peer(beta, sigma, tolerance):
    totals = np.empty(beta.size)
    for run in numba.prange(beta.size):
        y, trial = START.copy(), np.empty(6)
        b, s, t, h = beta[run], sigma[run], 0.0, 0.1
        k0 = rates(y, b, s)
        while t < HORIZON:
            h = min(h, HORIZON - t)
{stages}
            error = 1e-30
            for i in range(6):
                error += (h * ({error}) / (tolerance * (FLOOR + max(abs(y[i]), abs(trial[i]))))) ** 2 / 6
            if error <= 1:
                t, k0 = t + h, k{last}
                for i in range(6):
                    y[i] = trial[i]
            h *= min(5.0, max(0.2, 0.9 * error ** -{power}))
        totals[run] = y[5]
    return totals
"""
_STAGE = """
            for i in range(6):
                trial[i] = y[i] + h * ({change})
            k{number} = rates(trial, b, s)"""


def numba_loop(order: int) -> Peer:
    """With the stages written out, and no allocation in the loop over steps."""
    stages, error, power = SCHEMES[order]

    def combined(weights: np.ndarray) -> str:
        return " + ".join(f"{float(weight)!r} * k{j}[i]" for j, weight in enumerate(weights) if weight)

    written = "".join(_STAGE.format(change=combined(row), number=k) for k, row in enumerate(stages, 1))
    names = {**globals(), "rates": numba.njit(fastmath=True, inline="always")(rates)}
    exec(_NUMBA.format(stages=written, error=combined(error), last=len(stages), power=power / 2), names)
    return numba.njit(fastmath=True, parallel=True, error_model="numpy")(names["peer"])


def vectorised_c(order: int) -> Peer | None:
    """Chunks of runs with a shared step, built for this CPU. None where that cannot be done."""
    stages, error, power = SCHEMES[order]
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "sweep.so")
        command = [compiler, "-O3", "-march=native", "-ffast-math", "-shared", "-fPIC", "-o", str(library)]
        rows, weights = (str(x.tolist()).replace("[", "{").replace("]", "}") for x in (stages, error))
        tables = f"A[][STAGES - 1] = {rows}, E[] = {weights}"
        header = f"enum {{ STAGES = {error.size} }};\nstatic const double POWER = {power}, {tables};\n"
        Path(folder, "tableau.h").write_text(header, encoding="utf-8")
        source = ["-I", folder, str(Path(__file__).with_name("runge_kutta.c")), "-lm"]
        attempts = ([*command, *widest, *source] for widest in (["-mprefer-vector-width=512"], []))
        if all(subprocess.run(attempt, capture_output=True).returncode for attempt in attempts):
            return None
        solve = ctypes.CDLL(str(library)).solve
    numbers = np.ctypeslib.ndpointer(np.float64, flags="C")
    solve.argtypes = [ctypes.c_long, numbers, numbers, ctypes.c_double, numbers]

    def peer(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
        totals = np.empty(beta.size)

        def stretch(start: int) -> None:
            here = slice(start, start + 1024)
            solve(totals[here].size, beta[here], sigma[here], tolerance, totals[here])

        with ThreadPoolExecutor(core_count()) as pool:
            list(pool.map(stretch, range(0, beta.size, 1024)))
        return totals

    return peer
