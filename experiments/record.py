"""Where a script puts its figures, tables, findings and claims."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.claims import Claims, brief

CREDIT = "Counts: JHU CSSE COVID-19 Data, CC BY 4.0"


class Record:
    """One experiment's folder. `data` is the national series: a path, or None to download it."""

    def __init__(self, folder: Path, data: Path | None = None) -> None:
        self.folder, self.data = folder, data
        self.claims = Claims()
        self._paragraphs: list[str] = []
        folder.mkdir(parents=True, exist_ok=True)

    def figure(self, name: str, figure: Figure, *, note: str = "") -> None:
        """Save a PNG and a PDF. `note` goes underneath, for a credit or what is assumed."""
        if note:
            figure.text(0.005, -0.01, textwrap.fill(note, 88), va="top", fontsize=7.5, color="0.35")
        for suffix in ("png", "pdf"):
            figure.savefig(self.folder / f"{name}.{suffix}", dpi=150, bbox_inches="tight")

    def table(self, name: str, table: pd.DataFrame, caption: str = "") -> None:
        """Save a CSV. A table with a caption also appears in the summary."""
        table.to_csv(self.folder / f"{name}.csv")
        if caption:
            self._paragraphs += [caption, markdown(table)]

    def say(self, finding: str) -> None:
        """Something that we observe, as opposed to something that a paper claims."""
        self._paragraphs.append(finding)

    def finish(self) -> str:
        """Write the summary, with the claims first, and return it."""
        claims = []
        if self.claims:
            table = self.claims.to_pandas()
            table.to_csv(self.folder / "claims.csv")
            table["verdict"] = ("**" + table["verdict"] + "**. " + table.pop("why")).str.removesuffix(". ")
            claims = ["### The paper's claims", markdown(table.rename(columns={"printed": "in the paper"}))]
            if self._paragraphs:
                claims.append("### Our own observations")
        summary = "\n\n".join([*claims, *self._paragraphs]) + "\n"
        (self.folder / "summary.md").write_text(summary, encoding="utf-8")
        return summary


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(_cell, row)) + " |" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else brief(value)
    return str(value).replace("|", "\\|")
