"""Who should get the vaccine first? `ethiopia-ages` with Prem's contact matrix, then over the 13 regions.

The tables are read from ../shared/data/ages. How the regions mix, and that the outbreak starts in Addis
Ababa, are assumed.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import covjax
from experiments.record import Record

PAGE = "strata.md"
FOLDER = Path(__file__).parents[2] / "shared" / "data" / "ages"
AWAY = 0.02  # the share of a person's contacts that are in neighbouring regions
CREDIT = "Contacts: Prem et al. 2021. Regions: WorldPop 2020 within OCHA's boundaries, CC BY."


def run(record: Record) -> None:
    if not FOLDER.is_dir():
        record.say("Skipped: the tables are not in ../shared/data/ages.")
        return
    national = covjax.load("ethiopia-ages").replace({"C": FOLDER / "ethiopia_contacts_all.csv"})
    columns = {}
    for place, study in (("national", national), ("13 regions", by_region(national, record.folder))):
        for aim, focus in (("deaths", 1), ("infections", 0)):
            problem = study.replace({"focus": focus}).problem
            result = covjax.compare_strategies(problem, study.strategies, policies=study.policies)
            best = result["optimum"]
            runs = {"no vaccine": result["none"], **result.policies, "optimum": best}
            column = {name: f"{float(f'{run.objective:.3g}'):,.0f}" for name, run in runs.items()}
            columns[f"{aim}, {place}"] = {**column, "optimum verified": result.verified}
            record.table(f"doses-{aim}-{place.replace(' ', '-')}", best.to_pandas())
    caption = "Deaths or infections in 364 days. Each optimum minimises what its column counts:"
    record.table("outcomes", pd.DataFrame(columns).rename_axis("allocation"), caption)
    record.say(CREDIT)


def by_region(national: covjax.Study, folder: Path) -> covjax.Study:
    """Every region has the nation's ages and contacts, and gets each age's doses in proportion to its size."""
    people = pd.read_csv(FOLDER / "ethiopia_regions.csv", index_col="region")["population"]
    borders = pd.DataFrame(0.0, people.index, people.index)
    for first, second in pd.read_csv(FOLDER / "ethiopia_region_borders.csv").itertuples(index=False):
        borders.loc[first, second], borders.loc[second, first] = people[second], people[first]
    mixing = (1 - AWAY) * np.eye(len(people)) + AWAY * borders.div(borders.sum(axis=1), axis=0).to_numpy()
    regional = {
        "share": ('"region"', people / people.sum()),
        "seed": ('"region"', 1e-5 * people.sum() / people * (people.index == "Addis Ababa")),
        "M": ('["region", "region"]', mixing),
    }
    tables = [f"{name} = {{ by = {by}, values = {x.tolist()} }}" for name, (by, x) in regional.items()]
    text = national.text
    for old, new in {
        "[strata]": f"[strata]\nregion = {list(people.index)}",
        "[parameters]": "\n".join(["[parameters]", *tables]),
        'S = { by = "age", start = "N - I" }': 'S = { by = ["region", "age"], start = "share * N - I" }',
        'E = { by = "age" }': 'E = { by = ["region", "age"] }',
        'I = { by = "age", start = "1e-5 * N" }': 'I = { by = ["region", "age"], start = "seed * share * N" }',
        "(C @ (I / N))": "(M @ (C @ (I / (share * N))))",
    }.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path = folder / "ethiopia-regions.toml"
    path.write_text(text, encoding="utf-8")
    return covjax.load(path).replace({"C": np.asarray(national.model["C"])})
