"""Copy recorded figures into docs/benchmarks.md and the README, so that none is retyped."""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
_COLUMNS = ("case", "covjax", "beside", "covjax takes", "compiling", "note")


def update(record: dict[str, Any]) -> None:
    """Fill each `<!-- NAME -->` to `<!-- /NAME -->`. The README's changes only if every benchmark was run."""
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    parts = {name: table(rows) for name, rows in record["benchmarks"].items()}
    parts["machine"] = f"Measured on {record['cores']} cores ({record['processor']}), with {versions}."
    page = ROOT / "docs" / "benchmarks.md"
    _fill(page, parts)
    order = re.findall(r"<!-- (\w+) -->", page.read_text(encoding="utf-8"))
    if set(order) <= set(parts):
        rows = [row for name in order for row in record["benchmarks"].get(name, ()) if row["headline"]]
        _fill(ROOT / "README.md", {"speed": table(rows, _COLUMNS[:4])})


def table(rows: list[dict[str, Any]], columns: tuple[str, ...] = _COLUMNS) -> str:
    cells = [_cells(row) for row in rows]
    used = [name for name in columns if any(row[name] for row in cells)]
    lines = [used, ["---"] * len(used), *([row[name] for name in used] for row in cells)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cells(row: dict[str, Any]) -> dict[str, str]:
    ours, theirs, unit, compiling = (row[key] for key in ("ours", "peer_value", "unit", "compile_seconds"))
    ratio = (
        ""
        if not theirs
        else f"{_rounded(ours / theirs)} ×"
        if ours > 0.95 * theirs
        else f"1/{_rounded(theirs / ours)}"
    )
    cells = (
        row["case"],
        f"{_rounded(ours, 3)} {unit}",
        f"{row['peer']}: {_rounded(theirs, 3)} {unit}" if theirs else "",
        ratio,
        f"{compiling:.1f} s" if compiling else "",
        row["note"],
    )
    return dict(zip(_COLUMNS, cells, strict=True))


def _rounded(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


def _fill(page: Path, parts: dict[str, str]) -> None:
    def filled(place: re.Match[str]) -> str:
        name = place[1]
        return f"<!-- {name} -->\n\n{parts[name]}\n\n<!-- /{name} -->" if name in parts else place[0]

    text = re.sub(r"<!-- (\w+) -->.*?<!-- /\1 -->", filled, page.read_text(encoding="utf-8"), flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")
