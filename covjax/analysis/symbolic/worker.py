"""The symbolic process: reads one task, and writes each result as soon as it has it."""

import contextlib
import faulthandler
import gc
import pickle
import sys

from covjax.analysis.symbolic.process import DONE
from covjax.core.stack import on_long_stack

_MAX_BYTES = 2**31
_GRACE = 5.0


def main() -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MAX_BYTES, _MAX_BYTES))
    gc.set_threshold(200_000, 50, 100)  # SymPy makes many objects and little cyclic garbage, imported too

    from covjax.analysis.symbolic.derivation import derive
    from covjax.analysis.symbolic.proofs import prove

    task, arguments, time_limit = pickle.load(sys.stdin.buffer)
    # Ends this process even if its parent was killed, and even in the middle of one long multiplication.
    faulthandler.dump_traceback_later(time_limit + _GRACE, exit=True)
    for result in {"formulas": derive, "proofs": prove}[task](*arguments):
        _send(result)
    _send((DONE, True))


def _send(result: object) -> None:
    sys.stdout.buffer.write(pickle.dumps(result))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    on_long_stack(main)
