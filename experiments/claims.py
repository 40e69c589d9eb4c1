"""A paper's claims beside what is computed. Each verdict comes from a comparison, never from the script."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HOLDS, FAILS, UNCHECKED = "holds", "does not hold", "cannot be checked"
_SAME_FORMULA = 1e-7  # relative; equilibria and indices are computed to about 1e-10


class Claim(NamedTuple):
    claim: str
    printed: str
    computed: str
    verdict: str
    why: str


class Claims(list[Claim]):
    """In each method, `why` explains a verdict other than "holds", and is dropped where the claim holds."""

    def statement(self, claim: str, printed: str, computed: str, *, holds: Any, why: str = "") -> None:
        """`holds` is the outcome of a test, or None if no test can settle it."""
        verdict = UNCHECKED if holds is None else HOLDS if holds else FAILS
        if verdict == UNCHECKED and not why:
            why = "The computation did not settle it."
        self.append(Claim(claim, printed, computed, verdict, "" if verdict == HOLDS else why))

    def number(self, claim: str, printed: str, computed: float, *, why: str = "") -> None:
        self.numbers(claim, {"": printed}, {"": computed}, why=why)

    def numbers(
        self, claim: str, printed: Mapping[str, str], computed: Mapping[str, float], *, why: str = ""
    ) -> None:
        """Figures as printed, which hold if they are the computed ones to their last digit."""
        agree = {name: matches(text, computed[name]) for name, text in printed.items()}
        self._compare(claim, printed, computed, agree, why)

    def formulas(
        self, claim: str, printed: Mapping[str, float], computed: Mapping[str, float], *, why: str = ""
    ) -> None:
        """The values of printed formulas, which hold only if they equal the computed ones."""
        agree = {name: equal(value, computed[name]) for name, value in printed.items()}
        self._compare(claim, {name: brief(value) for name, value in printed.items()}, computed, agree, why)

    def signs(self, claim: str, signs: Mapping[str, int], computed: Mapping[str, float]) -> None:
        printed = {name: "+" if sign > 0 else "-" for name, sign in signs.items()}
        agree = {name: np.sign(computed[name]) == sign for name, sign in signs.items()}
        self._compare(claim, printed, computed, agree, "")

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(self, columns=Claim._fields).set_index("claim")

    def _compare(
        self,
        claim: str,
        printed: Mapping[str, str],
        computed: Mapping[str, float],
        agree: Mapping[str, Any],
        why: str,
    ) -> None:
        """One row for the entries that agree, one for those that differ, and one for any not computed."""
        outcomes = {name: bool(agree[name]) if math.isfinite(computed[name]) else None for name in printed}
        for outcome in (True, False, None):
            if names := [name for name in printed if outcomes[name] is outcome]:
                self.statement(
                    claim + (f": {', '.join(names)}" if any(names) else ""),
                    "; ".join(printed[name] for name in names),
                    "; ".join(brief(computed[name]) for name in names),
                    holds=outcome,
                    why="" if outcome is None else why,
                )


def matches(printed: str, computed: float) -> bool:
    """Whether `printed` is `computed`, rounded or cut at its last decimal. A whole number must be rounded."""
    digits = Decimal(printed.replace(",", ""))
    unit, value = 10.0 ** int(digits.as_tuple().exponent), float(digits)
    is_cut = unit < 1 and value * computed >= 0 and 0 <= abs(computed) - abs(value) < unit
    return is_cut or abs(computed - value) <= unit / 2


def equal(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=_SAME_FORMULA, atol=0))


def brief(value: float, digits: int = 5) -> str:
    """Significant digits, but counts in full."""
    value = float(value)
    return (f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}").replace(
        "e-0", "e-"
    )
