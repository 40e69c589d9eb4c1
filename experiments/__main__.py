"""python -m experiments [NAME ...] [--data FILE] [--output DIR]"""

import argparse
import importlib
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import covjax
from experiments import page
from experiments.record import Record

NAMES = (
    "seir",
    "speihr",
    "seiqr",
    "seirw",
    "seihr",
    "hospital_cap",
    "neural_contact_rate",
    "forecast_hub",
    "biomodels",
    "vaccine_allocation",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """The status is 1 if a script failed. A claim that does not hold is a result, not a failure."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run the experiments.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--data", type=Path, metavar="FILE", help="JHU's series; downloaded if not given")
    parser.add_argument("--output", type=Path, metavar="DIR", default=Path(__file__).parent / "output")
    parser.add_argument("--docs", action="store_true", help="also copy the results into the docs")
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in NAMES:
            parser.error(f"there is no experiment {name!r}. Choose from {', '.join(NAMES)}.")
    if options.data and not options.data.is_file():
        parser.error(f"--data: {options.data} is not a file.")

    failed = []
    for name in options.names or NAMES:
        print(f"# {name}\n", flush=True)
        start = time.perf_counter()
        try:
            record = Record(options.output / name, options.data)
            script = importlib.import_module(f"experiments.{name}")
            script.run(record)
            print(record.finish())
            if options.docs:
                page.update(name, record.folder, page.PAGE.with_name(getattr(script, "PAGE", page.PAGE.name)))
            print(f"Written to {record.folder} in {time.perf_counter() - start:.0f} s.\n", flush=True)
        except (covjax.InputError, OSError) as error:
            print(error, file=sys.stderr)
            failed.append(name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
