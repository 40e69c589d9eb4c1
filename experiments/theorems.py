"""Tests of the theorems that most of the papers share. `where` is the place in the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import covjax
from experiments.claims import Claims, brief

_AT_THRESHOLD = 1e-3  # nearer to R0 = 1, rounding can decide the sign of an eigenvalue


def printed_values(
    formulas: Mapping[str, str], analysis: Any, abbreviations: Mapping[str, str] | None = None
) -> dict[str, float]:
    """A paper's formulas at the model's values. They may use R0, and the paper's abbreviations."""
    values = {**analysis.values, "R0": analysis.r0}
    for name, text in (abbreviations or {}).items():
        values[name] = covjax.evaluate_expression(text, values)
    return {name: float(covjax.evaluate_expression(text, values)) for name, text in formulas.items()}


def invariant_region(claims: Claims, where: str, analysis: Any) -> None:
    checks = [analysis.well_posedness.non_negative, analysis.well_posedness.populations[0].invariant]
    bound = analysis.well_posedness.populations[0].bound
    claims.statement(
        "Solutions stay non-negative, and bounded by `Pi/mu` once below it",
        where,
        f"{' and '.join(dict.fromkeys(check.status for check in checks))}, with bound {brief(bound)}",
        holds=_all_hold(*checks) and np.isclose(bound, analysis.values["Pi"] / analysis.values["mu"]),
    )


def local_stability(claims: Claims, where: str, diagram: Any) -> None:
    free = diagram.branches[0]
    clear = np.abs(free.r0 - 1) > _AT_THRESHOLD
    claims.statement(
        "The disease-free state is locally stable just when R0 < 1",
        where,
        f"eigenvalues for R0 from {free.r0.min():.2g} to {free.r0.max():.2g}",
        holds=np.array_equal(free.stable[clear], free.r0[clear] < 1) if diagram.converged else None,
    )


def global_stability(claims: Claims, where: str, below_threshold: Any) -> None:
    verdict = below_threshold.disease_free_stability.verdict
    claims.statement(
        "The disease-free state is globally stable when R0 < 1",
        where,
        f"{verdict.status} in the invariant region, at R0 = {below_threshold.r0:.2g}",
        holds=_all_hold(verdict),
        why=verdict.statement,
    )


def endemic_branch(claims: Claims, where: str, diagram: Any) -> None:
    branches = diagram.branches[1:]
    r0, stable = (np.concatenate([getattr(one, key) for one in branches]) for key in ("r0", "stable"))
    clear = np.abs(r0 - 1) > _AT_THRESHOLD
    single = len(branches) == 1 and all(point.kind == "transcritical" for point in diagram.points)
    claims.statement(
        "For R0 > 1 there is one endemic state, and it is locally stable",
        where,
        f"{len(branches)} branch found, for R0 from {r0.min():.2g} to {r0.max():.2g}",
        holds=(single and np.all(stable[clear] & (r0[clear] > 1))) if diagram.converged else None,
    )


def forward_bifurcation(claims: Claims, where: str, analysis: Any) -> None:
    found = analysis.bifurcation
    claims.statement(
        "The bifurcation at R0 = 1 is forward",
        f"a < 0 and b > 0 ({where})",
        f"a = {found.a:.3g}, b = {found.b:.3g}",
        holds=found.direction == "forward" and found.b > 0,
    )


def _all_hold(*checks: Any) -> bool | None:
    if any(check.status == "refuted" for check in checks):
        return False
    return True if all(check.holds for check in checks) else None
