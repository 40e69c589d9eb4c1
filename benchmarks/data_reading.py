"""Reading a file of 100 MB, beside `pandas.read_csv`.

pandas only splits the file and converts its numbers. `read_data` also finds the layout, parses the dates,
selects one series and sorts it. Both use one thread.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import Row, best_of
from covjax.data.reading import read_data

_DAYS = 1000


def _long(rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Many countries, as WHO publishes them."""
    index = np.arange(rows)
    names = np.array([f"Côte {number}" for number in range(rows // _DAYS + 1)], dtype=object)
    counts = {name: random.integers(0, 100_000, rows) for name in ("cases", "deaths", "tests", "beds")}
    dates = pd.date_range("2020-01-01", periods=_DAYS).strftime("%Y-%m-%d").to_numpy()
    return pd.DataFrame({"date": dates[index % _DAYS], "country": names[index // _DAYS], **counts})


def _spreadsheet(rows: int, random: np.random.Generator) -> pd.DataFrame:
    """The same with day-first dates and decimal commas, for a file with semicolons."""
    table = _long(rows, random)
    table["date"] = table["date"].str.replace(r"(\d+)-(\d+)-(\d+)", r"\3.\2.\1", regex=True)
    table["rate"] = pd.Series(random.integers(0, 9999, rows) / 100).astype(str).str.replace(".", ",")
    return table


def _wide(rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Dates as columns, as JHU publishes them."""
    dates = pd.date_range("2020-01-01", periods=_DAYS).strftime("%m/%d/%y")
    table = pd.DataFrame(random.integers(0, 100_000, (rows // 100, _DAYS)), columns=dates)
    table.insert(0, "country", [f"Côte {number}" for number in range(len(table))])
    return table


def _single(rows: int, random: np.random.Generator) -> pd.DataFrame:
    """One series in model time, so that every cell is converted."""
    values = {name: random.uniform(0, 1000, rows).round(4) for name in ("cases", "deaths", "tests", "beds")}
    return pd.DataFrame({"time": np.arange(rows) / 4, **values})


def _write(path: Path, make: Callable[..., pd.DataFrame], size: float, separator: str) -> None:
    rows = 10_000
    for _ in range(2):  # The first pass measures the size of a row.
        table = pa.Table.from_pandas(make(rows, np.random.default_rng(0)), preserve_index=False)
        pyarrow.csv.write_csv(
            table, path, pyarrow.csv.WriteOptions(delimiter=separator, quoting_style="none")
        )
        rows = int(rows * size / path.stat().st_size)


def _compare(path: Path, case: str, where: dict[str, str], peer_options: dict[str, Any]) -> Row:
    data, frame = read_data(path, where=where), pd.read_csv(path, **peer_options)
    if where:
        frame = frame[frame["country"] == where["country"]]
    for name, values in data.columns.items():
        np.testing.assert_allclose(
            values, frame.iloc[0, 1:].astype(float) if name == "value" else frame[name]
        )
    del data, frame
    return Row(
        f"read {path.stat().st_size / 1e6:.0f} MB, {case}",
        best_of(lambda: read_data(path, where=where)),
        "pandas.read_csv",
        best_of(lambda: pd.read_csv(path, **peer_options)),
        at_most=2,
    )


def run(quick: bool = False) -> list[Row]:
    one_country = {"country": "Côte 7"}
    cases: list[tuple[str, Callable[..., pd.DataFrame], dict[str, str], dict[str, Any]]] = [
        ("many countries", _long, one_country, {}),
        ("semicolons and decimal commas", _spreadsheet, one_country, {"sep": ";", "decimal": ","}),
        ("dates as columns", _wide, one_country, {}),
        ("one series", _single, {}, {}),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reports.csv")
        for case, make, where, peer_options in cases[:1] if quick else cases:
            _write(path, make, 20e6 if quick else 100e6, peer_options.get("sep", ","))
            rows.append(_compare(path, case, where, peer_options))
    return rows
