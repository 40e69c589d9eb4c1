"""One step of Rodas5P, a linearly implicit method of order 5 for stiff equations.

It needs no Newton iteration, so it compiles in a fraction of the time of diffrax's implicit solvers
and cannot fail to converge. Coefficients: Steinebach, BIT Numerical Mathematics 63, 27 (2023).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.simulation import krylov
from covjax.simulation.runge_kutta import DenseOutput, Field, Rows, Step, combine, total
from covjax.simulation.small_matrices import gauss_jordan, invert, matvec

# Up to this many compartments, sums across the runs are written out.
MAX_ELIMINATED = 64
# Past this many, the Jacobian is never formed, and only one run is stepped at a time.
MAX_INVERTED = 256


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (8 - len(row)) for row in ([], *rows)])


GAMMA = 0.21193756319429014
_SIXTH = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
]
# fmt: off
A = _lower_triangle(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH,
    [*_SIXTH, 1.0],
    [*_SIXTH, 1.0, 1.0],
)
C = _lower_triangle(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
)
B = np.array([*_SIXTH, 1.0, 1.0, 1.0])
TIMES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
D = np.array([
    GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0
])
_H = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on
# The published dense output, y0 + s*(change + (1 - s)*(h1 + s*h2 + s^2*h3)), by powers of s.
_POWERS = np.array([B + _H[0], _H[1] - _H[0], _H[2] - _H[1], -_H[2]])


def rosenbrock_step(field: Field, t: Array, step: Array, y: Rows, coupled: int, unroll: bool = False) -> Step:
    """For one run, or for many along a last axis.

    Only the first `coupled` rows of `y` act on the field. The rest are running totals, which stay out of
    the matrix that is inverted.
    """
    state, scale = y[:coupled], GAMMA * step
    _, linear = jax.linearize(lambda t, state: field(t, jnp.concatenate([state, y[coupled:]])), t, state)
    if coupled > MAX_INVERTED:
        by_time = linear(jnp.ones_like(t), jnp.zeros_like(state))
        solve = _solver_by_products(lambda x: scale * linear(jnp.zeros_like(t), x), state.shape)
    else:
        units: Any = np.eye(coupled + 1).reshape(coupled + 1, -1, *[1] * (y.ndim - 1))
        units = jnp.broadcast_to(units, (*units.shape[:2], *y.shape[1:]))
        slopes = jax.vmap(lambda unit: linear(unit[0], unit[1:]))(units)
        # An undefined slope, as of a root at zero, costs only accuracy, which the error test guards.
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
        by_time = slopes[0]
        solve = (_solver_for_one if y.ndim == 1 else _solver_for_many)(scale * slopes[1:], coupled)

    drift = scale * step * by_time

    def increment(times: Any, weights: Any, earlier: Any) -> Rows:
        right = field(t + times[0] * step, y + combine(weights[0], earlier))
        return solve(scale * right + (combine(weights[1], earlier) + times[1] * drift))

    stages = _run_stages(increment, np.stack([TIMES, D], axis=1), np.stack([A, GAMMA * C], axis=1), y, unroll)
    dense = DenseOutput(combine(_POWERS, stages)) if y.ndim == 1 else None
    return Step(y + combine(B, stages), stages[-1], dense)


def _run_stages(stage: Callable[..., Rows], times: Any, weights: Any, like: Rows, unroll: bool) -> Any:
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


def _solver_by_products(product: Any, shape: tuple[int, ...]) -> Any:
    """Where GMRES fails the step is NaN, and so is tried again shorter, which makes GMRES's work easier."""
    coupled = shape[0]

    def operator(x: Array) -> Array:
        return x - product(x.reshape(shape))[:coupled].ravel()

    def solve(right: Array) -> Array:
        change = krylov.solve(operator, right[:coupled].ravel(), max_restarts=10).reshape(shape)
        return jnp.concatenate([change, right[coupled:] + product(change)[coupled:]])

    return solve


# Each takes the columns of a matrix J, which has none for the totals, and solves (1 - J) x = right.
# Pivoting would let rounding seed an infection where there is none. Flows make 1 - J nearly dominant by
# columns, and a step that a small pivot spoils is rejected.


def _solver_for_one(columns: Float[Array, "coupled rows"], coupled: int) -> Any:
    inverse = invert(jnp.eye(coupled) - columns.T[:coupled], False)

    def solve(right: Array) -> Array:
        change = matvec(inverse, right[:coupled])
        return jnp.concatenate([change, right[coupled:] + matvec(columns.T[coupled:], change)])

    return solve


def _solver_for_many(columns: Float[Array, "coupled rows runs"], coupled: int) -> Any:
    rows = columns.shape[1]
    is_total = (np.arange(rows) >= coupled)[:, None]
    solution = gauss_jordan(jnp.eye(coupled, rows)[:, :, None] - columns)

    def solve(right: Array) -> Array:
        if coupled > MAX_ELIMINATED:
            change = jnp.sum(solution * right[:coupled, None], axis=0)
        else:
            change = total(solution[k] * right[k] for k in range(coupled))
        return change + jnp.where(is_total, right, 0.0)

    return solve
