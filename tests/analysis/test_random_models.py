"""Properties that every flow model must have, on seeded random ones."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import covjax
from covjax.analysis.equilibria.search import endemic_states
from covjax.analysis.system import System
from tests.analysis.cases import slow


def random_study(random, closed):
    """Susceptible classes, a chain of infected ones with shortcuts and relapses, and recovery."""
    susceptible = [f"S{k}" for k in range(random.integers(1, 3))]
    infected = [f"I{k}" for k in range(random.integers(1, 4))]
    names = [*susceptible, *infected, "R"]
    moves = [*zip(infected, [*infected[1:], "R"], strict=True), ("R", "S0")]
    moves += [(a, b) for a in susceptible for b in susceptible if a != b]
    moves += [(a, b) for a in infected for b in names if a != b and random.random() < 0.25]
    flows = [f'from = "{a}", to = "{b}", rate = "@ * {a}"' for a, b in moves]
    crowd = "N" if random.random() < 0.5 else "size"
    for source in susceptible:
        force = " + ".join(f"@ * {name}" for name in infected)
        rate = f"strength * ({force}) * {source} / {crowd}"
        flows.append(
            f'from = "{source}", to = "{random.choice(infected)}", rate = "{rate}", infection = true'
        )
    if not closed:
        flows += [
            'to = "S0", rate = "@ * size / 100"',
            *(f'from = "{x}", rate = "@ * {x} / 100"' for x in names),
        ]
    first, *pieces = "\n".join(f"f{k} = {{ {flow} }}" for k, flow in enumerate(flows)).split("@")
    lines = [
        f"infected = {infected}",
        "[compartments]",
        *(f'{name} = "size / {len(names)}"' for name in names),
    ]
    lines += ["[parameters]", "size = 1", "strength = 1", *(f"p{k} = 1" for k in range(len(pieces)))]
    lines += ["[definitions]", f'N = "{" + ".join(names)}"', "[flows]"]
    return "\n".join([*lines, first + "".join(f"p{k}{piece}" for k, piece in enumerate(pieces))])


def random_system(model, random):
    values = {name: 10 ** random.uniform(-2, 0.5) for name in model.parameters}
    system = System.of(model).replace(values | {"size": 10 ** random.uniform(0, 8)})
    # R0 is proportional to the strength, so this spreads it about 1.
    return system.replace({"strength": system["strength"] / system.free.r0 * 10 ** random.uniform(-1, 1.5)})


@pytest.mark.parametrize("seed", [0, *slow(*range(1, 8))])
def test_random_flow_models(load_text, seed):
    random, closed = np.random.default_rng(seed), seed % 2 == 0
    model = load_text(random_study(random, closed)).model
    for draw in range(25):
        system = random_system(model, random)
        free, size = system.free, system["size"]
        assert free.steady
        growth = np.linalg.eigvals(system.jacobians(free.state).derivatives).real.max()
        assert (free.r0 > 1) == (growth > 1e-12)
        found = endemic_states(system, system.constraints, random, 12)
        assert found or free.r0 < 1
        for state in found:
            rates = system.rates(state[None])
            assert np.abs(rates.derivatives).max() < 1e-9 * rates.flows.max()
            assert not closed or state.sum() == approx(size, rel=1e-9)
        run = covjax.simulate(model.replace(dict(zip(system.names, system.values, strict=True))), horizon=100)
        states = np.array(list(run.states.values()))
        assert run.converged and states.min() > -1e-9 * size
        signs = {a.name: (a.source is None) - (a.target is None) for a in system.structure.arrows}
        arrived = sum(sign * np.asarray(run.totals[name]) for name, sign in signs.items())
        assert states.sum(axis=0) == approx(size + arrived, rel=1e-8)
        if draw == 0:

            def field(t, y, system=system):
                return system.rates(y[None]).derivatives[0]

            other = solve_ivp(field, (0, 100), states[:, 0], "LSODA", rtol=1e-9, atol=1e-12 * size)
            assert states[:, -1] == approx(other.y[:, -1], rel=1e-5, abs=1e-8 * size)
