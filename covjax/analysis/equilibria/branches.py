"""Branches of equilibria, with the points on them where stability changes."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from covjax.analysis.equilibria.arclength import SPAN, ArclengthStep, Curve, ParameterAxis, has_stalled
from covjax.analysis.equilibria.bifurcation import root_between
from covjax.analysis.equilibria.search import disease_free_spectrum, endemic_spectrum
from covjax.analysis.system import System

Kind = Literal["transcritical", "fold", "hopf"]
_GRID = 126
_NEAR_ZERO = 1e-6  # a branch this steep has an eigenvalue too near zero for its sign to be trusted


@dataclass(frozen=True)
class Branch:
    """Equilibria in order along a curve: the parameter's `value`, R0, the state and whether it is stable."""

    kind: Literal["disease-free", "endemic"]
    value: np.ndarray
    r0: np.ndarray
    state: dict[str, np.ndarray]
    stable: np.ndarray


@dataclass(frozen=True)
class BifurcationPoint:
    """A bifurcation. At a Hopf point, `period` is that of the cycles born there."""

    kind: Kind
    value: float
    r0: float
    state: dict[str, float]
    period: float | None = None


class BranchSample(NamedTuple):
    """One equilibrium on a branch. `eigenvalues` are those that decide stability, the leading one first."""

    place: float
    r0: float
    state: np.ndarray
    eigenvalues: np.ndarray
    kind: Kind | None = None
    period: float | None = None

    @property
    def unstable(self) -> int:
        return int(np.sum(self.eigenvalues.real > 0))


def disease_free_samples(system: System, axis: ParameterAxis) -> list[BranchSample]:
    """Wherever in the range there is a disease-free equilibrium."""

    def sample(place: float) -> BranchSample:
        moved = system.replace({axis.name: axis.value(place)})
        free = moved.free
        exists = free.steady and np.isfinite(free.r0)
        jacobian = moved.jacobians(free.state).derivatives * (1 if exists else np.nan)
        return BranchSample(place, float(free.r0), free.state, disease_free_spectrum(moved, jacobian)[0])

    def between(first: float, second: float, share: float) -> BranchSample:
        return sample(first + share * (second - first))

    # An end of the range may be a limit that the model cannot take, such as a death rate of zero.
    places = [0.0, 1e-12, *np.linspace(0, SPAN, _GRID)[1:-1], SPAN - 1e-12, SPAN]
    found = [one for one in map(sample, places) if np.all(np.isfinite(one.eigenvalues))]
    samples = found[:1]
    for first, second in itertools.pairwise(found):
        if second.place - first.place < 1.5 * SPAN / _GRID:
            samples += _crossings(first, second, functools.partial(between, first.place, second.place))
        samples.append(second)
    return samples


def endemic_samples(
    curve: Curve, steps: list[ArclengthStep], thresholds: list[BranchSample]
) -> list[BranchSample]:
    """`thresholds` are the transcritical points of the disease-free branch, where this one may end."""

    def sample(step: ArclengthStep) -> BranchSample:
        system, state = curve.at(step.position)
        eigenvalues = endemic_spectrum(system.jacobians(state).derivatives, curve.constraints)[0]
        shown = np.where(curve.constraints.acting, state, np.nan)
        return BranchSample(step.position[-1], float(system.free.r0), shown, eigenvalues)

    regular = [sample(step) for step in steps]
    steep = [has_stalled(step, _NEAR_ZERO) for step in steps]
    samples = regular[:1]
    for index, (first, second) in enumerate(itertools.pairwise(steps)):

        def between(
            share: float, first: ArclengthStep = first, second: ArclengthStep = second
        ) -> ArclengthStep:
            return curve.between(first, second, share)

        if not (steep[index] and steep[index + 1]):
            found = _crossings(*regular[index : index + 2], lambda share: sample(between(share)))  # type: ignore[call-arg, arg-type]
            if first.tangent[-1] * second.tangent[-1] < 0:
                share = root_between(lambda share: between(share).tangent[-1], 0.0, 1.0, 1e-12)
                # Rounding can hide the change of sign only if the turn is at one of the two steps.
                turn = between(share) if share >= 0 else min(first, second, key=lambda s: abs(s.tangent[-1]))
                found = [one for one in found if one.kind == "hopf"] + [sample(turn)._replace(kind="fold")]
            samples += found
        if not (steep[index + 1] and all(steep[index : index + 3])):
            samples.append(regular[index + 1])
    ends = [_end(curve, steps[i].tangent * sign, regular[i], thresholds) for i, sign in ((0, -1), (-1, 1))]
    samples = samples[1:] if steep[0] and len(samples) > 1 else samples
    return [*ends[0], *samples, *ends[1]]


def _end(
    curve: Curve, outward: np.ndarray, last: BranchSample, thresholds: list[BranchSample]
) -> list[BranchSample]:
    """Where the branch ends because infection, or one strain of it, runs down to zero."""
    vanishing = np.zeros_like(curve.present)
    vanishing[curve.present] = outward[:-1] < -1e-3
    infected = curve.system.infected & curve.present
    if abs(outward[-1]) > _NEAR_ZERO or not np.any(vanishing & infected):
        return []
    if np.all(vanishing[infected]):
        return [one for one in thresholds if abs(one.place - last.place) < 1e-5][:1]
    inside = 1e-5 < last.place < SPAN - 1e-5
    return [last._replace(state=np.where(vanishing, 0.0, last.state), kind="transcritical")] * bool(inside)


def _crossings(
    first: BranchSample, second: BranchSample, between: Callable[[float], BranchSample]
) -> list[BranchSample]:
    """Where eigenvalues cross the imaginary axis between two samples."""
    found: list[tuple[float, BranchSample]] = []
    index, stop = sorted((first.unstable, second.unstable))
    while index < min(stop, len(first.eigenvalues), len(second.eigenvalues)):

        def real_part(share: float, index: int = index) -> float:
            one = first if share == 0 else second if share == 1 else between(share)
            return one.eigenvalues[index].real

        share = root_between(real_part, 0.0, 1.0)
        if np.isnan(share):  # the branch has a gap here, so nothing crosses
            break
        crossing = between(share)
        frequency = abs(crossing.eigenvalues[index].imag)
        is_hopf = frequency > 1e-9 * np.abs(crossing.eigenvalues).max()
        kind, period = ("hopf", 2 * np.pi / frequency) if is_hopf else ("transcritical", None)
        found.append((share, crossing._replace(kind=kind, period=period)))  # type: ignore[arg-type]
        index += 1 + is_hopf
    return [crossing for _, crossing in sorted(found, key=lambda pair: pair[0])]


def as_branch(kind: Any, samples: list[BranchSample], system: System, axis: ParameterAxis) -> Branch:
    """A bifurcation point itself is not counted as stable."""
    states = np.array([sample.state for sample in samples])
    return Branch(
        kind,
        np.array([axis.value(sample.place) for sample in samples]),
        np.array([sample.r0 for sample in samples]),
        dict(zip(system.structure.compartments, states.T, strict=True)),
        np.array([sample.kind is None and not sample.unstable for sample in samples]),
    )


def as_points(samples: list[BranchSample], system: System, axis: ParameterAxis) -> list[BifurcationPoint]:
    """The bifurcations in order, each once, although two branches meet at a transcritical point."""
    kept: list[BranchSample] = []
    for sample in samples:
        size = np.nansum(sample.state)
        twins = (
            old.kind == sample.kind
            and abs(old.place - sample.place) < 1e-5
            and np.allclose(old.state, sample.state, rtol=1e-4, atol=1e-6 * size, equal_nan=True)
            for old in kept
        )
        if sample.kind and not any(twins):
            kept.append(sample)
    return [
        BifurcationPoint(one.kind, float(axis.value(one.place)), one.r0, system.named(one.state), one.period)
        for one in sorted(kept, key=lambda one: one.place)
        if one.kind
    ]
