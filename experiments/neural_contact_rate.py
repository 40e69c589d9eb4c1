"""A small network as the contact rate, trained through the solver on Ethiopia's waves."""

from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import covjax
from covjax import Flow
from covjax.report import style
from experiments.record import CREDIT, Record

STUDY = covjax.load("ethiopia-waves")
RATES = SimpleNamespace(**{name: float(value) for name, value in STUDY.model.parameters.items()})
START = {name: float(STUDY.model[name]) for name in "SPEIHR"}
THRESHOLD = RATES.beta / float(covjax.r0(STUDY.model))  # the contact rate at which R0 is 1
DAYS, WAVES, STEPS = 455, 24, 250


class NeuralSPEIHR(covjax.Model):
    """The model of `ethiopia-waves`, in Python. Its fields are what is trained."""

    network: eqx.nn.MLP
    log_exposed: float
    infected = ("E", "I", "H")

    def beta(self, t: jax.Array) -> jax.Array:
        """Cases grow with the integral of beta, so a weight that set beta itself would move every later week.

        The network therefore gives that integral, roughly the log of E, and autodiff gives its slope.
        """

        def log_growth(t: jax.Array) -> jax.Array:
            waves = np.arange(1, WAVES + 1)
            return self.network(jnp.cos(np.pi * waves * (t / DAYS + 0.05) / 1.1) / np.sqrt(waves))

        slope = jax.jvp(log_growth, (t,), (jnp.ones_like(t),))[1]
        return THRESHOLD * jnp.exp(slope / RATES.delta)

    def start(self) -> dict[str, Any]:
        return {**START, "E": jnp.exp(self.log_exposed)}

    def flows(self, t: jax.Array, x: Any) -> dict[str, Flow]:
        p = RATES
        force = self.beta(t) * (p.sigma1 * x.I + p.sigma2 * x.E + p.sigma3 * x.H)
        mortality = {"S": p.mu, "P": p.mu, "E": p.mu, "I": p.mu + p.rho, "H": p.mu + p.xi, "R": p.mu}
        return {
            "births": Flow(None, "S", p.Pi),
            "protecting": Flow("S", "P", p.theta * x.S),
            "relaxing": Flow("P", "S", p.nu * x.P),
            "infection": Flow("S", "E", force * x.S, infection=True),
            "onset": Flow("E", "I", p.tau * p.delta * x.E),
            "silent_recovery": Flow("E", "R", (1 - p.tau) * p.delta * x.E),
            "admission": Flow("I", "H", p.alpha * x.I),
            "recovery": Flow("I", "R", p.epsilon * x.I),
            "discharge": Flow("H", "R", p.gamma * x.H),
            "waning_to_S": Flow("R", "S", p.eta * p.omega * x.R),
            "waning_to_P": Flow("R", "P", (1 - p.eta) * p.omega * x.R),
            **{f"deaths_{name}": Flow(name, None, rate * x[name]) for name, rate in mortality.items()},
        }


def run(record: Record) -> None:
    # The study's own loss: its data, weeks and negative binomial likelihood. It takes any model.
    loss = covjax.loss_function(STUDY, record.data)
    network = eqx.nn.MLP(WAVES, "scalar", 12, 1, jnp.tanh, use_final_bias=False, key=jax.random.key(0))
    model = NeuralSPEIHR(network, float(np.log(START["E"])))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS), b2=0.95)

    @eqx.filter_jit
    def step(model: NeuralSPEIHR, state: Any) -> tuple[NeuralSPEIHR, Any, jax.Array]:
        value, slopes = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(slopes, state)
        return eqx.apply_updates(model, updates), state, value

    state, history = optimiser.init(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(STEPS):
        model, state, value = step(model, state)
        history.append(float(value))
    if not np.isfinite(history[-1]):
        raise RuntimeError("training diverged")

    knots = covjax.fit(STUDY, record.data)
    weeks, expected = knots.fitted["confirmed"], np.asarray(loss.expected(model)["confirmed"])
    days, beta = np.arange(DAYS + 1.0), knots["beta"]
    figure, (cases, contact) = style.figure(2, columns=1, height=2.3, sharex=True)
    middle = (weeks.start + weeks.time) / 2
    cases.plot(middle, weeks.observed, "o", color=style.INK, markersize=3, label="Reported", zorder=3)
    cases.plot(middle, weeks.mean, label="Knots every 14 days", **style.line(0))
    cases.plot(middle, expected, label="Network", **style.line(1, dashed=True))
    cases.set(ylabel="Confirmed cases (per week)", yscale="log")
    contact.plot(beta.time, beta.value / THRESHOLD, **style.line(0))
    band = beta.lower / THRESHOLD, beta.upper / THRESHOLD
    contact.fill_between(beta.time, *band, color=style.BLUE, **style.BAND)
    contact.plot(
        days, jax.jit(jax.vmap(lambda t: model.beta(t)))(days) / THRESHOLD, **style.line(1, dashed=True)
    )
    contact.axhline(1, **style.GUIDE)
    contact.set(xlabel="Days from 31 December 2020", ylabel="Contact rate, as R₀")
    style.legend(cases)
    record.figure("fit", figure, note=f"{CREDIT}. The band is the knots' 95% interval")

    figure, (axes,) = style.figure(height=2.6)
    axes.plot(history, label="Network", **style.line(1))
    axes.axhline(knots.loss, label="Knots", **style.GUIDE)
    axes.set(xlabel="Step of Adam", ylabel="Negative log-likelihood")
    style.legend(axes)
    record.figure("training", figure)

    weights = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array)))
    error = np.abs(expected - weeks.observed).sum() / weeks.observed.sum()
    record.say(
        f"In {STEPS} steps, {weights} values bring the negative log-likelihood of {weeks.time.size} weeks "
        f"from {history[0]:.1f} to {history[-1]:.1f}, and the weekly error to {error:.1%}. The smoothed "
        f"knots reach {knots.loss:.1f} and {weeks.relative_error:.1%}, with "
        f"{knots.effective_parameters:.0f} effective parameters."
    )
