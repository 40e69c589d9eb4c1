"""An SEIHR model by region and age at 80, 1,040 and 10,400 states: solves, gradients, R0 and sweeps."""

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import covjax
from benchmarks.harness import Row, best_in_turn, best_of, python, timed
from covjax.analysis.threshold.reproduction import r0_with_indices

_AGES, _TIMES = 16, np.arange(0.0, 366.0)
_BY_MATRIX = "M @ (C @ (I / N))"
# The work of this one is in proportion to the states. That of the matrix M grows with their square.
_NATIONALLY = "C @ (0.9 * I / N + 0.1 * sum(I, region) / sum(N, region))"


def seihr(regions: int, contacts: str = _BY_MATRIX) -> covjax.Model:
    """Ages meet through a matrix C."""
    random = np.random.default_rng(0)
    text = f"""
[strata]
region = {[f"r{k}" for k in range(regions)]}
age = {[f"a{k}" for k in range(_AGES)]}
[compartments]
S = {{ by = ["region", "age"], start = "N - I" }}
E = {{ by = ["region", "age"] }}
I = {{ by = ["region", "age"], start = "1e-5 * N" }}
H = {{ by = ["region", "age"] }}
R = {{ by = ["region", "age"] }}
[parameters]
beta = 0.05
N = {{ by = ["region", "age"], values = 1 }}
C = {{ by = ["age", "age"], values = 1 }}
M = {{ by = ["region", "region"], values = 1 }}
[flows]
infection = {{ from = "S", to = "E", rate = "beta * ({contacts}) * S", infection = true }}
onset = {{ from = "E", to = "I", rate = "E / 4" }}
recovery = {{ from = "I", to = "R", rate = "0.19 * I" }}
admission = {{ from = "I", to = "H", rate = "0.01 * I" }}
discharge = {{ from = "H", to = "R", rate = "H / 10" }}
"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "seihr.toml")
        path.write_text(text, encoding="utf-8")
        model = covjax.load(path).model
    return model.replace(
        N=random.uniform(1e4, 1e5, (regions, _AGES)),
        C=random.uniform(0, 1, (_AGES, _AGES)) + np.eye(_AGES),
        M=random.uniform(0, 0.2 / regions, (regions, regions)) + 0.9 * np.eye(regions),
    )


def _field(p: dict[str, Any], library: Any, y: Any) -> Any:
    susceptible, exposed, infectious, hospital, _ = y
    infection = p["beta"] * (p["M"] @ (infectious / p["N"]) @ p["C"].T) * susceptible
    onset, discharge = exposed / 4, hospital / 10
    rows = [-infection, infection - onset, onset - 0.2 * infectious, 0.01 * infectious - discharge]
    return library.stack([*rows, 0.19 * infectious + discharge])


def _start(p: dict[str, Any]) -> Any:
    return np.array([1 - 1e-5, 0, 1e-5, 0, 0])[:, None, None] * p["N"]


@jax.jit
def _diffrax(p: dict[str, Any], tolerance: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: _field(p, jnp, y)),
        diffrax.Tsit5(),
        0.0,
        _TIMES[-1],
        None,
        _start(p),
        saveat=diffrax.SaveAt(ts=_TIMES),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=1e-2 * tolerance),
    ).ys


def _scipy(p: dict[str, Any], tolerance: float) -> Any:
    start = _start(p)

    def field(t: float, y: np.ndarray) -> Any:
        return _field(p, np, y.reshape(start.shape)).ravel()

    span, options = (0, _TIMES[-1]), {"rtol": tolerance, "atol": 1e-2 * tolerance}
    return solve_ivp(field, span, start.ravel(), "DOP853", _TIMES, **options).y.T


def _peers(model: covjax.Model, simulate: Callable[[], Any]) -> list[Row]:
    """Each peer gets the loosest tolerance at which it is as accurate as covjax's default."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    exact, run = _scipy(p, 1e-13), covjax.simulate(model, times=_TIMES)
    states = np.stack([x for name, x in run.states.items() if "[" in name], axis=1)

    def error(found: Any) -> float:
        return float(np.max(np.abs(np.reshape(found, exact.shape) - exact) / exact.max(axis=0)))

    rows = []
    for name, solve, target in (
        ("diffrax", _diffrax, {"at_most": 1.5}),
        ("SciPy", _scipy, {"at_least": 3.0}),
    ):
        ladder = np.geomspace(1e-8, 1e-13, 16).tolist()
        tolerance = next(x for x in ladder if error(solve(p, x)) <= error(states))
        ours, seconds = best_in_turn(simulate, functools.partial(solve, p, tolerance), repeats=10)
        note = f"error {error(states):.0e} of each peak; only covjax totals the flows too"
        rows.append(Row(f"simulate, {exact.shape[1]:,} states", ours, name, seconds, note=note, **target))  # type: ignore[arg-type]
    return rows


def scaling(name: str, job: Callable[[covjax.Model], Any], regions: Sequence[int]) -> list[Row]:
    """Compile time at the largest size beside the smallest, and run time beside the next largest."""
    calls = [functools.partial(job, seihr(count)) for count in regions]
    compiling = [timed(call)[0] - best_of(call, 1) for call in calls]
    in_proportion = [functools.partial(job, seihr(count, _NATIONALLY)) for count in regions[-2:]]
    jax.block_until_ready([call() for call in in_proportion])
    seconds = best_in_turn(*in_proportion, *calls[-2:], repeats=5)
    states = [f"{5 * _AGES * count:,} states" for count in regions]
    return [
        Row(f"compile {name}, {states[-1]}", compiling[-1], f"at {states[0]}", compiling[0], at_most=2.0),
        *(
            Row(
                f"{name}, {states[-1]}",
                large,
                f"at {states[-2]}",
                small,
                at_most=regions[-1] / regions[-2],
                note=note,
            )
            for note, (small, large) in {
                "regions mix nationally": seconds[:2],
                "a matrix of regions": seconds[2:],
            }.items()
        ),
    ]


def _infections(model: covjax.Model) -> Any:
    return covjax.simulate(model, times=[365.0])["infections"][-1]


def _sweep(model: covjax.Model) -> Any:
    return covjax.sweep(model, vary={"beta": (0.04, 0.06, 32)}, horizon=365.0, measures="total:infections")


_JOBS: dict[str, Callable[[covjax.Model], Any]] = {
    "simulate": functools.partial(covjax.simulate, times=_TIMES),
    "a gradient": eqx.filter_jit(eqx.filter_grad(_infections)),
    "R0 with every index": r0_with_indices,
    "a sweep of 32 runs": _sweep,
}


def do_every_job(regions: int) -> None:
    jax.block_until_ready([job(seihr(regions)) for job in _JOBS.values()])


def _memory(smaller: int, larger: int) -> Row:
    script = "from benchmarks.strata import do_every_job; do_every_job({})"
    low, high = (python("-c", script.format(regions)).megabytes for regions in (smaller, larger))
    case, beside = (
        f"peak memory of all four, {5 * _AGES * larger:,} states",
        f"at {5 * _AGES * smaller:,} states",
    )
    return Row(case, high, beside, low, "MB", at_most=larger / smaller)


def run(quick: bool = False) -> list[Row]:
    regions, simulate = (1, 2) if quick else (1, 13, 130), _JOBS["simulate"]
    model = seihr(regions[1])
    rows = scaling("simulate", simulate, regions)
    rows += _peers(model, functools.partial(simulate, model))
    if not quick:
        rows += [row for name, job in list(_JOBS.items())[1:] for row in scaling(name, job, regions[1:])]
        rows.append(_memory(*regions[1:]))
    return rows
