"""A table as it was read: one row for each time, and columns of numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from covjax.core.errors import unknown
from covjax.core.result import Result
from covjax.data.calendars import DAY

if TYPE_CHECKING:
    import pandas as pd

Period = Literal["day", "week", "month", "quarter", "year", "range"]
MONTHS_IN: dict[Period, int] = {"month": 1, "quarter": 3, "year": 12}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Data(Result):
    """Series read by `read_data`. `data["cases"]` is one column.

    Attributes:
        time: Increasing and without repeats: `datetime64[D]` dates, or floats.
            A date is the last day of its row's period.
        first_day: The first day of each row's period, or `None` where `time` holds numbers.
        period: What each row covers, or `None` for numbers. A "range" is any other run of days.
            With "day", a row covers the time since the row before unless the table says otherwise.
        unit: What the numbers in `time` count, such as "week" or "year". `None` for dates and for model time.
        columns: Float arrays as long as `time`, with NaN for what is missing.
        notes: Everything that was skipped, repaired or inferred.
        source: The file's name, or `jhu:COUNTRY`.
        credit: Whom to credit for a download.

    Examples:
        >>> covjax.read_data({"day": [1, 2], "cases": [3, 5]})["cases"].tolist()
        [3.0, 5.0]
    """

    time: np.ndarray
    period: Period | None
    columns: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()
    source: str = "table"
    credit: str | None = None
    first_day: np.ndarray | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.period and self.first_day is None:
            object.__setattr__(self, "first_day", _first_days(self.time, self.period))

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.columns:
            raise unknown("column", column, self.columns)
        return self.columns[column]

    def __repr__(self) -> str:
        span = f"{len(self.time)} rows from {self.time[0]} to {self.time[-1]}"
        return f"Data({self.source!r}, {span}, columns={list(self.columns)}, {len(self.notes)} notes)"

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": (self.time.astype(str) if self.period else self.time).tolist(),
            "columns": {name: _with_nulls(values) for name, values in self.columns.items()},
            "first_day": None if self.first_day is None else self.first_day.astype(str).tolist(),
            "period": self.period,
            "unit": self.unit,
            "source": self.source,
            "credit": self.credit,
            "notes": list(self.notes),
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns, index=pd.Index(self.time, name="date" if self.period else "time"))


def usual_step(times: np.ndarray) -> tuple[float, bool]:
    """The median spacing of increasing numbers, and whether most have it."""
    steps = np.sort(np.diff(times))
    if not len(steps):
        return 1.0, False
    step = float(steps[(len(steps) - 1) // 2])
    return step, bool(np.isclose(steps, step).mean() > 0.5)


def _first_days(last: np.ndarray, period: Period) -> np.ndarray:
    if period == "week":
        return last - 6 * DAY
    if period in MONTHS_IN:
        return (last.astype("datetime64[M]") + np.timedelta64(1 - MONTHS_IN[period], "M")).astype(
            "datetime64[D]"
        )
    return np.append(last[:1] - int(usual_step(last.astype(np.int64))[0]) * DAY, last[:-1]) + DAY


def _with_nulls(values: np.ndarray) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
