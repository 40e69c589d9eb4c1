"""A diffrax solver that starts explicit and turns implicit when the equations prove stiff."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.simulation.rosenbrock import rosenbrock_step
from covjax.simulation.small_matrices import matvec

# The switch comes after this many steps, each shorter than this share of the whole span.
_PATIENCE = 150
_SHORT_STEP = 1 / 2000

_TABLEAU = diffrax.Tsit5.tableau
_A = np.array([np.pad(row, (0, 7 - len(row))) for row in _TABLEAU.a_lower])
# Each stage's weight in the interpolant is s times one of these cubics
# (Tsitouras, Computers and Mathematics with Applications 62, 2011).
_WEIGHTS = [
    -1.0530884977290216 * np.polymul([1, -1.3299890189751412], [1, -1.4364028541716351, 0.7139816917074209]),
    0.1017 * np.array([1, -2.1966568338249754, 1.2949852507374631, 0]),
    2.490627285651252793 * np.array([1, -2.38535645472061657, 1.57803468208092486, 0]),
    -16.54810288924490272 * np.poly([1.21712927295533244, 0.61620406037800089, 0]),
    47.37952196281928122 * np.poly([1.203071208372362603, 0.658047292653547382, 0]),
    -34.87065786149660974 * np.poly([1.2, 2 / 3, 0]),
    2.5 * np.poly([1, 0.6, 0]),
]
_TSIT5_POWERS = np.array(_WEIGHTS).T[::-1]


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Float[Array, " n"]
    powers: Float[Array, "4 n"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        first, second, third, fourth = self.powers
        return self.y0 + s * (first + s * (second + s * (third + s * fourth)))


class SwitchingSolver(diffrax.AbstractAdaptiveSolver):
    """Tsit5, then Rodas5P. Both have order 5, so a needless switch costs only a little time.

    Under `vmap` a batch switches together: otherwise every step would run both methods.
    """

    span: Array
    coupled: int = eqx.field(static=True)

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = _Quartic

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Array:
        return jnp.zeros((), dtype=int)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        def field(t: Array, y: Array) -> Array:
            # Rounding must not carry a stage past the step's end, where a rate may jump.
            return terms.vf(t - jax.lax.stop_gradient(jnp.maximum(t - t1, 0.0)), y, args)

        t0 = jnp.asarray(t0)
        step = t1 - t0
        y1, error, powers = jax.lax.cond(
            eqxi.unvmap_any(solver_state >= _PATIENCE),
            # A finished run in a batch takes steps of length zero.
            lambda: rosenbrock_step(field, t0, jnp.where(step > 0, step, 1e-100), y0, self.coupled),
            lambda: _tsit5_step(field, t0, step, y0),
        )
        short_steps = solver_state + ((step > 0) & (step < _SHORT_STEP * self.span))
        return y1, error, {"y0": y0, "powers": powers}, short_steps, diffrax.RESULTS.successful


def _tsit5_step(field: Any, t: Array, step: Array, y: Array) -> tuple[Array, Array, Array]:
    def stage(stages: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        index, a, time = row
        change = step * field(t + time * step, y + matvec(stages.T, a))
        return jax.lax.dynamic_update_index_in_dim(stages, change, index, 0), None

    rows = (np.arange(7), np.vstack([np.zeros(7), _A]), np.append(0.0, _TABLEAU.c))
    stages, _ = jax.lax.scan(stage, jnp.zeros((7, y.size)), rows)
    powers = jnp.sum(_TSIT5_POWERS[:, :, None] * stages, axis=1)
    return y + matvec(stages.T, _TABLEAU.b_sol), matvec(stages.T, _TABLEAU.b_error), powers
