"""Studies that could take for ever end promptly, under a cap on memory and processor time."""

import subprocess
import sys

import pytest

pytest.importorskip("resource")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
from covjax.cli.app import run
print([run(["simulate", path]) for path in sys.argv[1:]])
"""


def study(rate="-X", more=""):
    return f'[compartments]\nX = 1\n[equations]\nX = "{rate}"\n{more}'


DOUBLING = "[definitions]\nd0 = 'X'\n" + "".join(f"d{i + 1} = 'd{i} + d{i}'\n" for i in range(200))
TRIGGERS = """[parameters]
rising = 0
[events]
up = { when = "X < 0.5", set = { rising = 1 } }
down = { when = "X > 0.5", set = { rising = 0 } }
"""
CASES = {
    "tower": (study("9^9^9^9"), 2, "too large"),
    "tower of parameters": (study("a^a^a^a", "[parameters]\na = 9"), 2, "is inf at time 0"),
    "circle": (study("a", "[definitions]\na = 'b'\nb = 'a'"), 2, "circular definition"),
    "deep": (study("(" * 10_000 + "X" + ")" * 10_000), 2, "nested more than 60"),
    "long": (study("X+" * 500_000 + "X"), 2, "the limit is 50,000"),
    "large": (study() + "#" * 50_000_000, 2, "at most 2,000,000 bytes"),
    "open quotes": ('"""a' * 100_000 + " '''", 2, "not valid TOML"),
    "many terms": (study("*".join(["(X + 1)"] * 1100)), 2, "is inf at time 0"),
    "doubling": (study("-d200 / 2^200", DOUBLING), 0, ""),
    "blow-up": (study("X^2"), 1, "X blows up"),
    "sliding": (study("where(X > 0.5, -1, 1)"), 0, ""),
    "endless switching": (study("where(rising, 1, -1)", TRIGGERS), 1, "without end"),
}


@pytest.mark.slow
def test_each_ends_with_its_cause_named(tmp_path):
    paths = [tmp_path / f"{name}.toml" for name in CASES]
    for path, (text, _, _) in zip(paths, CASES.values(), strict=True):
        path.write_text(text)
    ended = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=True)
    assert ended.stdout.splitlines()[-1] == str([status for _, status, _ in CASES.values()])
    printed = " ".join((ended.stdout + ended.stderr).split())
    assert "Traceback" not in printed
    for name, (_, _, cause) in CASES.items():
        assert cause in printed, name
