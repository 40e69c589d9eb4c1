"""Tests of the theorems that most of the papers share. `where` is the place in the paper.

Each runs at particular values, so it can support a theorem but never prove it.
"""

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
        f"{evidence(*checks)}; the bound is {brief(bound)}",
        holds=all_hold(*checks) and np.isclose(bound, analysis.values["Pi"] / analysis.values["mu"]),
        general=True,
    )


def local_stability(claims: Claims, where: str, diagram: Any) -> None:
    free = diagram.branches[0]
    clear = np.abs(free.r0 - 1) > _AT_THRESHOLD
    claims.statement(
        "The disease-free state is locally stable when R0 < 1",
        where,
        f"eigenvalues checked for R0 from {brief(free.r0.min(), 2)} to {brief(free.r0.max(), 2)}",
        holds=np.array_equal(free.stable[clear], free.r0[clear] < 1) if diagram.converged else None,
        general=True,
    )


def global_stability(claims: Claims, where: str, below_threshold: Any, why: str = "") -> None:
    verdict = below_threshold.disease_free_stability.verdict
    claims.statement(
        "The disease-free state is globally stable when R0 < 1",
        where,
        f"{evidence(verdict)} at R0 = {below_threshold.r0:.2g}, for starts in the invariant region",
        holds=all_hold(verdict),
        why=why if why and all_hold(verdict) is None else verdict.statement,
        general=True,
    )


def endemic_branch(claims: Claims, where: str, diagram: Any, *, unique: bool = True) -> None:
    """`unique` is whether the paper also says that there is only one endemic state."""
    branches = diagram.branches[1:]
    r0, stable = (np.concatenate([getattr(one, key) for one in branches]) for key in ("r0", "stable"))
    clear = np.abs(r0 - 1) > _AT_THRESHOLD
    single = len(branches) == 1 and all(point.kind == "transcritical" for point in diagram.points)
    holds = (single or not unique) and np.all(stable[clear] & (r0[clear] > 1))
    claims.statement(
        f"For R0 > 1 the endemic state is {'unique and ' if unique else ''}locally stable",
        where,
        f"{len(branches)} branch found, and its eigenvalues checked up to R0 = {brief(r0.max(), 2)}",
        holds=holds if diagram.converged else None,
        general=True,
    )


def forward_bifurcation(claims: Claims, where: str, analysis: Any) -> None:
    found = analysis.bifurcation
    claims.statement(
        "The bifurcation at R0 = 1 is forward",
        f"a < 0 and b > 0 ({where})",
        f"a = {found.a:.3g}, b = {found.b:.3g}",
        holds=found.direction == "forward" and found.b > 0,
        general=True,
    )


def evidence(*checks: Any) -> str:
    words = {"shown": "shown by exact algebra", "supported": "no exception found by sampling"}
    return " and ".join(dict.fromkeys(words.get(check.status, check.status) for check in checks))


def all_hold(*checks: Any) -> bool | None:
    if any(check.status == "refuted" for check in checks):
        return False
    return True if all(check.holds for check in checks) else None
