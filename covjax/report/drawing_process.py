"""Drawing in a second process, since matplotlib would hold Python's lock for a third of a report's time.

Whatever that process cannot draw is drawn in this one, which then also says what is wrong.
"""

import contextlib
import functools
import gc
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from covjax.core.processes import core_count, reap, start_process
from covjax.core.stack import on_long_stack
from covjax.report.blocks import Section
from covjax.report.drawing import Drawn, charts_on_page, draw_all, draw_now, to_svg

_NEEDED = ("covjax.report.canvas", "covjax.report.figures.fitting", "covjax.report.figures.control.runs")


@contextlib.contextmanager
def drawing_process() -> Iterator[Callable[[Section], Callable[[], Drawn]]]:
    """A function that starts on a section's figures, and returns one that waits for them.

    Enter it early: the process imports its libraries while this one imports its own.
    """
    try:
        process = start_process(__name__, JAX_PLATFORMS="cpu") if core_count() > 1 else None
    except OSError:
        process = None
    if process is None:
        yield draw_now
        return
    courier = ThreadPoolExecutor(1, thread_name_prefix="covjax-drawing")

    def start(section: Section) -> Callable[[], Drawn]:
        jobs = {}
        for chart in charts_on_page(section):
            with contextlib.suppress(Exception):
                jobs[chart.name] = pickle.dumps(chart.draw)
        images = courier.submit(_ask, process, jobs)
        return lambda: draw_all(section, images.result())

    try:
        yield start
    finally:
        process.kill()
        courier.shutdown(cancel_futures=True)
        reap(process)


def _ask(process: "subprocess.Popen[bytes]", jobs: dict[str, bytes]) -> dict[str, bytes]:
    assert process.stdin is not None and process.stdout is not None
    try:
        pickle.dump(jobs, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except Exception:
        process.kill()  # or a later answer could be taken for this one
        process.wait()
        return {}


def _serve() -> None:
    gc.set_threshold(2_000_000, 50, 100)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    for module in _NEEDED:
        importlib.import_module(module)
    for jobs in iter(functools.partial(pickle.load, sys.stdin.buffer), None):
        images = {}
        for name, job in jobs.items():
            with contextlib.suppress(Exception):
                images[name] = to_svg(pickle.loads(job))
        pickle.dump(images, answers)
        answers.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        on_long_stack(_serve)
