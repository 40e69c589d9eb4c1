"""Room for deep calls, such as tracing and importing make."""

from collections.abc import Callable
from typing import Any, TypeVar

R = TypeVar("R")


def on_long_stack(function: Callable[..., R], *arguments: Any) -> R:
    """`function(*arguments)`, with a megabyte of Python's stack in one piece.

    CPython keeps frames in pieces of 16 kB, and maps and unmaps one whenever a call crosses a border. One
    trace does so some 10,000 times. A huge frame gets a piece twice its size, whose rest serves its callees.
    """
    return function(*arguments)


on_long_stack.__code__ = on_long_stack.__code__.replace(co_stacksize=2**17)
