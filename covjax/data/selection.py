"""Choosing one series from a table that holds several."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from covjax.core.errors import InputError, suggest, unknown
from covjax.data.grid import distinct, pick, texts
from covjax.data.header import Sheet
from covjax.data.line_lists import identifies
from covjax.data.numbers import to_number
from covjax.data.options import where_hint
from covjax.data.wording import TOTALS, find_name, fold_name, fold_value, listed, quoted, without_accents

ADD_UP = "*"
_COUNTRY = ("country", "countryregion", "countriesandterritories", "countryname", "location", "entity")
_SMALLEST_GROUP = 3  # a value that fewer cases share may point to a person
_PROVINCE = ("provincestate", "province")


class NoRowsError(InputError):
    """Each value is in the table, but no row has them all."""


@dataclass
class Selection:
    """The rows still wanted, the columns that chose them, and those whose groups are to be added up."""

    sheet: Sheet
    rows: np.ndarray
    of_cases: bool = False
    used: list[str] = field(default_factory=list)
    added: list[str] = field(default_factory=list)

    def groups(self, name: str) -> tuple[list[str], np.ndarray]:
        """The different values of a column in these rows, however each is spelled, and each row's value."""
        dictionary, codes = distinct(pick(self.sheet.column(name), self.rows))
        labels = texts(dictionary)
        first: dict[str, int] = {}
        merged = np.array([first.setdefault(fold_value(label), i) for i, label in enumerate(labels)])
        kept, renumbered = np.unique(merged, return_inverse=True)
        return [labels[i] for i in kept], renumbered[codes]

    def keep_all(self, name: str, values: list[str]) -> None:
        """The rows that have any of these values, to be added up."""
        labels, codes = self.groups(name)
        everywhere = Selection(self.sheet, np.arange(len(self.sheet.grid)))
        for value in (value for value in values if not _matching(value, labels)):
            replace(everywhere).keep(name, value)  # refuses one that no row of the table has
        self.rows = self.rows[np.isin(codes, [k for value in values for k in _matching(value, labels)])]
        if not self.rows.size:
            raise NoRowsError(f"none of the chosen rows has {listed(list(map(quoted, values)))}. Add them.")
        self.used.append(name)
        self.added += [name] * (len(values) > 1)

    def keep(self, name: str, value: str) -> None:
        self.used.append(name)
        labels, codes = self.groups(name)
        if value.strip() == ADD_UP:
            self.added.append(name)
            return
        matches = _matching(value, labels)
        if not matches:
            advice = suggest(value, labels)
            if self.sheet.private:
                sizes = np.bincount(codes)
                shared = [label for label, size in zip(labels, sizes, strict=True) if size >= _SMALLEST_GROUP]
                advice = suggest(value, shared) if shared and not identifies(name) else "Check its spelling."
            raise InputError(f"no row has {quoted(value)} in column {quoted(name)}. {advice}")
        self.rows = self.rows[np.isin(codes, matches)]


def _matching(value: str, labels: list[str]) -> list[int]:
    wanted, number = fold_value(value), to_number(value, ".")
    folded = [fold_value(label) for label in labels]
    exact = [i for i, label in enumerate(folded) if label == wanted]
    return exact or [
        i
        for i, label in enumerate(folded)
        if without_accents(label) == without_accents(wanted) or to_number(label, ".") == number
    ]


def _named(sheet: Sheet, aliases: tuple[str, ...]) -> str | None:
    folded = {fold_name(name): name for name in sheet.names}
    return next((folded[alias] for alias in aliases if alias in folded), None)


def select(
    selection: Selection, where: Mapping[str, object], *, country: str | None, lenient: bool, notes: list[str]
) -> None:
    """Apply `where`. In a file that replaces another (`lenient`), a missing column selects nothing.

    `country` is that of the download which the file replaces.
    """
    sheet = selection.sheet
    country_column = _named(sheet, _COUNTRY)
    for key, value in where.items():
        name = find_name(key, sheet.names)
        if name is None and country_column and fold_name(key) in _COUNTRY:
            name = country_column
            notes.append(f"There is no column {quoted(key)}, so the country was looked up in {quoted(name)}.")
        if name is not None and isinstance(value, list) and value:
            selection.keep_all(name, [str(one) for one in value])
        elif name is not None:
            selection.keep(name, str(value))
        elif lenient:
            notes.append(f"There is no column {quoted(key)}, so `where` on it was not applied.")
        else:
            raise InputError(f"in `where`: {unknown('column', key, sheet.names)}")
    if country and country_column and country_column not in selection.used:
        labels, _ = selection.groups(country_column)
        if len(labels) == 1 and not _matching(country, labels):
            notes.append(f"The file holds {quoted(labels[0])}, not {quoted(country)}.")
        elif len(labels) > 1 and (_matching(country, labels) or not selection.used):
            selection.keep(country_column, country)
            notes.append(f"Chose the rows of {quoted(country)}, the country that the study names.")
    if country_column and country_column not in selection.used and not selection.of_cases:
        labels, _ = selection.groups(country_column)
        if len([label for label in labels if label]) > 1:
            raise several_series(country_column, labels)


def add_up_provinces(selection: Selection, notes: list[str]) -> None:
    """JHU's layout has no row for the whole of a country that it gives by province."""
    province = _named(selection.sheet, _PROVINCE)
    if province and province not in selection.used and _named(selection.sheet, _COUNTRY):
        labels, _ = selection.groups(province)
        if len(labels) > 1:
            selection.keep(province, ADD_UP)
            if "" in labels:
                notes.append(f"Territories are included. To leave them out, add {where_hint(province, '')}.")


def several_series(name: str, labels: list[str], *, may_add: bool = True) -> InputError:
    totals = [label for label in labels if fold_value(label) in TOTALS]
    example = next(label for label in (*totals, *labels) if label)
    adding = "" if totals or not may_add else f", or add them up with {where_hint(name, ADD_UP)}"
    return InputError(
        f"the table holds several series: column {quoted(name)} has {listed([quoted(x) for x in labels])}. "
        f"Choose one with {where_hint(name, example[:200])}{adding}."
    )
