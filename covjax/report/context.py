"""What a study knows and a bare result may not: its words, its units, its calendar and its precision."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from covjax.report import style
from covjax.report.numbers import day, number, people, rounded

if TYPE_CHECKING:
    from covjax.study.contacts import Contacts

_MEASURES = {
    "peak": "{} at the peak",
    "peak_time": "time of the peak of {}",
    "final": "{} at the end",
    "total": "{} in total",
    "endemic": "{} at the endemic level",
}


@dataclass(frozen=True)
class Context:
    """Every section and figure takes its wording from here. A notebook has the empty context."""

    time_unit: str = ""
    assumed: frozenset[str] = frozenset()
    infected: tuple[str, ...] = ()  # those compartments that hold infected people
    labels: Mapping[str, str] = field(default_factory=dict)
    start_time: float = 0.0  # when policies start: 0, or the end of the data
    data_end: float = 0.0  # 0 without a fit
    contacts: Sequence["Contacts"] = ()
    notes: Mapping[str, str] = field(default_factory=dict)  # how each table by group was read
    cost_unit: str = ""
    origin: dt.date | None = None  # the date whose morning is time 0
    days_per_unit: float = 1.0
    uncertain: bool = False  # whether values were estimated, or have ranges

    def label(self, name: str) -> str:
        """A name in the study's own words, for sentences: "vaccination" for u2. Groups and measures too."""
        if name in self.labels:
            return self.labels[name] or name
        kind, _, quantity = name.partition(":")
        if kind in _MEASURES and (words := self.label(quantity)) != quantity:
            return _MEASURES[kind].format(words)
        whole, _, group = name.partition("[")
        is_entry = self.labels.get(whole) and group.endswith("]") and "[" not in group.lstrip("[")
        return f"{self.labels[whole]} for {group[:-1]}" if is_entry else name

    def named(self, name: str, note: str = "") -> str:
        """The words with the name that formulas use, for tables and figures: "vaccination (u2)"."""
        words = self.label(name)
        if "[" in name and ":" not in name:
            words = self.labels.get(name.partition("[")[0]) or name  # The name already says which group.
        inside = ", ".join(filter(None, [name * (words != name), note]))
        return f"{words} ({inside})" if inside else words

    def mark(self, name: str) -> str:
        """`named`, beside a value: "rate of onset (alpha, assumed)" where the study assumes it."""
        return self.named(name, "assumed" * (name in self.assumed))

    def key(self, name: str) -> str:
        """The bare name, for a CSV file: "alpha (assumed)"."""
        return f"{name} (assumed)" if name in self.assumed else name

    @property
    def digits(self) -> int:
        """The significant digits of a modelled quantity in a sentence."""
        return 2 if self.uncertain else 3

    def people(self, count: Any) -> str:
        return people(count, self.digits)

    def cost(self, value: float) -> str:
        """A cost or an objective in a sentence: "8,000 birr"."""
        return f"{rounded(value, self.digits)} {self.cost_unit}".strip()

    def costed(self, quantity: str) -> str:
        """A heading or an axis label: "Cost (birr)"."""
        return style.label(quantity, self.cost_unit)

    @property
    def time_label(self) -> str:
        """The label of a time axis that has no dates: "Time (days)"."""
        return f"Time ({self._units})" if self.time_unit else "Time"

    @property
    def _units(self) -> str:
        return self.time_unit.removesuffix("s") + "s" if self.time_unit else "time units"

    def duration(self, time: float) -> str:
        """A length of time in words: "12.5 days"."""
        return f"{number(time, 3)} {self._units[:-1] if time == 1 else self._units}"

    def date(self, time: float, *, ending: bool = False) -> dt.datetime | None:
        """None without a calendar, or beyond its years. A period `ending` at midnight ends the day before."""
        if self.origin is None:
            return None
        try:
            minutes = round(float(time) * self.days_per_unit * 24 * 60) - (ending and self.days_per_unit >= 1)
            return dt.datetime.combine(self.origin, dt.time()) + dt.timedelta(minutes=minutes)
        except (OverflowError, ValueError):
            return None

    def when(self, time: float, *, ending: bool = False) -> str:
        """A moment in words: "2 March 2023", or "time 30"."""
        if (date := self.date(time, ending=ending)) is None:
            return f"time {number(time)}"
        return day(date) + f", {date:%H:%M}" * (self.days_per_unit < 1)

    def at(self, time: float, *, ending: bool = False) -> str:
        """`when`, with its preposition: "on 2 March 2023", or "at time 30"."""
        return f"{'on' if self.date(time) else 'at'} {self.when(time, ending=ending)}"

    def moments(self, times: Iterable[float | None], *, ending: bool = False) -> list[Any]:
        """A table's column of times, as dates if the study has them."""
        return [t if t is None or self.origin is None else self.when(t, ending=ending) for t in times]
