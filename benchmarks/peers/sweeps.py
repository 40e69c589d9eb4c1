"""What a careful modeller would write in place of `covjax sweep`, for the `seihr` equations.

Each peer takes the runs' beta and sigma and a tolerance, and returns each run's total infections.
"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint

from covjax.core.devices import core_count

Peer = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

HORIZON = 365.0
START = np.array([114963558.0, 20, 10, 0, 0, 0])
# The absolute tolerance, as a share of the relative one: a hundredth of the smallest seed.
FLOOR = 0.1
_TABLEAU = diffrax.Tsit5.tableau
_A = np.array([np.pad(row, (0, 6 - len(row))) for row in _TABLEAU.a_lower])
_ERROR = np.array(_TABLEAU.b_error)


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


def plain_vmap(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
    return np.asarray(_vmapped(beta, sigma, np.float64(tolerance)))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def _vmapped(beta: Any, sigma: Any, tolerance: Any) -> Any:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(rates(y, beta, sigma)))
    controller = diffrax.PIDController(rtol=tolerance, atol=FLOOR * tolerance)
    solution = diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0.0,
        HORIZON,
        0.1,
        jnp.asarray(START),
        stepsize_controller=controller,
        throw=False,
    )
    return solution.ys[-1, -1]


_rates = numba.njit(fastmath=True, inline="always")(rates)


@numba.njit(fastmath=True, parallel=True, error_model="numpy")
def numba_tsit5(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
    """Adaptive Tsit5 on all cores, reusing its last stage, with no allocation in the loop over steps."""
    totals = np.empty(beta.size)
    for run in numba.prange(beta.size):
        y, trial = START.copy(), np.empty(6)
        b, s, t, h = beta[run], sigma[run], 0.0, 0.1
        k1 = _rates(y, b, s)
        while t < HORIZON:
            h = min(h, HORIZON - t)
            for i in range(5):
                trial[i] = y[i] + h * _A[0, 0] * k1[i]
            k2 = _rates(trial, b, s)
            for i in range(5):
                trial[i] = y[i] + h * (_A[1, 0] * k1[i] + _A[1, 1] * k2[i])
            k3 = _rates(trial, b, s)
            for i in range(5):
                trial[i] = y[i] + h * (_A[2, 0] * k1[i] + _A[2, 1] * k2[i] + _A[2, 2] * k3[i])
            k4 = _rates(trial, b, s)
            for i in range(5):
                early = _A[3, 0] * k1[i] + _A[3, 1] * k2[i] + _A[3, 2] * k3[i]
                trial[i] = y[i] + h * (early + _A[3, 3] * k4[i])
            k5 = _rates(trial, b, s)
            for i in range(5):
                early = _A[4, 0] * k1[i] + _A[4, 1] * k2[i] + _A[4, 2] * k3[i]
                trial[i] = y[i] + h * (early + _A[4, 3] * k4[i] + _A[4, 4] * k5[i])
            k6 = _rates(trial, b, s)
            for i in range(6):
                early = _A[5, 0] * k1[i] + _A[5, 1] * k2[i] + _A[5, 2] * k3[i]
                trial[i] = y[i] + h * (early + _A[5, 3] * k4[i] + _A[5, 4] * k5[i] + _A[5, 5] * k6[i])
            k7 = _rates(trial, b, s)
            error = 1e-30
            for i in range(6):
                early = _ERROR[0] * k1[i] + _ERROR[1] * k2[i] + _ERROR[2] * k3[i] + _ERROR[3] * k4[i]
                change = h * (early + _ERROR[4] * k5[i] + _ERROR[5] * k6[i] + _ERROR[6] * k7[i])
                error += (change / (tolerance * (FLOOR + max(abs(y[i]), abs(trial[i]))))) ** 2 / 6
            if error <= 1:
                t, k1 = t + h, k7
                for i in range(6):
                    y[i] = trial[i]
            h *= min(5.0, max(0.2, 0.9 * error**-0.1))
        totals[run] = y[5]
    return totals


def vectorised_c() -> Peer | None:
    """Tsit5 on chunks of runs with a shared step, built for this CPU. None where that cannot be done."""
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "sweep.so")
        command = [compiler, "-O3", "-march=native", "-ffast-math", "-shared", "-fPIC", "-o", str(library)]
        source = [str(Path(__file__).with_name("tsit5.c")), "-lm"]
        attempts = ([*command, *widest, *source] for widest in (["-mprefer-vector-width=512"], []))
        if all(subprocess.run(attempt, capture_output=True).returncode for attempt in attempts):
            return None
        solve = ctypes.CDLL(str(library)).solve
    numbers = np.ctypeslib.ndpointer(np.float64, flags="C")
    solve.argtypes = [ctypes.c_long, numbers, numbers, numbers, numbers, ctypes.c_double, numbers]

    def peer(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
        totals = np.empty(beta.size)

        def stretch(start: int) -> None:
            here = slice(start, start + 1024)
            solve(totals[here].size, beta[here], sigma[here], _A, _ERROR, tolerance, totals[here])

        with ThreadPoolExecutor(core_count()) as pool:
            list(pool.map(stretch, range(0, beta.size, 1024)))
        return totals

    return peer
