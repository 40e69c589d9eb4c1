"""Sampling the posterior by NUTS, with BlackJAX from the `[bayes]` extra."""

import importlib.util
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from covjax.core.compilation import kernel, to_numpy
from covjax.core.devices import on_all_cores
from covjax.core.errors import missing_extra
from covjax.fitting import likelihoods
from covjax.fitting.approximation import NORMAL_QUANTILE, TAILS, Approximation
from covjax.fitting.coordinates import Axes, apply, on_log_scale, spans
from covjax.fitting.distribution import Distribution
from covjax.fitting.observations import expect
from covjax.fitting.optimisation import Best
from covjax.fitting.priors import Prior
from covjax.fitting.results import Estimate, Posterior
from covjax.fitting.search import FitProblem
from covjax.fitting.specification import FitSpec
from covjax.simulation.small_matrices import matvec
from covjax.simulation.solve import Differentiation

CHAINS = 4
_WARM_UP = 300
_MAX_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400
_NEGLIGIBLE = 7.0  # in the log of the density: a mode this far below the highest
_MAX_FORWARD = 8  # past this many coordinates, reverse mode is the cheaper gradient


class _Space(NamedTuple):
    """Chains move in z, which is near standard normal: `shift + scale @ z` holds logits, then the noise."""

    shift: Any
    scale: Any
    lower: Any
    upper: Any


def require_extra() -> None:
    if importlib.util.find_spec("blackjax") is None:
        raise missing_extra("bayes", "sampling the posterior")


def sample(
    spec: FitSpec, best: Best, gaussian: Distribution, approximation: Approximation, count: int, seed: int
) -> tuple[Distribution, Posterior]:
    """Chains start from draws of the Gaussian approximation, which also sets their scales.

    Where the search found other modes they start at those too, so that R-hat shows if they cannot mix.
    """
    task, size = best.task, gaussian.centre.size
    space = _space(best, gaussian, approximation, seed)
    priors = tuple(spec.estimate[axis.name].prior for axis in task.axes)
    random = np.random.default_rng([seed, 2])
    starts = [(random.normal(size=space.shift.size), random.integers(2**31)) for _ in range(CHAINS)]
    if modes := _other_modes(best, approximation, priors):
        shares = np.clip((np.array(modes) - space.lower) / (space.upper - space.lower), 1e-6, 1 - 1e-6)
        centres = np.linalg.solve(
            space.scale[:size, :size], (scipy.special.logit(shares) - space.shift[:size]).T
        ).T
        for (start, _), centre in zip(starts, itertools.cycle(centres)):
            start[:size] = centre
    chains = on_all_cores(lambda start: to_numpy(_chain(task, space, priors, *start, int(count))), starts)
    z, divergent = (np.stack(part) for part in zip(*chains, strict=True))
    free = space.shift + z @ space.scale.T
    x = space.lower + (space.upper - space.lower) * scipy.special.expit(free[..., :size])
    r_hat, ess = _rhat_and_ess(free)
    samples = x.reshape(-1, size)
    estimates = {}
    for axis, span in spans(task.axes):
        parts = axis.value(np.quantile(samples[:, span], (0.5, *TAILS), axis=0))
        value, lower, upper = parts[:, 0].tolist() if axis.knots is None else parts
        estimates[axis.name] = Estimate(
            value=value, lower=lower, upper=upper, method="posterior", time=axis.knots
        )
    mixed = np.all(r_hat[:size] <= _MAX_R_HAT) and np.all(ess[:size] >= _FEWEST_EFFECTIVE)
    return gaussian._replace(samples=samples), Posterior(
        estimates=estimates,
        r_hat={axis.name: float(r_hat[span].max()) for axis, span in spans(task.axes)},
        ess={axis.name: float(ess[span].min()) for axis, span in spans(task.axes)},
        chains=CHAINS,
        samples=int(count),
        divergences=int(divergent.sum()),
        converged=bool(mixed and divergent.mean() <= 0.01),
    )


def convergence_warnings(posterior: Posterior) -> Iterator[str]:
    if not posterior.converged:
        yield (
            f"The posterior's chains have not converged: R-hat reaches {max(posterior.r_hat.values()):.3f} "
            f"(at most {_MAX_R_HAT} is wanted), with as few as {min(posterior.ess.values()):.0f} effective "
            f"samples (at least {_FEWEST_EFFECTIVE}). Draw more, or give priors where the data say little."
        )
    if posterior.divergences:
        yield f"{posterior.divergences} steps of the sampler diverged, so it may miss part of the posterior."


def _other_modes(
    best: Best, approximation: Approximation, priors: tuple[Prior | None, ...]
) -> list[np.ndarray]:
    """The distinct optima that have weight under the priors, the highest first; none if just the best has."""
    if best.roughness:  # the starts ended under another penalty
        return []
    width = 2 * NORMAL_QUANTILE * np.linalg.norm(approximation.spread, axis=1) + 1e-4
    points = [best.optimum.point]
    for end in best.ends:
        if end.converged and all(np.any(np.abs(end.point.x - point.x) > width) for point in points):
            points.append(end.point)
    if len(points) == 1:
        return []
    heights = np.array([_log_prior(best.task.axes, priors, one.x) - one.objective for one in points])
    kept = [k for k in np.argsort(-heights) if heights[k] > np.nanmax(heights) - _NEGLIGIBLE]
    return [] if kept == [0] else [points[k].x for k in kept]


def _log_prior(axes: Axes, priors: tuple[Prior | None, ...], x: Any) -> Any:
    is_log = on_log_scale(axes)
    return sum(
        prior.log_density(axis.value(x[span.start])) + is_log[span.start] * x[span.start]
        for prior, (axis, span) in zip(priors, spans(axes), strict=True)
        if prior
    )


def _space(best: Best, gaussian: Distribution, approximation: Approximation, seed: int) -> _Space:
    size, seen = gaussian.centre.size, best.task.observations
    shares = (gaussian.draw(500 + 50 * size, seed) - gaussian.lower) / (gaussian.upper - gaussian.lower)
    logits = scipy.special.logit(np.clip(shares, 1e-15, 1 - 1e-15))
    firsts = np.unique(seen.pools, return_index=True)[1]
    noise = {
        "poisson": np.zeros(0),
        "least-squares": np.log(approximation.noise.constant + 1e-300),
        "negative-binomial": np.minimum(best.optimum.point.log_dispersion, 6.0)[firsts],
    }[seen.likelihood]
    scale = np.eye(size + noise.size) * min(1.0, 2 / np.sqrt(seen.values.size))
    triangle = np.asarray(np.linalg.qr(logits - logits.mean(axis=0), mode="r"))
    scale[:size, :size] = triangle.T / np.sqrt(len(logits))
    return _Space(np.append(logits.mean(axis=0), noise), scale, gaussian.lower, gaussian.upper)


def _log_density(
    task: FitProblem, space: _Space, priors: tuple[Prior | None, ...], z: Array, mode: Differentiation
) -> Array:
    seen = task.observations
    logits, noise = jnp.split(space.shift + matvec(space.scale, z), [space.lower.size])
    x = space.lower + (space.upper - space.lower) * jax.nn.sigmoid(logits)
    total = jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
    total -= jnp.sum(x * matvec(jnp.asarray(task.penalty), x)) / 2
    total += _log_prior(task.axes, priors, x)
    mean, _ = expect(apply(task.model, task.axes, x), seen, differentiation=mode)
    if seen.likelihood == "poisson":
        terms = likelihoods.poisson(seen.values, likelihoods.positive(mean))
    elif seen.likelihood == "least-squares":
        terms = (noise[seen.column] + (seen.values - mean) ** 2 * jnp.exp(-noise[seen.column])) / 2
    else:
        terms = likelihoods.negative_binomial(
            seen.values, likelihoods.positive(mean), jnp.exp(noise)[np.array(seen.pools)][seen.column]
        )
        total -= jnp.sum(jnp.exp(-noise) + noise) / 2  # 1/sqrt(k) is half-normal
    total -= jnp.sum(terms)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


@kernel
def _chain(
    task: FitProblem, space: _Space, priors: tuple[Prior | None, ...], start: Any, seed: Any, count: int
) -> tuple[Array, Array]:
    import blackjax

    mode: Differentiation = "forward" if space.lower.size <= _MAX_FORWARD else "reverse"

    @jax.jit
    def value_and_slope(z: Array) -> tuple[Array, Array]:
        derive = jax.jacfwd if mode == "forward" else jax.grad
        slope, value = derive(lambda z: (_log_density(task, space, priors, z, mode),) * 2, has_aux=True)(z)
        return value, jnp.nan_to_num(slope)

    @jax.custom_vjp
    def log_density(z: Array) -> Array:
        return value_and_slope(z)[0]

    log_density.defvjp(value_and_slope, lambda slope, weight: (weight * slope,))
    warm_key, key = jax.random.split(jax.random.key(seed))
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.9)
    (state, tuned), _ = adaptation.run(warm_key, start, num_steps=_WARM_UP)
    sampler = blackjax.nuts(log_density, **tuned)

    def advance(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
        state, info = sampler.step(key, state)
        return state, (state.position, info.is_divergent)

    return jax.lax.scan(advance, state, jax.random.split(key, count))[1]


def _rhat_and_ess(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the bulk effective sample size, on split chains with ranks turned into normal scores."""
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, half : 2 * half]])

    def scores(values: np.ndarray) -> np.ndarray:
        from scipy.stats import rankdata

        ranks = rankdata(values.reshape(-1, values.shape[-1]), axis=0)
        return scipy.special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(values.shape)

    distances = np.abs(halves - np.median(halves, axis=(0, 1)))
    r_hat, ess = to_numpy(_diagnose(scores(halves), scores(distances)))
    return np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(ess)


@kernel
def _diagnose(bulk: Any, tails: Any) -> tuple[Array, Array]:
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    r_hat = jnp.maximum(potential_scale_reduction(bulk), potential_scale_reduction(tails))
    return jnp.atleast_1d(r_hat), jnp.atleast_1d(effective_sample_size(bulk))
