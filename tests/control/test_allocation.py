"""Vaccine for sixteen ages under a shared supply, written out group by group."""

import numpy as np
import pandas as pd
import pytest

import covjax

FATALITY = (
    np.repeat([0.00161, 0.00695, 0.0309, 0.0844, 0.161, 0.595, 1.93, 4.28], 2) / 100
)  # Verity et al. 2020


def allocation_text(folder):
    sizes = pd.read_csv(folder / "ethiopia_population_by_age.csv")["population"].tolist()
    contacts = pd.read_csv(folder / "ethiopia_contacts_all.csv", index_col=0).to_numpy()
    tables = {"compartments": [], "flows": [], "controls": []}
    for i, size in enumerate(sizes):
        force = " + ".join(f"{contacts[i, j] / other} * I{j}" for j, other in enumerate(sizes))
        tables["compartments"] += [f"S{i} = {size * (1 - 1e-5)}", f"E{i} = 0", f"I{i} = {size * 1e-5}"]
        tables["controls"] += [f"doses{i} = {{ max = 1e5, every = 14 }}"]
        tables["flows"] += [
            f'infection{i} = {{ from = "S{i}", to = "E{i}", rate = "0.019 * ({force}) * S{i}" }}',
            f'onset{i} = {{ from = "E{i}", to = "I{i}", rate = "E{i} / 4" }}',
            f'recovery{i} = {{ from = "I{i}", rate = "I{i} / 5" }}',
            f'vaccination{i} = {{ from = "S{i}", rate = "0.9 * doses{i} * S{i} / {size}" }}',
        ]
    tables["objective"] = [
        f'burden = "{" + ".join(f"{fatality} * recovery{i}" for i, fatality in enumerate(FATALITY))}"',
        f'limits = ["{" + ".join(f"doses{i}" for i in range(16))} <= 1e5"]',
        f"budgets = {[f'doses{i} <= {0.8 * size}' for i, size in enumerate(sizes)]}",
    ]
    return "horizon = 364\n" + "".join(
        f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in tables.items()
    )


@pytest.mark.slow
def test_the_fewest_deaths_match_ipopt(shared_data, load_text):
    result = covjax.optimal_control(load_text(allocation_text(shared_data / "ages")).problem)
    assert result.verified, result.warnings
    assert result.objective == pytest.approx(30_725.72, rel=1e-4)
    budgets = result.constraints[1:]
    assert [report.spent for report in budgets[:2]] == pytest.approx([0, 0], abs=100)
    assert all(report.shadow_price > 0 for report in budgets[8:])
