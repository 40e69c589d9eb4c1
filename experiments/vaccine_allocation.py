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
    for place, study in (("national", national), ("13 regions", by_region(national))):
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


def by_region(national: covjax.Study) -> covjax.Study:
    """In four bands of age. Every region has the nation's ages and contacts."""
    people = pd.read_csv(FOLDER / "ethiopia_regions.csv", index_col="region")["population"]
    borders = pd.DataFrame(0.0, people.index, people.index)
    for first, second in pd.read_csv(FOLDER / "ethiopia_region_borders.csv").itertuples(index=False):
        borders.loc[first, second], borders.loc[second, first] = people[second], people[first]
    neighbours = borders.div(borders.sum(axis=1), axis=0).to_numpy()
    ages, fatality = (np.reshape(national.model[name], (4, 4)) for name in ("N", "fatality"))
    values = {
        "M": (1 - AWAY) * np.eye(len(people)) + AWAY * neighbours,
        "seed": (people.index == "Addis Ababa") * 1e-5 * ages.sum(),
        "fatality": np.average(fatality, axis=1, weights=ages),
    }
    return covjax.load(Path(__file__).with_name("ethiopia_regions.toml")).replace(values)
