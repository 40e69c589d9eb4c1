import equinox as eqx
import jax
import numpy as np
import pytest

import covjax
from covjax.model import dynamics

TRACES = []


class SIR(covjax.Model):
    beta: float = 0.5
    gamma: float = 0.25
    N: int = 1000
    infected = ("I",)

    def start(self):
        return {"S": self.N - 1, "I": 1, "R": 0}

    def flows(self, t, x):
        TRACES.append(t)
        return {
            "infection": covjax.Flow("S", "I", self.beta * x.S * x.I / self.N, infection=True),
            "recovery": covjax.Flow("I", "R", self.gamma * x.I),
        }


FILE = """
[compartments]
S = "N - I"
I = 1
R = 0
[parameters]
beta = 0.5
gamma = "1/4"
N = 1000
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / N", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""


def test_a_subclass_and_a_file_are_the_same_model(load_text):
    runs = [covjax.simulate(model, horizon=100).to_pandas() for model in (SIR(), load_text(FILE).model)]
    assert list(runs[0]) == list(runs[1])
    assert runs[0].to_numpy() == pytest.approx(runs[1].to_numpy(), rel=1e-7)


def test_leaves_are_float64_parameters_and_start_values(load_text):
    leaves = jax.tree.leaves(load_text(FILE).model)
    assert sorted(map(float, leaves)) == [0, 0.25, 0.5, 1, 1000]
    assert {leaf.dtype for leaf in leaves + jax.tree.leaves(SIR())} == {np.dtype("float64")}


def test_start_formulas_follow_replaced_values(load_text):
    model = load_text(FILE).model
    assert model.replace(N=500, I=20)["S"] == 480
    assert model.replace({"S": 7})["S"] == 7
    assert SIR().replace(N=500)["S"] == 499
    assert SIR().replace(I=5)["I"] == 5
    assert model["N"] == model.N == 1000


@pytest.mark.parametrize(
    ("change", "message"),
    [({"bta": 1}, "Did you mean 'beta'"), ({"beta": np.nan}, "not finite"), ({"beta": "x"}, "not a number")],
)
def test_bad_replacements_are_refused(change, message):
    with pytest.raises(covjax.InputError, match=message):
        SIR().replace(change)


def test_a_new_value_traces_nothing():
    def use(model):
        return covjax.r0(model), covjax.simulate(model, horizon=100)

    use(SIR())
    before = len(TRACES)
    for model in (SIR(beta=0.7), SIR().replace(gamma=1, N=np.float32(50))):
        use(model)
    assert len(TRACES) == before


def test_a_new_value_in_a_study_compiles_nothing(load_text):
    events = []
    model = load_text(FILE).model
    covjax.simulate(model.replace(beta=0.4), horizon=100)
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
    covjax.simulate(load_text(FILE.replace("0.5", "0.6")).model.replace(N=20, I=3), horizon=100)
    jax.monitoring.clear_event_listeners()
    assert not [event for event in events if "compile" in event]


def test_a_subclass_may_hold_a_network_and_have_its_own_init():
    class Neural(covjax.Model):
        rate: eqx.nn.Linear
        infected = ("I",)

        def __init__(self, key):
            self.rate = eqx.nn.Linear("scalar", "scalar", key=key)

        def start(self):
            return {"S": 1.0, "I": 0.0}

        def flows(self, t, x):
            return {
                "infection": covjax.Flow("S", "I", self.rate(t) ** 2 * x.S * x.I, infection=True),
                "recovery": covjax.Flow("I", "S", 0.5 * x.I),
            }

    model = Neural(jax.random.key(0))
    bias = float(model.rate.bias[0])
    assert covjax.r0(model) == pytest.approx(bias**2 / 0.5)
    assert eqx.filter_grad(covjax.r0)(model).rate.bias[0] == pytest.approx(4 * bias)


def test_a_flow_to_an_unknown_compartment_is_named():
    class Typo(SIR):
        def flows(self, t, x):
            return {"recovery": covjax.Flow("I", "r", x.I)}

    with pytest.raises(covjax.InputError, match=r"Typo: unknown compartment 'r'. Did you mean 'R'"):
        covjax.simulate(Typo(), horizon=1)


def test_knots_are_linear_between_and_constant_outside():
    times = np.array([-1, 0, 5, 15, 20, 99])
    assert covjax.Knots([0, 10, 20], [1, 3, 2])(times) == pytest.approx([1, 1, 2, 2.5, 2, 2])
    assert covjax.Knots([0, 10], [1, 4], log=True)(5) == pytest.approx(2)
    with pytest.raises(covjax.InputError, match="must increase"):
        covjax.Knots([1, 0], [1, 1])


@pytest.mark.parametrize("name", ["seir", "seiqr"])
def test_inferred_flows_add_up_to_the_printed_equations(name):
    model = covjax.load(name).model.replace(u1=0.2, u2=0.3, u3=0.4)
    structure = dynamics.structure(model)
    state = np.random.default_rng(1).uniform(1, 9, len(structure.compartments))
    now = dynamics.evaluate(model, 0.0, state)
    for compartment, derivative in zip(structure.compartments, now.derivatives, strict=True):
        signs = [(arrow.target == compartment) - (arrow.source == compartment) for arrow in structure.arrows]
        assert np.dot(signs, [now.values[flow] for flow in structure.flows]) == pytest.approx(derivative)
    assert all(now.values[flow] > 0 for flow in structure.flows)
    assert {"S_to_E", "E_to_I", "I_to_R", "R_to_S", "into_S", "out_of_S"} <= set(structure.flows)
    assert [arrow.name for arrow in structure.arrows if arrow.infection] == ["S_to_E"]
