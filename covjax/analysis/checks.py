"""Second methods that can contradict R0 or a verdict on stability. Each returns what failed, in words."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from covjax.analysis.equilibria.search import Equilibrium, disease_free_spectrum, is_stable
from covjax.analysis.stability.evidence import joined
from covjax.analysis.system import System
from covjax.core import limits

_AT_THRESHOLD = 1e-6


def of_r0(system: System) -> list[str]:
    failures, free = [*r0_against_eigenvalue(system), *linearisation_against_rates(system)], system.free
    if system.structure.strata:
        # No formula will check this R0.
        rates = np.abs(np.diag(free.V))
        failures += r0_against_growth(float(free.r0), lambda x: free.F @ x / free.r0 - free.V @ x, rates)
    return failures


def r0_against_eigenvalue(system: System) -> list[str]:
    """R0 is above 1 just when the Jacobian has a growing mode. That knows nothing of F, V or `infected`."""
    free, infected = system.free, system.infected
    jacobian = system.jacobians(free.state).derivatives
    if not np.all(np.isfinite(jacobian)) or system.imports:
        return []
    failures = []
    if (feeds := np.any(jacobian[infected] != 0, axis=0) & ~infected).any() and free.steady:
        names = joined(itertools.compress(system.structure.compartments, feeds))
        failures.append(f"Infection also arises from {names}, which R0 leaves out. List that in `infected`.")
    if free.steady and not failures and (growth := _growth_without_infection(system, jacobian)):
        return [
            f"The disease-free state is unstable even without infection (growth rate {growth:.4g}). The "
            "population cycles or settles elsewhere, so R0 is not this model's threshold. Give the state to "
            "use in [disease_free]."
        ]
    if free.steady:
        eigenvalues = disease_free_spectrum(system, jacobian)[0]
    else:
        eigenvalues = np.linalg.eigvals(jacobian[np.ix_(infected, infected)])
    stable = is_stable(eigenvalues)
    if stable is not None and abs(free.r0 - 1) > _AT_THRESHOLD and stable != (free.r0 < 1):
        failures.append(
            f"R0 is {free.r0:.6g}, but the leading eigenvalue at the disease-free state has the real part "
            f"{eigenvalues.real.max():.4g}, so R0 is not this model's threshold. Check `infected`, the new "
            "infections and [disease_free]."
        )
    return failures


def _growth_without_infection(system: System, jacobian: np.ndarray) -> float | None:
    """Among the compartments that have anyone in them: a species that is left out is the user's choice."""
    present = ~system.infected & ((system.start > 0) | (system.free.state > 0))
    eigenvalues = np.linalg.eigvals(jacobian[np.ix_(present, present)])
    growth = eigenvalues.real.max(initial=0.0)
    return float(growth) if growth > 1e-7 * np.abs(eigenvalues).max(initial=0.0) else None


def r0_against_growth(
    r0: float, balanced: Callable[[np.ndarray], np.ndarray], rates: np.ndarray
) -> list[str]:
    """With new infections divided by R0, a few cases neither grow nor shrink. This inverts nothing.

    `balanced` is the product with `F/R0 - V`. Its rows are divided by `rates`, which keeps the sign of the
    leading eigenvalue and spares the search a stiff matrix.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    if r0 == 0:
        return []
    size = rates.size
    shifted = LinearOperator((size, size), lambda x: x.ravel() + balanced(x.ravel()) / rates, dtype=float)
    try:
        if size <= limits.DENSE_STATES:
            values = np.linalg.eigvals(shifted @ np.eye(size))
        else:
            values = eigs(shifted, 1, which="LR", v0=np.ones(size), ncv=40, maxiter=300, tol=1e-10)[0]
    except (ArpackError, np.linalg.LinAlgError):
        return [f"R0 comes out as {r0:.6g}, but the search that checks it did not settle."]
    growth = values.real.max() - 1
    return [
        f"R0 comes out as {r0:.6g}, but with new infections divided by that, a few cases still "
        f"{'grow' if growth > 0 else 'shrink'}. Check `infected` and the new infections."
    ] * (not abs(growth) < 1e-7)


def linearisation_against_rates(system: System) -> list[str]:
    """A few cases must change as `F - V` says. Where a rate jumps at the first case, derivatives miss it."""
    free, slots = system.free, system.structure.infected_slots
    if system.imports:
        return []
    linear, size = (free.F - free.V).T, (np.abs(free.F) + np.abs(free.V)).T.max(axis=1, keepdims=True)
    agrees = np.zeros(len(slots), dtype=bool)
    # Too few cases can be lost to rounding, and too many meet saturation.
    for cases in np.array([1e-30, 1e-12, 1e-9, 1e-7]) * (free.state.sum() or 1.0):
        change = system.rates(free.state + cases * np.eye(free.state.size)[slots]).derivatives[:, slots]
        agrees |= np.all(np.abs(change / cases - linear) <= 1e-3 * size, axis=1)
    names = joined(itertools.compress(system.structure.infected, ~agrees))
    return [
        f"With very few in {names}, the rates are not in proportion to their number, so R0 is not this "
        "model's threshold. Make each rate fall smoothly to zero, as min(limit, rate * I) does."
    ] * (not agrees.all())


def eigenvalues_against_hurwitz(equilibria: Sequence[Equilibrium]) -> list[str]:
    return [
        f"The eigenvalues and the Routh-Hurwitz conditions disagree on the {one.kind} state, so its "
        "stability is not verified."
        for one in equilibria
        if one.routh_hurwitz and one.stable is not None and one.routh_hurwitz.satisfied != one.stable
    ]
