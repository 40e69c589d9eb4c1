"""R0 split by who infects whom, and by which flow."""

from dataclasses import dataclass

import numpy as np

from covjax.analysis.system import System


@dataclass(frozen=True)
class TransmissionRoute:
    """Infections that those in `source` cause through `flow`, and that enter `target`.

    The elasticities of all routes add up to 1. `r0` is the route's part of R0, or None where R0 is not
    a sum over routes, as with hosts and vectors.
    """

    flow: str
    source: str
    target: str
    elasticity: float
    r0: float | None


def leading_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative left and right eigenvectors of the eigenvalue with the largest real part."""

    def leading(side: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eig(side)
        vector = np.abs(vectors[:, np.argmax(values.real)])
        return np.where(vector > 1e-15 * vector.max(), vector, 0.0)

    return leading(matrix.T), leading(matrix)


def split_by_route(system: System) -> list[TransmissionRoute]:
    """The routes, the most important first."""
    free, names = system.free, system.structure.infected
    if not free.r0 > 0:
        return []
    durations = np.linalg.inv(free.V)
    left, right = leading_vectors(free.F @ durations)
    if not left @ right > 0:
        return []
    exposure = durations @ right / (free.r0 * (left @ right))
    entries = [
        (flow, row, column, rates[column])
        for flow, row, rates in _parts_of_f(system)
        for column in np.flatnonzero(rates)
    ]
    alone = [float(rate * durations[column, row]) for _, row, column, rate in entries]
    is_sum = bool(np.isclose(sum(alone), free.r0, rtol=1e-10, atol=0))
    routes = [
        TransmissionRoute(
            flow,
            names[column],
            names[row],
            float(left[row] * rate * exposure[column]),
            part if is_sum else None,
        )
        for (flow, row, column, rate), part in zip(entries, alone, strict=True)
    ]
    return sorted(routes, key=lambda route: -route.elasticity)


def flows_make_up_f(system: System) -> bool:
    """False where [new_infections] cuts across the inferred flows."""
    total = np.zeros_like(system.free.F)
    for _, row, rates in _marked_flows(system):
        total[row] += rates
    return bool(np.allclose(total, system.free.F, rtol=1e-10, atol=0))


def _parts_of_f(system: System) -> list[tuple[str, int, np.ndarray]]:
    """Each infection flow with its row of F. If the flows do not add up to F, just its rows."""
    if flows_make_up_f(system):
        return _marked_flows(system)
    return [("infections", row, rates) for row, rates in enumerate(system.free.F)]


def _marked_flows(system: System) -> list[tuple[str, int, np.ndarray]]:
    structure = system.structure
    slopes = system.jacobians(system.free.state).flows[:, structure.infected_slots]
    return [
        (arrow.name, structure.infected.index(arrow.target), rates)
        for arrow, rates in zip(structure.arrows, slopes, strict=True)
        if arrow.infection and arrow.target
    ]
