"""Run the benchmarks, print the ratios, and record them with the hardware and versions."""

import argparse
import contextlib
import dataclasses
import importlib
import json
import os
import pkgutil
import platform
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks import pages
from benchmarks.harness import Row

FOLDER = Path(__file__).parent
LIBRARIES = ("covjax", "jax", "diffrax", "optax", "numpy", "scipy", "pandas", "casadi", "numba")


def available() -> list[str]:
    names = (module.name for module in pkgutil.iter_modules([str(FOLDER)]) if not module.ispkg)
    return [name for name in names if "\ndef run(" in (FOLDER / f"{name}.py").read_text(encoding="utf-8")]


def machine() -> dict[str, Any]:
    import jax

    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
        flags = next(line for line in lines if line.startswith("flags")).split()
        processor += ", AVX-512" if "avx512f" in flags else ", AVX2" if "avx2" in flags else ""
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    devices = [device.device_kind for device in jax.devices()]
    return {"processor": processor, "cores": os.cpu_count(), "devices": devices, "versions": versions}


def line(row: Row) -> str:
    target = f">= {row.at_least:g}" if row.at_least else f"<= {row.at_most:g}" if row.at_most else ""
    cells = [
        row.case,
        f"{row.ours:.3g} {row.unit}",
        f"{row.peer} {row.peer_value:.3g} {row.unit}" if row.peer_value is not None else "",
        f"{row.ratio:.3g}" if row.ratio is not None else "",
        target + (" MISSED" if row.met is False else ""),
        f"{row.compile_seconds:.1f} s" if row.compile_seconds is not None else "",
        row.note,
    ]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(available())}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the code runs")
    parser.add_argument("--device", choices=["cpu", "gpu"], help="default: a GPU if there is one")
    parser.add_argument("--output", type=Path, default=FOLDER / "output" / "results.json")
    parser.add_argument("--docs", action="store_true", help="also copy the figures into the docs and README")
    options = parser.parse_args()
    if options.docs and options.quick:
        parser.error("--quick gives no figures for the docs")
    if unknown := set(options.names) - set(available()):
        parser.error(f"no benchmark is called {unknown.pop()!r}; choose from {', '.join(available())}")
    if options.device:
        os.environ["JAX_PLATFORMS"] = {"cpu": "cpu", "gpu": "cuda,cpu"}[options.device]
    # An empty cache, so that compile times are real.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["COVJAX_CACHE"] = cache
        # This sets how JAX dispatches, as a user's first call does. Once devices are listed it is too late.
        importlib.import_module("covjax.core.devices")
        record: dict[str, Any] = {"format": 1, "quick": options.quick, **machine(), "benchmarks": {}}
        if options.names and options.output.exists():
            earlier = json.loads(options.output.read_text(encoding="utf-8"))
            if {**earlier, "benchmarks": {}} == record:
                record = earlier
        options.output.parent.mkdir(parents=True, exist_ok=True)
        for name in options.names or available():
            rows = importlib.import_module(f"benchmarks.{name}").run(quick=options.quick)
            print(f"\n## {name}\n\n| case | covjax | peer | ratio | target | compile | note |\n{'|---' * 7}|")
            print(*map(line, rows), sep="\n", flush=True)
            record["benchmarks"][name] = [
                {**dataclasses.asdict(row), "ratio": row.ratio, "met": row.met} for row in rows
            ]
            options.output.write_text(json.dumps(record, indent=1, default=float), encoding="utf-8")
    if options.docs:
        pages.update(record)
    print(f"\nRecorded in {options.output}")


if __name__ == "__main__":
    main()
