"""Drawing in a second process, since matplotlib would hold Python's lock for a third of a report's time.

Whatever that process cannot draw is drawn in this one, which then also says what is wrong.
"""

import contextlib
import gc
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from covjax.core.memory import Entry
from covjax.core.processes import core_count, reap, start_process
from covjax.core.stack import on_long_stack
from covjax.report import style
from covjax.report.blocks import Section
from covjax.report.drawing import Drawn, charts_on_page, draw_all, draw_now, to_svg

_BACKLOG = 3  # figures, which take as long as importing matplotlib
_NEEDED = ("covjax.report.canvas", "covjax.report.figures.fitting", "covjax.report.figures.control.runs")


@contextlib.contextmanager
def drawing_process() -> Iterator[Callable[[Section], Callable[[], Drawn]]]:
    """A function that starts on a section's figures, and returns one that finishes them.

    Enter it early: the process imports its libraries while this one imports its own. Finish the last section
    first, so that this process takes figures from the far end of the queue.
    """
    try:
        process = start_process(__name__, JAX_PLATFORMS="cpu") if core_count() > 1 else None
    except OSError:
        process = None
    if process is None:
        yield draw_now
        return
    courier, sent = ThreadPoolExecutor(1, thread_name_prefix="covjax-drawing"), list[Future[bytes | None]]()

    def start(section: Section) -> Callable[[], Drawn]:
        images = {}
        for chart in charts_on_page(section):
            with contextlib.suppress(Exception):
                images[chart.name] = courier.submit(_ask, process, pickle.dumps(chart.draw))
        sent.extend(images.values())

        def ready(name: str) -> bytes | None:
            lends_a_hand = "matplotlib" in sys.modules or sum(not one.done() for one in sent) > _BACKLOG
            return (
                None
                if name not in images or (lends_a_hand and images[name].cancel())
                else images[name].result()
            )

        return lambda: draw_all(section, ready)

    try:
        yield start
    finally:
        process.kill()
        courier.shutdown(cancel_futures=True)
        reap(process)


def _ask(process: "subprocess.Popen[bytes]", job: bytes) -> bytes | None:
    assert process.stdin is not None and process.stdout is not None
    try:
        pickle.dump(job, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except Exception:
        process.kill()  # or a later answer could be taken for this one
        process.wait()
        return None


def _remembered(draw: Callable[[], Any]) -> bytes:
    """An edit to a study leaves many figures as they were. `draw` holds all that its figure shows."""
    from matplotlib import rcParams

    entry = Entry("matplotlib", (draw, repr(rcParams)), as_tree=True)
    if (image := entry.read()) is None:
        entry.write(image := to_svg(draw))
    return image


def _serve() -> None:
    gc.set_threshold(2_000_000, 50, 100)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    for module in _NEEDED:
        importlib.import_module(module)
    to_svg(lambda: style.figure()[0])  # loads the fonts while there is nothing to do
    while True:
        job, image = pickle.load(sys.stdin.buffer), None
        with contextlib.suppress(Exception):
            image = _remembered(pickle.loads(job))
        pickle.dump(image, answers)
        answers.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        on_long_stack(_serve)
