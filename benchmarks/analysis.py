"""R0 with all its indices on generated models of 20 and 200 compartments, and `analyze` on the studies."""

import tempfile
from pathlib import Path

import numpy as np

import covjax
from benchmarks.harness import Row, best_of, timed
from covjax.analysis.threshold.reproduction import r0_and_state, r0_with_indices
from covjax.core.compilation import Kernel

_STUDIES = ("seir", "speihr", "seiqr", "seirw", "seihr")


def ring_of_regions(compartments: int) -> covjax.Model:
    """SEIR regions with births, each infected by itself and its two neighbours, with rates of its own."""
    count, random = compartments // 4, np.random.default_rng(0)
    typical = {"Pi": 10.0, "mu": 0.01, "beta": 4e-4, "alpha": 0.2, "gamma": 0.15, "omega": 0.01}
    starts, parameters, flows = [], [], []
    for k in range(count):
        starts += [f"S{k} = 990", f"E{k} = 0", f"I{k} = 10", f"R{k} = 0"]
        parameters += [f"{name}{k} = {value * random.uniform(0.8, 1.2)}" for name, value in typical.items()]
        force = f"beta{k} * (I{k} + 0.2 * (I{(k - 1) % count} + I{(k + 1) % count}))"
        flows += [
            f'births{k} = {{ to = "S{k}", rate = "Pi{k}" }}',
            f'infection{k} = {{ from = "S{k}", to = "E{k}", rate = "{force} * S{k}", infection = true }}',
            f'onset{k} = {{ from = "E{k}", to = "I{k}", rate = "alpha{k} * E{k}" }}',
            f'recovery{k} = {{ from = "I{k}", to = "R{k}", rate = "gamma{k} * I{k}" }}',
            f'waning{k} = {{ from = "R{k}", to = "S{k}", rate = "omega{k} * R{k}" }}',
            *(f'deaths{x}{k} = {{ from = "{x}{k}", rate = "mu{k} * {x}{k}" }}' for x in "SEIR"),
        ]
    infected = [f"{x}{k}" for k in range(count) for x in "EI"]
    lines = [
        f"infected = {infected}",
        "[compartments]",
        *starts,
        "[parameters]",
        *parameters,
        "[flows]",
        *flows,
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ring.toml")
        path.write_text("\n".join(lines), encoding="utf-8")
        return covjax.load(path).model


def closed_form(model: covjax.Model) -> float:
    def values(name: str) -> np.ndarray:
        return np.array([model[f"{name}{k}"] for k in range(len(model.infected) // 2)])

    mu, alpha, own = values("mu"), values("alpha"), np.eye(len(values("mu")))
    contacts = own + 0.2 * (np.roll(own, 1, axis=1) + np.roll(own, -1, axis=1))
    infectious = alpha / ((alpha + mu) * (values("gamma") + mu))
    return np.linalg.eigvals((values("beta") * values("Pi") / mu)[:, None] * contacts * infectious).real.max()


def _measure(compartments: int) -> tuple[Row, float]:
    model = ring_of_regions(compartments)
    # Functions from outside covjax are never cached on disk, so the first call always compiles.
    alone = Kernel(lambda m: r0_and_state(m)[0])
    with_indices = Kernel(lambda m: r0_with_indices.__wrapped__(m))
    alone(model)
    compile_seconds, (value, indices) = timed(lambda: with_indices(model))
    error = abs(float(value) / closed_form(model) - 1)
    if not error < 1e-9:
        raise AssertionError(f"R0 differs from its closed form by {error:.1e}")
    row = Row(
        f"R0 with {len(indices)} indices, {compartments} compartments",
        best_of(lambda: with_indices(model), 30),
        "R0 alone",
        best_of(lambda: alone(model), 30),
        compile_seconds=compile_seconds,
        at_most=5,
        note=f"R0 within {error:.0e} of its closed form",
    )
    return row, compile_seconds


def _analysis(name: str) -> Row:
    study = covjax.load(name)

    def work() -> float:
        return covjax.analyze(study.model, horizon=study.horizon, problem=study.problem).r0

    first, again = timed(work)[0], best_of(work, 2)
    return Row(f"analyze {name}", again, compile_seconds=max(first - again, 0), at_most=10)


def run(quick: bool = False) -> list[Row]:
    small, large = 20, 60 if quick else 200
    (first, short), (second, long) = _measure(small), _measure(large)
    growth = Row(
        f"compile time, {large} compartments", long, f"{small} compartments", short, at_most=large / small
    )
    return [first, second, growth, *map(_analysis, _STUDIES[:1] if quick else _STUDIES)]
