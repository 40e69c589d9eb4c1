"""Whether runs that another version of covjax stored are those of this sweep.

A model's fingerprint hashes internals, so it means nothing to another version. Making some of the runs
again needs no such agreement, and also catches results that this version would correct.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from covjax.sweeps import storage
from covjax.sweeps.evaluation import Plan, evaluate
from covjax.sweeps.status import NOT_CONVERGED
from covjax.sweeps.storage import Columns

_RANDOM_RUNS = 64
_AGREEMENT, _AGREEMENT_OF_OPTIMA = 1e-6, 1e-4


def disagreement(plan: Plan, varied: Sequence[str], paths: Sequence[Path]) -> str | None:
    """How the stored runs differ from the same runs made now, or None if they do not."""
    names = [*varied, *plan.measures.columns, "status"]
    if any(storage.column_names(path) != names for path in paths):
        return "they have other measures"
    stored = _sample(paths, names)
    values = np.stack([stored[name] for name in varied])
    fresh = finer = evaluate(plan, values).columns
    if plan.measures.along:
        # A tighter solve shows how far two correct solvers may differ, as in a level that is nearly zero.
        finer = evaluate(plan._replace(tolerance=max(plan.tolerance / 100, 1e-13)), values).columns
    optima = [
        name for one in plan.measures.computed if one.on_failure == NOT_CONVERGED for name in one.columns
    ]
    same = stored["status"] == fresh["status"]
    for name in plan.measures.columns:
        error = np.nanmax(np.abs(fresh[name] - finer[name]), initial=0.0)
        rtol = _AGREEMENT_OF_OPTIMA if name in optima else _AGREEMENT
        same &= np.isclose(stored[name], fresh[name], rtol=rtol, atol=10 * error, equal_nan=True)
    return (
        None if same.all() else f"{np.sum(~same)} of the {same.size} that were made again came out otherwise"
    )


def _sample(paths: Sequence[Path], names: Sequence[str]) -> Columns:
    """Random runs, and those at which each column is least and greatest."""
    random = np.random.default_rng(0)
    kept: Columns = {name: np.zeros(0) for name in names}
    lots = np.zeros(0)
    for part in (part for path in paths for part in storage.read_parts(path, names)):
        pooled = {name: np.concatenate([kept[name], part[name]]) for name in names}
        lots = np.concatenate([lots, random.random(len(part["status"]))])
        drawn = np.argpartition(lots, min(_RANDOM_RUNS, lots.size) - 1)[:_RANDOM_RUNS]
        ends = [
            np.argmax(np.nan_to_num(sign * one, nan=-np.inf)) for one in pooled.values() for sign in (1, -1)
        ]
        chosen = np.union1d(drawn, ends)
        kept, lots = {name: column[chosen] for name, column in pooled.items()}, lots[chosen]
    return kept
