"""Explicit Runge-Kutta steps, and the sums of stages that Rodas5P shares with them.

A state has a row for each compartment and running total. Many runs may lie along a last axis, each with its
own time and step length, so that every operation is a loop over runs that fills the CPU's vectors.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from covjax.core.devices import current_device
from covjax.simulation.small_matrices import matmul, matvec

T = TypeVar("T")
Rows = Float[Array, "rows *runs"]
Field = Callable[[Array, Rows], Rows]
_MANY_ROWS = 256


class DenseOutput(NamedTuple):
    """The change a share s through a step: `(s, s^2, s^3, s^4) @ basis @ terms`."""

    terms: Float[Array, "terms rows"]
    basis: Float[Array, "4 terms"] | None = None  # None is the identity

    def powers(self) -> Float[Array, "4 rows"]:
        return self.terms if self.basis is None else combine(self.basis, self.terms)

    def change(self, share: Any, rows: int | None = None) -> Array:
        if self.basis is None:
            return interpolate(0.0, self.terms[:, :rows], share)
        return combine(interpolate(0.0, self.basis, share), self.terms[:, :rows])


class Step(NamedTuple):
    state: Rows
    error: Rows
    dense: DenseOutput | None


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
    tableau: Tableau,
    field: Field,
    t: Array,
    step: Array,
    y: Rows,
    coupled: int,
    first: Rows | None = None,
    *,
    is_long: bool = False,
) -> tuple[Step, Rows]:
    """The step, and its last stage. For Tsit5 that is the slope at its end, and so the `first` of the next.

    `field` is given only the first `coupled` rows. The rest are running totals. One run that `is_long` is
    stepped as many are, which reads less memory but is slow to differentiate backwards.
    """
    is_brief = y.ndim == 1 and not is_long

    def reached(weights: Any, done: Array) -> Rows:
        earlier = done[:, :coupled] if is_brief else list(done[:-1, :coupled])
        return y[:coupled] + step * combine(weights, earlier)

    def advance(carry: tuple[Array, Rows], row: Any) -> tuple[tuple[Array, Rows], None]:
        (done, state), (number, time, weights) = carry, row
        rates = functools.partial(field, t + time * step, state)
        slope = rates() if y.ndim == 1 else _unfused(rates, step, y)
        done = jax.lax.dynamic_update_index_in_dim(done, slope, number, 0)
        if is_brief or current_device().platform != "cpu":
            return (done, reached(weights, done)), None
        # With its weights known, a stage reads only the few earlier ones that it needs.
        branches = [functools.partial(reached, known) for known in rows[2]]
        return (done, jax.lax.switch(number, branches, done)), None

    # The loop carries the next stage's state, or XLA would form it again for each rate that reads it.
    count, known = tableau.times.size, int(first is not None)
    rows = np.arange(count), tableau.times, np.roll(tableau.stages, -1, axis=0)
    stages, state = jnp.zeros((count, *y.shape)), y[:coupled]
    if first is not None:
        stages = jax.lax.dynamic_update_index_in_dim(stages, first, 0, 0)
        state += step * tableau.stages[1, 0] * first[:coupled]
    (stages, _), _ = jax.lax.scan(advance, (stages, state), tuple(column[known:] for column in rows))
    slopes = stages if y.ndim == 1 else list(stages)
    change, error = (step * combine(row, slopes) for row in (tableau.weights, tableau.error))
    dense = None if tableau.powers is None else DenseOutput(stages, step * tableau.powers)
    if dense and len(y) <= _MANY_ROWS:  # with more, it pays to form only what is asked for
        dense = DenseOutput(dense.powers())
    return Step(y + change, error, dense), stages[-1]


def unrolled_step(
    tableau: Tableau,
    field: Callable[..., list[Array]],
    t: Array,
    step: Array,
    rows: list[Array],
    coupled: int,
) -> tuple[list[Array], list[Array]]:
    """The next state and its error, for many runs of a small model. Each row is an array of its own."""
    slopes: list[list[Array]] = []

    def change(weights: np.ndarray, row: int) -> Array:
        return step * combine(weights, [slope[row] for slope in slopes])

    for time, weights in zip(tableau.times, tableau.stages, strict=True):
        state = [rows[row] + change(weights, row) for row in range(coupled)]
        slopes.append(_unfused(functools.partial(field, t + time * step, state), step, rows))
    after = _unfused(lambda: [y + change(tableau.weights, row) for row, y in enumerate(rows)], step, rows)
    return after, [change(tableau.error, row) for row in range(len(rows))]


def step_by_increments(
    tableau: Tableau,
    increments: Callable[..., list[Array]],
    t: Array,
    step: Array,
    rows: list[Array],
    coupled: int,
) -> tuple[list[Array], list[Array]]:
    """The same from `step` times the field, in the fewest multiplications, for a caller that fuses it all."""
    stages: list[list[Array]] = []

    def terms(weights: np.ndarray, row: int, last: int = 2) -> list[Array]:
        """The `last` few come last, and the rest from the latest back. So a sum can begin only a stage or two
        before it is needed: LLVM would begin them all at once, and run out of registers.
        """
        products = [weight * stage[row] for weight, stage in zip(weights, stages, strict=False) if weight]
        return products[:-last][::-1] + products[-last:]

    for time, weights in zip(tableau.times, tableau.stages, strict=True):
        stages.append(
            increments(t + time * step, [sum(terms(weights, row, 1), rows[row]) for row in range(coupled)])
        )
    after = [y + total(terms(tableau.weights, row)) for row, y in enumerate(rows)]
    return after, [total(terms(tableau.error, row)) for row in range(len(rows))]


def _unfused(compute: Callable[[], T], step: Array, like: T) -> T:
    """Behind a condition that always holds. XLA would otherwise repeat earlier stages inside later ones."""
    if current_device().platform != "cpu":
        return compute()
    return jax.lax.cond(step[0] != -np.inf, compute, lambda: like)


def combine(weights: Any, stages: Any) -> Any:
    """Over many runs or rows the sum is written out: XLA does not vectorise a reduction across them."""
    if not isinstance(stages, list):
        if stages.shape[1] <= _MANY_ROWS:
            return matvec(stages.T, weights) if weights.ndim == 1 else matmul(weights, stages)
        return _written_out(weights, stages)
    if weights.ndim > 1:
        return total(weights[:, i, None] * stage for i, stage in enumerate(stages))
    is_known = isinstance(weights, np.ndarray)
    return total(weights[i] * stage for i, stage in enumerate(stages) if not is_known or weights[i])


@jax.custom_jvp
def _written_out(weights: Any, stages: Array) -> Array:
    return combine(weights, list(stages))


@functools.partial(_written_out.defjvp, symbolic_zeros=True)
def _written_out_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """As products of matrices. Reverse mode would pad each term of the sum to the size of all stages."""
    pairs = (tangents[0], primals[1]), (primals[0], tangents[1])
    is_zero = [any(isinstance(part, SymbolicZero) for part in pair) for pair in pairs]
    return _written_out(*primals), total(
        a @ b for (a, b), zero in zip(pairs, is_zero, strict=True) if not zero
    )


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
