"""Models and parameter lists that several test files share."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

from covjax import Flow, Model


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


PUBLISHED = ["seir", "speihr", "seirw", *slow("seiqr", "seihr")]


class Saturating(Model):
    """SIR with births, a saturating incidence and a control. R0 is `(1 - u) beta / (gamma + mu)`."""

    beta: float = 0.6
    gamma: float = 0.2
    mu: float = 0.05
    k: float = 2.0
    u: float = 0.0
    infected = ("I",)

    def start(self):
        return {"S": 0.9, "I": 0.1, "R": 0.0}

    def definitions(self, t, x):
        return {"force": (1 - self.u) * self.beta * x.I / (1 + self.k * x.I**2)}

    def flows(self, t, x):
        return {
            "births": Flow(None, "S", self.mu),
            "infection": Flow("S", "I", x.force * x.S, infection=True),
            "recovery": Flow("I", "R", jnp.where(t < 1e9, self.gamma, 0.0) * x.I),
            **{f"deaths_{name}": Flow(name, None, self.mu * x[name]) for name in "SIR"},
        }


class Learned(Model):
    """SIS whose contact rate is a network, scaled by the first entry of an array."""

    net: eqx.nn.MLP = eqx.field(
        default_factory=lambda: eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))
    )
    scale: jax.Array = eqx.field(default_factory=lambda: jnp.array([2.0, 3.0]))
    gamma: float = 0.25
    infected = ("I",)

    def start(self):
        return {"S": 0.99, "I": 0.01}

    def flows(self, t, x):
        rate = self.scale[0] * jax.nn.softplus(self.net(x.I))
        return {
            "infection": Flow("S", "I", rate * x.S * x.I, infection=True),
            "recovery": Flow("I", "S", self.gamma * x.I),
        }
