"""Turning what a user asks to vary into a design."""

import functools
import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covjax.core import limits
from covjax.core.errors import InputError, located, unknown
from covjax.model.expression import Expression
from covjax.sweeps.designs import Design, Draws, Grid, LatinHypercube, Saltelli, Sobol
from covjax.sweeps.distributions import Distribution, Range, Spread

DEFAULT_RUNS = 4096
_MAX_ON_AN_AXIS = 20_000_000
_SAMPLES = {sample.kind: sample for sample in (LatinHypercube, Sobol, Saltelli)}
_FORMS = "Write LO:HI:COUNT or A,B,C for a grid, or LO:HI to sample. Add :log for a log scale."


def choose_design(vary: Mapping[str, Any], kind: str | None, runs: int | None, seed: int) -> Design:
    """A grid if the values are listed or counted, and else a sample."""
    if kind not in (None, "grid", *_SAMPLES):
        raise unknown("design", str(kind), ["grid", *_SAMPLES])
    choices = {}
    for name, given in vary.items():
        with located(f"varying {name[:80]}"):
            choices[name] = _read_choice(given)
    axes = {name: choice for name, choice in choices.items() if isinstance(choice, np.ndarray)}
    ranges = {name: choice for name, choice in choices.items() if not isinstance(choice, np.ndarray)}
    if kind == "grid" or (kind is None and axes):
        if ranges:
            raise InputError(f"a grid needs a count for {next(iter(ranges))!r}. Write LO:HI:COUNT.")
        if runs is not None:
            raise InputError("a grid's counts decide its number of runs. Leave out the runs, or the counts.")
        return _within_limit(Grid(axes))
    if axes:
        raise InputError(
            f"a {kind} design samples ranges, but {next(iter(axes))!r} has a count or a list. "
            "Write LO:HI, and give the number of runs apart (--runs)."
        )
    if runs is not None and not (isinstance(runs, numbers.Integral) and runs > 0):
        raise InputError(f"the number of runs is {runs!r}. Give a positive whole number.")
    count = int(runs or DEFAULT_RUNS)
    if kind == "saltelli":
        group = len(ranges) + 2
        count = group * max(8, 2 ** (math.ceil(count / group) - 1).bit_length())
    return _within_limit(_SAMPLES[kind or "lhs"](ranges, count, seed))


def read_draws(source: Any) -> Design:
    """The runs in a CSV or Parquet file, a data frame, or a mapping from names to values."""
    is_file = isinstance(source, str | os.PathLike)
    with located(os.fspath(source) if is_file else "draws"):
        table = _read_table(Path(source)) if is_file else source
        if not hasattr(table, "keys"):
            raise InputError("give a file, a data frame, or a dict of lists with a key for each name.")
        columns = {}
        for name in table:
            try:
                columns[str(name).strip()] = np.asarray(table[name], dtype=float)
            except (TypeError, ValueError):
                raise InputError(
                    f"column {str(name)[:80]!r} holds text. Keep only columns of numbers."
                ) from None
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
            raise InputError(
                "give a column of numbers for each name, all of one length, with at least one row."
            )
        return _within_limit(Draws(columns))


def _read_table(path: Path) -> Any:
    import pandas as pd

    if not path.is_file():
        raise InputError("there is no such file. Give a CSV or Parquet file with a column for each name.")
    if path.stat().st_size > limits.DATA_BYTES:
        raise InputError(f"the file is over {limits.DATA_BYTES:,} bytes. Split it into several sweeps.")
    try:
        if path.suffix.lower() in (".parquet", ".pq"):
            return pd.read_parquet(path)
        with path.open("rb") as file:
            separator = max(",;\t", key=file.readline(100_000).decode(errors="replace").count)
        read = functools.partial(pd.read_csv, path, sep=separator, encoding="utf-8-sig", compression=None)
        table = read()
        if separator == ";" and not all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
            table = read(decimal=",")
        firsts = read(header=None, skiprows=1, nrows=20) if len(table) else table
    except ValueError as error:
        raise InputError(
            f"cannot read it ({str(error).strip()[:200]}). Save it as UTF-8 CSV or Parquet."
        ) from None
    # pandas takes fields that have no heading for the rows' names, which is right only for R's row numbers.
    is_numbered = len(table) > 1 and list(table.index) == list(range(1, len(table) + 1))
    if firsts.shape[1] > table.shape[1] and not (is_numbered and table.iloc[:, -1].notna().any()):
        raise InputError(
            "its rows have more fields than it has headings. Write decimals with a point, and end no row "
            "with a separator."
        )
    # pandas and R write their row numbers under an empty heading.
    table = table.loc[:, ~table.columns.str.startswith("Unnamed: ")]
    # A spreadsheet writes its empty rows as bare separators.
    return table.dropna(how="all") if table.shape[1] > 1 else table


def _read_choice(given: Any) -> np.ndarray | Distribution:
    if isinstance(given, Range | Spread):
        return given
    if isinstance(given, str):
        given = tuple(given.split(":")) if ":" in given else given.split(",")
    if isinstance(given, tuple):
        return _read_range([part.strip() if isinstance(part, str) else part for part in given])
    values = np.array([_number(value) for value in given]) if isinstance(given, list) else np.asarray(given)
    if (
        values.ndim != 1
        or not values.size
        or values.dtype.kind not in "iuf"
        or not np.all(np.isfinite(values))
    ):
        raise InputError("give a list of finite numbers, or a range as (low, high) or (low, high, count).")
    return values.astype(float)


def _read_range(parts: list[Any]) -> np.ndarray | Range:
    log = bool(parts) and isinstance(parts[-1], str) and parts[-1] == "log"
    if len(parts) - log not in (2, 3):
        raise InputError(f"this is not a range. {_FORMS}")
    low, high, *counts = (_number(part) for part in parts[: len(parts) - log])
    extent = Range(low, high, log)
    if not counts:
        return extent
    if not (counts[0].is_integer() and 1 <= counts[0] <= _MAX_ON_AN_AXIS):
        raise InputError(
            f"the count is {counts[0]:g}. Give the number of values, 1 to {_MAX_ON_AN_AXIS:,}, not a step."
        )
    return (np.geomspace if log else np.linspace)(low, high, int(counts[0]))


def _number(given: Any) -> float:
    try:
        if not isinstance(given, str):
            return float(given)
        if not (expression := Expression(given)).names:
            return float(expression({}, np))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{str(given)[:80]!r} is not a finite number. {_FORMS}")


def _within_limit(design: Design) -> Design:
    if design.runs > limits.RUNS:
        raise InputError(f"{design.runs:,} runs are over the limit of {limits.RUNS:,}. Ask for fewer.")
    return design
