"""The chance of a major outbreak, from the multitype branching process of its first cases.

A type is an infected compartment. While cases are few, each sets off reactions at rates of its own: the
derivatives of the flows. If q is the chance that one case's line dies out, all die out with the product of q.
"""

import numpy as np

from covjax.analysis.system import System
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.reactions import reactions_of, require_counts

_MAX_STEPS = 200


def outbreak_probability(model: Model, system: System, rates_vary: bool) -> tuple[float | None, str]:
    """From the start values; and a note on why there is none, or on what it leaves out."""
    names, start, infected = dynamics.formulation(model), system.start, system.infected
    try:
        reactions = reactions_of(names)
        require_counts(names, start)
    except InputError as error:
        return None, f"It is not defined, because {error}"
    people = system.structure.is_people
    # The disease-free state, unless the population starts further from it than its cases explain.
    state, cases = np.where(infected, 0.0, start), start[infected & people].sum()
    if np.abs(system.free.state - state)[people].sum() <= cases + 1e-9 * start[people].sum():
        state = np.where(people, system.free.state, state)
    slopes = system.jacobians(state).flows[reactions.leaders] / reactions.counts[reactions.leaders, None]
    changes = reactions.changes.where(infected[reactions.changes.rows]).dense()[infected].T
    acting = changes.any(axis=1)
    # A case also slows the imports a little, which is no part of its own line.
    rates, is_case = np.maximum(slopes[acting][:, infected], 0.0), people[infected]
    process = _Process(rates, changes[acting], reactions.jumps[acting], is_case)
    survival = process.solve() if process.is_branching else None
    if survival is None:
        return (
            None,
            "It is not defined, because the first cases do not act independently, or grow without chance.",
        )
    # A start value that is not whole is rounded at random, as in the runs.
    whole, rest = np.divmod(start[infected], 1.0)
    dying = np.where(is_case, 1 - survival, np.exp(-survival))
    extinction = np.where(is_case, dying**whole * (1 - rest * survival), np.exp(-survival * start[infected]))
    notes = [
        f"That is if the rates stayed as at t = {system.time:g}; `covjax stochastic` follows them."
    ] * rates_vary
    notes += ["Imported infections are left out."] * bool(system.imports)
    return float(1 - np.prod(extinction)), " ".join(notes)


class _Process:
    """The unknowns are 1 - q for each type of case, and -log q for a unit of a continuous type.

    `rates` and `changes` have a row for each reaction and a column for each type.
    """

    def __init__(
        self, rates: np.ndarray, changes: np.ndarray, jumps: np.ndarray, is_case: np.ndarray
    ) -> None:
        self.is_case, self.jumping = is_case, rates * jumps[:, None]
        self.drift = (rates * ~jumps[:, None]).T @ changes
        taken = np.where(is_case & (changes < 0), -changes, 0.0)
        self.is_branching = bool(np.all((taken.sum(axis=1)[:, None] == taken.clip(0, 1))[self.jumping > 0]))
        self.offspring, self.stays = changes + taken, is_case & (taken == 0)

    def solve(self) -> np.ndarray | None:
        """Newton's method from certain survival falls to the greatest root, as the equations are concave."""
        v, amounts = self.is_case * (1 - 1e-12), ~self.is_case
        with np.errstate(all="ignore"):
            try:
                # As if every case that a continuous type causes were sure to survive.
                v[amounts] = np.linalg.solve(
                    -self.drift[np.ix_(amounts, amounts)], self.jumping.sum(axis=0)[amounts]
                )
            except np.linalg.LinAlgError:
                return None
            if np.any(v < -1e-12 * np.abs(v).max()):
                return None
            scale = np.where(self.is_case, 1.0, v[amounts].max(initial=0.0) or 1.0)
            for _ in range(_MAX_STEPS):
                error, slopes = self._equations(v)
                if not np.all(np.isfinite(slopes)):
                    return None
                # A type that does nothing has an empty row, and lives for ever without an outbreak.
                idle = ~slopes.any(axis=1)
                step = np.linalg.lstsq(slopes + np.diag(idle), np.where(idle, v, error), rcond=1e-15)[0]
                v = np.maximum(v - step, 0.0)
                if np.all(np.abs(step) <= 1e-11 * scale):
                    return np.where(v > 1e-10 * scale, v, 0.0)
        return None

    def _equations(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each type, the rate at which its reactions change the chance of survival; and the Jacobian."""
        cases = np.where(self.is_case, np.minimum(v, 1 - 1e-15), 0.0)
        u, du = np.where(self.is_case, -np.log1p(-cases), v), 1 / (1 - cases)
        survives = -np.expm1(-self.offspring @ u)
        # A case that stays matters only if its own line would have died out.
        weights, replaced = self.jumping * np.where(self.stays, 1 - cases, 1.0), self.jumping * ~self.stays
        leaving, drifting = replaced.sum(axis=0) * self.is_case, self.drift @ u
        error = survives @ weights - leaving * cases + (1 - cases) * drifting
        slopes = ((weights.T * (1 - survives)) @ self.offspring + (1 - cases)[:, None] * self.drift) * du
        return error, slopes - np.diag(
            survives @ (self.jumping * self.stays) + leaving + self.is_case * drifting
        )
