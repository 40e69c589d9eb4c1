"""Explicit Runge-Kutta steps, and the loop over stages that Rodas5P shares with them.

A state has a row for each compartment and running total. Many runs may lie along a last axis, each with its
own time and step length, so that every operation is a loop over runs that fills the CPU's vectors.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.simulation.small_matrices import matmul, matvec

Rows = Float[Array, "rows *runs"]
Field = Callable[[Array, Rows], Rows]
_MANY_ROWS = 256


class Step(NamedTuple):
    state: Rows
    error: Rows
    powers: Float[Array, "4 rows"] | None  # of s to s^4, for the change a share s through the step


class Tableau(NamedTuple):
    times: np.ndarray
    stages: np.ndarray
    weights: np.ndarray
    error: np.ndarray
    powers: np.ndarray | None = None


@functools.cache
def tsit5() -> Tableau:
    """Order 5, with dense output (Tsitouras, Computers and Mathematics with Applications 62, 2011)."""
    import diffrax

    published = diffrax.Tsit5.tableau
    # Each stage's weight in the interpolant is s times one of these cubics.
    cubics = [
        -1.0530884977290216
        * np.polymul([1, -1.3299890189751412], [1, -1.4364028541716351, 0.7139816917074209]),
        0.1017 * np.array([1, -2.1966568338249754, 1.2949852507374631, 0]),
        2.490627285651252793 * np.array([1, -2.38535645472061657, 1.57803468208092486, 0]),
        -16.54810288924490272 * np.poly([1.21712927295533244, 0.61620406037800089, 0]),
        47.37952196281928122 * np.poly([1.203071208372362603, 0.658047292653547382, 0]),
        -34.87065786149660974 * np.poly([1.2, 2 / 3, 0]),
        2.5 * np.poly([1, 0.6, 0]),
    ]
    stages = np.array([np.zeros(7), *(np.pad(row, (0, 7 - len(row))) for row in published.a_lower)])
    return Tableau(
        np.append(0.0, published.c), stages, published.b_sol, published.b_error, np.array(cubics).T[::-1]
    )


@functools.cache
def dop853() -> Tableau:
    """Order 8, with SciPy's coefficients.

    The error is the estimate of order 5 alone. The usual blend with that of order 3 lets a fast, decaying
    mode through, which left peaks and final states up to 100 times outside the tolerance.
    """
    from scipy.integrate import DOP853

    return Tableau(DOP853.C, DOP853.A, DOP853.B, DOP853.E5[:-1])


def explicit_step(
    tableau: Tableau, field: Field, t: Array, step: Array, y: Rows, unroll: bool = False
) -> Step:
    def slope(time: Any, weights: Any, slopes: Any) -> Rows:
        return field(t + time * step, y + step * combine(weights, slopes))

    slopes = run_stages(slope, tableau.times, tableau.stages, y, unroll)
    change, error = (step * combine(row, slopes) for row in (tableau.weights, tableau.error))
    powers = None if tableau.powers is None else step * combine(tableau.powers, slopes)
    return Step(y + change, error, powers)


def run_stages(stage: Callable[..., Rows], times: Any, weights: Any, like: Rows, unroll: bool) -> Any:
    """`stage(time, weights, earlier)` for each row. Unrolled stages run faster, and compile slower."""
    if unroll:
        done: list[Rows] = []
        for time, row in zip(times, weights, strict=True):
            done.append(stage(time, row, done))
        return done

    def advance(done: Array, row: Any) -> tuple[Array, None]:
        earlier = done if like.ndim == 1 else list(done[:-1])
        return jax.lax.dynamic_update_index_in_dim(done, stage(*row[1:], earlier), row[0], 0), None

    start = jnp.zeros((len(times), *like.shape))
    stages = jax.lax.scan(advance, start, (np.arange(len(times)), times, weights))[0]
    return stages if like.ndim == 1 else list(stages)


def combine(weights: Any, stages: Any) -> Any:
    """Over many runs or rows the sum is written out: XLA does not vectorise a reduction across them."""
    if not isinstance(stages, list):
        if stages.shape[1] <= _MANY_ROWS:
            return matvec(stages.T, weights) if weights.ndim == 1 else matmul(weights, stages)
        stages = list(stages)
    if weights.ndim > 1:
        return jnp.stack([combine(row, stages) for row in weights])
    is_known = isinstance(weights, np.ndarray)
    return total(weights[i] * stage for i, stage in enumerate(stages) if not is_known or weights[i])


def total(terms: Iterable[Any]) -> Any:
    first, *rest = list(terms) or [0.0]
    return sum(rest, first)


def interpolate(start: Any, powers: Any, share: Any) -> Any:
    """The dense output, a `share` of the way through a step."""
    first, second, third, fourth = powers
    return start + share * (first + share * (second + share * (third + share * fourth)))


def interpolate_slope(powers: Any, share: Any) -> Any:
    """Its derivative by the share."""
    first, second, third, fourth = powers
    return first + share * (2 * second + share * (3 * third + share * 4 * fourth))
