"""Whole commands on a model never seen, beside the floor: a script that compiles one gradient."""

import compileall
import shutil
import tempfile
from pathlib import Path

import covjax
from benchmarks.harness import REPEATS, Process, Row, python

# Each command with its target, as a multiple of the floor.
COMMANDS = {"simulate seir": 0.5, "fit ethiopia": 1.2, "control seir": 1.5, "report": 3.0}


def run(quick: bool = False) -> list[Row]:
    # As pip does when it installs, and has done for the floor's libraries.
    compileall.compile_dir(Path(covjax.__file__).parent, quiet=1)
    rows = []
    with tempfile.TemporaryDirectory() as folder:

        def command(words: str, cache: str) -> Process:
            return python("-m", "covjax", *words.split(" ", 1), COVJAX_CACHE=str(Path(folder, cache)))

        def floors() -> list[Process]:
            """As from a shell, and with the flags that importing covjax has set in this process."""
            return [python("-m", "benchmarks.peers.floor", **given) for given in ({"XLA_FLAGS": ""}, {})]

        # In turns, so that a slow spell of the machine falls on the floor and the commands alike.
        rounds = [
            [*floors(), *(command(words, f"{words} {k}") for words in COMMANDS)]
            for k in range(1 if quick else REPEATS)
        ]
        floor, with_flags, *shortest = map(min, zip(*rounds, strict=True))
        for (words, target), cold in zip(COMMANDS.items(), shortest, strict=True):
            case, memory = f"`covjax {words}`, the first time", f"{cold.megabytes:,.0f} MB"
            rows.append(
                Row(
                    case,
                    cold.seconds,
                    "the floor",
                    floor.seconds,
                    at_most=target,
                    note=memory,
                    headline=words == "report",
                )
            )
        warm = min(command("report", "report 0").seconds for _ in range(REPEATS))
        edited = Path(folder, "edited.toml")
        edited.write_text(covjax.load("seir").text.replace("40*u1^2", "55*u1^2"), encoding="utf-8")
        again = command(f"control {edited}", "control seir 0").seconds
        ethiopia = covjax.load("ethiopia")
        shutil.copy(Path(covjax.__file__).parent / "study" / "builtin_studies" / "ethiopia.csv", folder)

        def reweighted(weight: int) -> float:
            """Each has a cost of its own, so that no algebra is remembered."""
            edited.write_text(ethiopia.text.replace("w3*u3^2) / 2", f"w3*u3^2) / {weight}"), encoding="utf-8")
            return command(f"report {edited}", "report 0").seconds

        rows += [
            Row("`covjax report`, again", warm, headline=True),
            Row("`covjax report`, with a cost edited", min(map(reweighted, range(3, 3 + REPEATS)))),
            Row("`covjax control`, with a cost edited", again),
        ]
        if not quick:
            ages = command("report ethiopia-ages", "ages")
            case = "`covjax report ethiopia-ages`, the first time"
            rows.append(Row(case, ages.seconds, at_most=60, note=f"{ages.megabytes:,.0f} MB"))
    return [
        *rows,
        Row("the floor, with covjax's compiler flags", with_flags.seconds, "the floor", floor.seconds),
    ]
