"""What every result can do: become JSON or a table, plot itself, and show in a notebook."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """Base of all results. How each one looks is registered in `covjax.report.sections`.

    A result that checks itself has the attributes `verified` and `warnings`, a sequence of sentences.
    Nothing more is needed: where `verified` is false, every view of the result is marked and shows the
    warnings, the JSON has `"verified": false`, and the command exits with status 1.
    """

    # Returns what draws results. The package sets it on import, so that `core` knows nothing above it.
    _display: ClassVar[Callable[[], Any]]

    def to_dict(self) -> dict[str, Any]:
        """The keys of the matching command's JSON."""
        raise NotImplementedError

    def to_pandas(self) -> "pd.DataFrame":
        """The main table."""
        raise NotImplementedError

    def plot(self, name: str | None = None, **options: Any) -> "Figure":
        """Draw the main figure, or the one called `name`."""
        return Result._display().plot(self, name, **options)

    def _repr_html_(self) -> str:
        return Result._display().notebook_html(self)
