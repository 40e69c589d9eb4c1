"""The least wait on a new model in JAX: import diffrax, and compile one gradient of one solve."""

import diffrax
import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def seir(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    (S, E, I, _), (beta, sigma, gamma) = y, rates
    return jnp.stack([-beta * S * I, beta * S * I - sigma * E, sigma * E - gamma * I, gamma * I])


def final_size(rates: jax.Array) -> jax.Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(seir),
        diffrax.Tsit5(),
        0.0,
        100.0,
        None,
        jnp.array([0.99, 0.0, 0.01, 0.0]),
        rates,
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
    )
    return solution.ys[-1, 3]


if __name__ == "__main__":
    print(jax.jit(jax.grad(final_size))(jnp.array([0.5, 0.2, 0.25])))
