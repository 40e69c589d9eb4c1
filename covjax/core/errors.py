"""The one error that means "the input is wrong", and help in wording it."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix.

    Examples:
        >>> try:
        ...     covjax.load("seir").model.replace(betta=1)
        ... except covjax.InputError as error:
        ...     "beta" in str(error)
        True
    """


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` (a file, a key) in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else lists the first few."""
    options = list(valid)
    if not options:
        return "There are none."
    same_letters = [option for option in options if option.casefold() == name.casefold()]
    nearest = same_letters or difflib.get_close_matches(name[:200], options, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."


def unknown(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`."""
    return InputError(f"unknown {kind} {name[:80]!r}. {suggest(name, valid)}")


def unknown_whole(kind: str, name: str, valid: Collection[str]) -> InputError:
    """`unknown`, in a place that takes all of a value's groups at once."""
    if (whole := name.partition("[")[0]) not in valid:
        return unknown(kind, name, valid)
    return InputError(
        f"{name[:80]!r} picks groups, which cannot be done here. Name all of {whole}, with a value that "
        "differs by group."
    )


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f'{purpose} needs the [{extra}] extra. In your clone of covjax, run: pip install ".[{extra}]"'
    )
