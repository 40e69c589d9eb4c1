"""A table as it was read: one row for each time, and columns of numbers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from covjax.core.errors import unknown
from covjax.core.result import Result

if TYPE_CHECKING:
    import pandas as pd

Period = Literal["day", "week", "month"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Data(Result):
    """Series read by `read_data`. `data["cases"]` is one column.

    Attributes:
        time: Increasing and without repeats: `datetime64[D]` dates, or floats of model time.
            A week or a month is given as its last day.
        period: What each date names, or `None` where `time` is model time.
        columns: Float arrays as long as `time`, with NaN for what is missing.
        notes: Everything that was skipped, repaired or inferred.
        source: The file's name, or `jhu:COUNTRY`.
        credit: Whom to credit for a download.
    """

    time: np.ndarray
    period: Period | None
    columns: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()
    source: str = "table"
    credit: str | None = None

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
            "period": self.period,
            "source": self.source,
            "credit": self.credit,
            "notes": list(self.notes),
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns, index=pd.Index(self.time, name="date" if self.period else "time"))


def _with_nulls(values: np.ndarray) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
