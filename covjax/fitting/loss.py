"""The loss of any model against observations, for training and for sweeps."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core.compilation import kernel
from covjax.core.user_code import follows_edits
from covjax.fitting.arguments import resolve
from covjax.fitting.likelihoods import score
from covjax.fitting.observations import Observations, expect, read_observations
from covjax.model.base import Model
from covjax.simulation.solve import Differentiation


class Loss(eqx.Module):
    """Call it with a model. It is a pytree, and works under `jit`, `grad` and `vmap`.

    The value is the sum of squares, or the negative log-likelihood at the dispersion that suits the model
    best. It holds no smoothness penalty, and is NaN if the model cannot be solved.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> loss = covjax.loss_function(study)
        >>> bool(loss(covjax.fit(study).model) < loss(study.model))
        True
    """

    _observations: Observations
    _columns: tuple[str, ...] = eqx.field(static=True)
    _sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, observations: Observations, columns: tuple[str, ...]) -> None:
        self._observations, self._columns = observations, columns
        self._sizes = tuple(np.bincount(observations.column).tolist())

    @follows_edits
    def __call__(self, model: Model, *, differentiation: Differentiation = "reverse") -> Float[Array, ""]:
        return _loss_and_mean(model, self._observations, differentiation)[0]

    @follows_edits
    def expected(self, model: Model) -> dict[str, Array]:
        """What the model expects in each row, by column."""
        return self._by_column(_loss_and_mean(model, self._observations, "reverse")[1])

    @property
    def observed(self) -> dict[str, Array]:
        return self._by_column(self._observations.values)

    @property
    def time(self) -> dict[str, Array]:
        """The model time at which each row ends."""
        return self._by_column(self._observations.ends)

    def _by_column(self, rows: Any) -> dict[str, Any]:
        ends = np.cumsum(self._sizes).tolist()
        return {
            name: rows[end - size : end]
            for name, size, end in zip(self._columns, self._sizes, ends, strict=True)
        }


@follows_edits
def loss_function(
    subject: Any, data: Any = None, *, observe: Mapping[str, Any] | None = None, **keys: Any
) -> Loss:
    """Make the loss of a fit a function of any model, to use with your own optimiser.

    Args:
        subject: A study with a `[fit]` table, or a model.
        data: A file, a DataFrame or a mapping of columns, in place of the study's own.
        observe: As in `fit`.
        **keys: Other keys of `[fit]`, such as `likelihood`.

    Returns:
        A function of a model, which works under `jit`, `grad` and `vmap`.

    Raises:
        InputError: If the table cannot be read, or a name or a key is unknown.

    Examples:
        >>> import jax
        >>> study = covjax.load("ethiopia")
        >>> loss = covjax.loss_function(study)
        >>> slopes = jax.grad(loss)(study.model)
    """
    model, spec = resolve(subject, {"observe": observe, **keys})
    spec.require_one_clock(model)
    return Loss(read_observations(spec, data)[0], tuple(spec.observe))


@kernel
def _loss_and_mean(
    model: Model, observations: Observations, differentiation: Differentiation
) -> tuple[Array, Array]:
    mean, solution = expect(model, observations, differentiation=differentiation)
    return score(observations, mean).loss * jnp.where(solution.converged, 1.0, jnp.nan), mean
