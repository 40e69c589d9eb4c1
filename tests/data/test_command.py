import json
import subprocess
import sys

import numpy as np
import pytest

from covjax.cli.app import run
from covjax.data.reading import read_data

TEXT = "date,zone,cases\n01/02/2021,A,5\n02/02/2021,A,\n01/02/2021,,7\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "reports.csv").write_text(TEXT)
    return str(tmp_path / "reports.csv")


def test_json(file, capsys):
    assert run(["data", file, "--where", "zone=A", "--date-order", "day-first", "--json"]) == 0
    content = json.loads(capsys.readouterr().out)
    assert (content["format"], content["time"]) == (1, ["2021-02-01", "2021-02-02"])
    assert content["columns"] == {"cases": [5, None]}


def test_summary_of_rows_with_an_empty_label(file, capsys):
    assert run(["data", file, "--where", "zone=", "--date-order", "month-first"]) == 0
    assert "reports.csv gives 1 row from 2021-01-02" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options, cause",
    [
        ([], "--date-order"),
        (["--date-order", "day-first"], "--where zone=A"),
        (["--where", "A"], "COLUMN=VALUE"),
    ],
)
def test_bad_input_has_status_2(file, capsys, options, cause):
    assert run(["data", file, "--json", *options]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out


def test_output_folder_and_faults_of_a_running_total(tmp_path, capsys):
    totals = [*range(100, 2000, 100), 0, 0]
    (tmp_path / "totals.csv").write_text("t,=total\n" + "".join(f"{t},{n}\n" for t, n in enumerate(totals)))
    assert run(["data", str(tmp_path / "totals.csv"), "--output", str(tmp_path / "out")]) == 0
    assert "drops to zero" in capsys.readouterr().out
    assert (tmp_path / "out/tables/data-values.csv").read_text().startswith("time,'=total\n")


def test_plot_draws_the_values():
    figure = read_data({"date": ["2021-01-01", "2021-01-02"], "a": [1, 2], "b": [4, 3]}).plot(columns=["b"])
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), [4, 3])


def test_reading_does_not_import_jax(file):
    arguments = ["data", file, "--where", "zone=A", "--date-order", "day-first"]
    code = f"import sys; from covjax.cli.app import run; sys.exit(run({arguments}) or 'jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=120).returncode == 0
