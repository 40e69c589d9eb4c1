"""The BioModels and the cases of the SBML Test Suite in ../shared/data/sbml, with their expected values."""

import json
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np
import pandas as pd

import covjax
from covjax.model import dynamics


class Case(NamedTuple):
    path: Path
    times: np.ndarray
    expected: dict
    allowed: dict
    divided_by: dict  # the compartment of each species whose concentration is asked for

    @property
    def names(self):
        return [*self.expected, *self.divided_by.values()]

    def misses_in_our_solver(self):
        model = covjax.load(self.path).model
        run = covjax.simulate(model, times=self.times)
        assert run.warnings == ()
        columns = {
            **dynamics.quantities(model, 0.0, dynamics.initial_state(model)),
            **run.settings,
            **run.states,
        }
        return self.misses({name: columns.get(name) for name in self.names})

    def misses(self, values):
        """The names whose values are further from the expected than is allowed, and by what factor."""
        # A compartment of fixed size 1 is left out of the study, and so is None.
        values = {name: 1.0 if column is None else column for name, column in values.items()}
        found = {}
        for name, expected in self.expected.items():
            value = values[name] / values.get(self.divided_by.get(name), 1.0)
            error = np.abs(value - expected)
            if not np.all((error <= self.allowed[name]) | (np.isnan(value) & np.isnan(expected))):
                found[name] = float(np.max(error / np.maximum(self.allowed[name], 1e-300)))
        return found


def suite_cases(folder):
    for path in sorted(folder.glob("suite/*/*.xml")):
        lines = next(path.parent.glob("*settings.txt")).read_text().splitlines()
        settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
        table = pd.read_csv(next(path.parent.glob("*results.csv"))).rename(columns=str.strip)
        expected = {name: table[name].to_numpy(float) for name in table.columns[1:]}
        absolute, relative = float(settings["absolute"]), float(settings["relative"])
        document = libsbml.readSBML(str(path))
        homes = {each.getId(): each.getCompartment() for each in document.getModel().getListOfSpecies()}
        asked = settings["concentration"].replace(",", " ").split()
        yield Case(
            path,
            table.iloc[:, 0].to_numpy(float),
            expected,
            {name: absolute + relative * np.abs(values) for name, values in expected.items()},
            {name: homes[name] for name in asked if name in homes},
        )


def biomodels(folder):
    reference = json.loads((folder / "biomodels.json").read_text())
    for name, model in reference["models"].items():
        columns = {**model["species"], **model.get("rate_rule_parameters", {})}
        expected = {key: np.array(values, float) for key, values in columns.items()}
        # The data's README gives this one reference as good only to 1e-4.
        share = 1e-4 if name == "MODEL1808280006" else 1e-5
        allowed = {key: share * np.nanmax(np.abs(values), initial=0) for key, values in expected.items()}
        yield Case(
            folder / "biomodels" / f"{name}.xml", np.array(reference["times"], float), expected, allowed, {}
        )


if __name__ == "__main__":
    FOLDER = Path(__file__).parents[3] / "shared" / "data" / "sbml"
    results = {
        case.path.stem: case.misses_in_our_solver() for case in (*biomodels(FOLDER), *suite_cases(FOLDER))
    }
    missed = {name: misses for name, misses in results.items() if misses}
    print(f"{len(results) - len(missed)} of {len(results)} agree.", missed or "")
    raise SystemExit(bool(missed))
