"""Run `analyze` on the epidemic models of BioModels as they come, and check each R0 against libRoadRunner.

The files are read from ../shared/data/sbml/biomodels.
"""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import covjax
from experiments.record import Record

PAGE = "sbml.md"
FOLDER = Path(__file__).parents[2] / "shared" / "data" / "sbml" / "biomodels"
AGREEMENT = 1e-5  # relative; the peer's Jacobian is by finite differences
SYMBOLIC_SECONDS = 3


def run(record: Record) -> None:
    paths = sorted(FOLDER.glob("*.xml"))
    if not paths:
        record.say("Skipped: the models are not in ../shared/data/sbml/biomodels.")
        return
    rows = {}
    for path in paths:
        rows[path.stem] = row(path)
        jax.clear_caches()
    report(record, rows)


def report(record: Record, rows: dict[str, dict[str, Any]]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("BioModels")
    record.table("details", table)
    found, agreeing = table["R0"].notna().sum(), (table["difference"] <= AGREEMENT).sum()
    record.say(
        f"Of {len(table)} models, {found} have an R0. {agreeing} of these agree to {AGREEMENT:g} with "
        f"the one from libRoadRunner's rates (largest relative difference: {table['difference'].max():.1g})."
    )
    record.table(
        "r0",
        table[["model", "R0", "endemic", "remark"]],
        "R0 and the number of endemic equilibria found, at time 0 and each file's own values:",
    )


def row(path: Path) -> dict[str, Any]:
    study = covjax.load(path)
    found = {"model": re.split(r"\s*-\s", study.title)[0], "R0": np.nan, "difference": np.nan}
    if not study.model.infected:
        return {**found, "remark": "Not about infection."}
    names = study.model.formulation
    found["infected"] = " ".join(names.infected)
    result = covjax.analyze(study.model, horizon=study.horizon, time_limit=SYMBOLIC_SECONDS)
    failures = [_first_sentence(failure) for failure in result.failures]
    if not np.isfinite(result.r0):
        return {**found, "remark": failures[0]}
    difference = abs(peer_r0(path, study.model, result.disease_free) - result.r0) / (result.r0 or 1)
    remarks = {
        "Has events.": bool(names.events),
        "Has no disease-free equilibrium.": all(one.kind == "endemic" for one in result.equilibria),
        f"Not verified: the peer's differs by {difference:.1g}.": not difference <= AGREEMENT,
        **{f"A check failed: {failure}": True for failure in failures},
    }
    remark = " ".join(text for text, applies in remarks.items() if applies)
    return {
        **found,
        "R0": result.r0,
        "difference": difference,
        "endemic": str(len(result.endemic)),
        "remark": remark,
    }


def peer_r0(path: Path, model: Any, free: dict[str, float]) -> float:
    """R0 at our disease-free state, with the Jacobian of the original file as libRoadRunner reads it.

    SBML does not say which terms are new infections, so those are ours, evaluated with NumPy.
    """
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    peer, names = roadrunner.RoadRunner(str(path)), model.formulation
    parameters = {name: np.float64(value) for name, value in model.parameters.items()}

    def rates(state: dict[str, float]) -> np.ndarray:
        for name, value in state.items():
            peer[name] = value
        values = names.values_at({**parameters, **state, "t": np.float64(0)}, np)
        new = [
            names.new_infections[x](values, np) if x in names.new_infections else 0 for x in names.infected
        ]
        return np.array([new, [peer[f"{name}'"] for name in names.infected]])

    step = 1e-9 * max(free.values())
    # One-sided, since a rate need not be defined for negative numbers; and of second order.
    slopes = [
        (4 * rates({**free, x: step}) - rates({**free, x: 2 * step}) - 3 * rates(free)) / (2 * step)
        for x in names.infected
    ]
    new, jacobian = np.stack(slopes, axis=-1)
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - jacobian))).max())


def _first_sentence(text: str) -> str:
    return text.split(". ")[0].rstrip(".") + "."
