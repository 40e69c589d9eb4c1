"""Line lists, with one row for each case: how they are known, and what in them is about a person."""

import numpy as np

from covjax.core.errors import InputError
from covjax.data import headings
from covjax.data.grid import distinct, joint_codes, pick, sample
from covjax.data.header import Sheet
from covjax.data.headings import names_model_time, says, terms
from covjax.data.numbers import is_missing, mostly_numbers, to_number
from covjax.data.options import COUNT_HINT
from covjax.data.wording import fold_name

_PERSON = {"case", "patient", "person", "subject", "participant", "client", "epid", "paciente", "caso"}
_LABEL = {"id", "uid", "code", "ref", "identifier", "name", "initials"}
_CONTACT = {"mrn", "surname", "firstname", "lastname", "fullname", "phone", "telephone", "email", "address"}
_CONTACT |= {"caseid", "patientid", "pid", "patientname", "patientnumber", "patientno", "ስም"}
_TRAIT = {
    "age",
    "sex",
    "gender",
    "idade",
    "edad",
    "alter",
    "sexo",
    "sexe",
    "geschlecht",
    "ዕድሜ",
    "እድሜ",
    "ጾታ",
    "ፆታ",
}
_OF_TRAIT = {"year", "years", "yr", "yrs", "month", "months", "in", "at", "onset", "patient", "nu", "cs", "n"}
_SERIAL = {"id", "no", "nr", "sn", "sno", "serial", "serialno", "row", "name", "caseno", "record", "recordid"}
_TALLY = {"cases", "deaths", "confirmed", "incidence", "admissions", "notifications", "positives"}
_TALLY |= {"infections", "casos", "cas", "fallzahl"}
# Among other words these may describe a person, as in platelet_count.
_AMOUNT = {"count", "counts", "total", "value", "n", "anzahl", "freq", "frequency"}


def identifies(heading: str) -> bool:
    """Whether a column names a person or a case."""
    return (
        (says(heading, _PERSON) and says(heading, _LABEL))
        or says(heading, _CONTACT)
        or fold_name(heading) in _CONTACT | {"patient", "dob", "dateofbirth", "birthdate"}
    )


def is_trait(heading: str) -> bool:
    return says(heading, _TRAIT) and set(terms(heading)) <= _TRAIT | _OF_TRAIT


def is_personal(heading: str) -> bool:
    return is_trait(heading) or identifies(heading) or fold_name(heading) in _SERIAL


class Columns:
    """What the columns beside the time seem to hold, judged by their headings and a sample of each."""

    def __init__(self, sheet: Sheet, names: list[str], wanted: list[str]) -> None:
        self.sheet, self.names = sheet, names
        self.measures: dict[str, set[float]] = {}
        for name in names[:200]:
            seen = [text for text in sample(sheet.column(name)) if not is_missing(text)]
            # A table's only column of numbers may well be headed No.
            about_rows = is_personal(name) and (len(names) > 1 or is_trait(name) or says(name, _LABEL))
            if (
                seen
                and mostly_numbers(seen)
                and not (about_rows or names_model_time(name) or name == "column 1")
            ):
                self.measures[name] = {to_number(text, ".") for text in seen}
        self.ones = [name for name, values in self.measures.items() if values == {1}]
        self.varied = [name for name, values in self.measures.items() if not values <= {0, 1}]
        personal = any(is_personal(name) for name in names if name not in self.measures)
        self.has_counts = any(
            says(name, _TALLY)
            or name in wanted
            or (fold_name(name) in _AMOUNT if personal else says(name, _AMOUNT))
            for name in self.varied
        )
        self.personal = personal and not self.has_counts

    def name_cases(self) -> bool:
        """Whether a column has a name or a code for each case."""
        samples = (
            sample(self.sheet.column(name))
            for name in self.names
            if name not in self.measures and identifies(name)
        )
        return any(len(set(seen)) > len(seen) / 2 for seen in samples)

    def list_cases(self, times: np.ndarray) -> bool:
        """Whether each row is a case, whichever rows are then chosen."""
        if self.name_cases():
            return True
        if self.varied or not len(rows := np.flatnonzero(~np.isnan(times))):
            return False
        slots = np.unique(times[rows], return_inverse=True)[1]
        if not self.measures:
            return self.personal or slots.max() + 1 < len(rows)
        codes = [distinct(pick(self.sheet.column(name), rows))[1] for name in self.names[:200]]
        equal_rows = len(rows) - len(joint_codes([slots, *codes])[0])
        return equal_rows > (0 if self.ones else len(rows) / 5) or self.vary_by_case(rows, slots)

    def vary_by_case(self, rows: np.ndarray, slots: np.ndarray) -> bool:
        """Whether several rows of one time differ as cases do, and not as the groups of a table."""
        sizes = np.bincount(slots)
        if self.has_counts or sizes.max() < 2:
            return False
        labels = [name for name in self.names if name not in self.measures]
        uneven = np.bincount(sizes).max() < 0.8 * len(sizes)
        return any(names_rows(self._distinct(name, rows), slots) for name in labels) or (
            self.personal and uneven
        )

    def _distinct(self, name: str, rows: np.ndarray) -> int:
        return len(pick(self.sheet.column(name), rows).unique())


def names_rows(values: int, slots: np.ndarray) -> bool:
    """Whether a column with this many values gives nearly each row its own, as no column of groups does."""
    return values >= max(4, 0.8 * len(slots)) and values > np.bincount(slots).max()


def line_list_error(columns: Columns) -> InputError:
    otherwise = " If instead a column holds counts, name it with --column NAME." * (
        bool(columns.varied) and not columns.name_cases()
    )
    return InputError(
        f"this is a line list, with one row for each case. "
        f"Count the cases by date with {COUNT_HINT}.{otherwise}"
    )


def may_be_summed(heading: str) -> bool:
    """The sum of one person's age is that age."""
    return not is_personal(heading) and not headings.names_birth(heading)
