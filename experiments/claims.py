"""A paper's claims beside what is computed.

A claim is something that the paper itself states. Our own observations go to `Record.say`, with no verdict.
"""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HOLDS, SUPPORTED, FAILS = "holds", "supported", "does not hold"
DEPENDS, UNCHECKED = "depends on an assumption", "cannot be checked"
_LISTED = 3  # with more formulas than this in agreement, a row leaves out their values
_SAME_FORMULA = 1e-7  # relative; equilibria and indices are computed to about 1e-10


class Claim(NamedTuple):
    claim: str
    printed: str
    computed: str
    verdict: str
    why: str


class Claims(list[Claim]):
    """In each method, `why` explains a test that failed or settled nothing, and is dropped if it passed.

    `assumes` names what the test needs and the paper does not give: a value, a bound, a threshold or a
    reading. The verdict is then "depends on an assumption", whether the test passed or failed.
    """

    def statement(
        self,
        claim: str,
        printed: str,
        computed: str,
        *,
        holds: Any,
        why: str = "",
        assumes: str = "",
        general: bool = False,
    ) -> None:
        """`holds` is the outcome of a test, or None if it settles nothing.

        A `general` claim, such as a theorem, covers more than was tested, so passing only supports it.
        """
        if holds is None:
            verdict, why = UNCHECKED, why or "The computation did not settle it."
        elif assumes:
            outcome = f"It {'agrees' if holds else 'differs'}, given {assumes}."
            verdict, why = DEPENDS, outcome if holds else f"{outcome} {why}".strip()
        elif holds:
            verdict, why = SUPPORTED if general else HOLDS, ""
        else:
            verdict = FAILS
        self.append(Claim(claim, printed, computed, verdict, why))

    def depends(self, claim: str, printed: str, computed: str, *, why: str) -> None:
        """A comparison that rests on an assumption, and that the paper gives no measure to judge by."""
        self.append(Claim(claim, printed, computed, DEPENDS, why))

    def number(self, claim: str, printed: str, computed: float, *, why: str = "") -> None:
        self.numbers(claim, {"": printed}, {"": computed}, why=why)

    def numbers(
        self,
        claim: str,
        printed: Mapping[str, str],
        computed: Mapping[str, float],
        *,
        why: str = "",
        assumes: str = "",
    ) -> None:
        """Figures as printed, which hold if they are the computed ones to their last digit."""
        agree = {name: matches(text, computed[name]) for name, text in printed.items()}
        for outcome, names, title in _by_outcome(claim, agree, computed):
            self.statement(
                title,
                "; ".join(printed[name] for name in names),
                _listed(computed, names),
                holds=outcome,
                why="" if outcome is None else why,
                assumes=assumes,
            )

    def formulas(
        self,
        claim: str,
        printed: Mapping[str, float],
        computed: Mapping[str, float],
        *,
        why: str = "",
        assumes: str = "",
    ) -> None:
        """The values of printed formulas, which hold only if they equal the computed ones.

        Seven digits do not agree by a choice of values, so `assumes` applies only to formulas that differ.
        """
        agree = {name: equal(value, computed[name]) for name, value in printed.items()}
        for outcome, names, title in _by_outcome(claim, agree, computed):
            if outcome and len(names) > _LISTED:
                self.statement(title, "formulas", "equal to seven digits", holds=True)
                continue
            self.statement(
                title,
                _listed(printed, names),
                _listed(computed, names),
                holds=outcome,
                why="" if outcome is None else why,
                assumes="" if outcome else assumes,
            )

    def signs(
        self, claim: str, signs: Mapping[str, int], computed: Mapping[str, float], *, assumes: str = ""
    ) -> None:
        agree = {name: np.sign(computed[name]) == sign for name, sign in signs.items()}
        for outcome, names, title in _by_outcome(claim, agree, computed):
            groups = {
                word: [name for name in names if signs[name] == sign]
                for word, sign in (("positive", 1), ("negative", -1))
            }
            self.statement(
                claim if outcome else title,
                "; ".join(f"{word} for {', '.join(group)}" for word, group in groups.items() if group),
                "the same signs" if outcome else _listed(computed, names),
                holds=outcome,
                assumes=assumes,
            )

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(self, columns=Claim._fields).set_index("claim")


def _by_outcome(
    claim: str, agree: Mapping[str, Any], computed: Mapping[str, float]
) -> Iterator[tuple[bool | None, list[str], str]]:
    """One row for the entries that agree, one for those that differ, and one for any not computed."""
    outcomes = {name: bool(agree[name]) if math.isfinite(computed[name]) else None for name in agree}
    for outcome in (True, False, None):
        if names := [name for name in agree if outcomes[name] is outcome]:
            yield outcome, names, claim + (f": {', '.join(names)}" if any(names) else "")


def _listed(values: Mapping[str, float], names: list[str]) -> str:
    return "; ".join(brief(values[name]) for name in names)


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
