"""What every result can do: become JSON or a table, plot itself, and show in a notebook."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """Base of all results. How each one looks is registered in `covjax.report.sections`."""

    def to_dict(self) -> dict[str, Any]:
        """The keys of the matching command's JSON."""
        raise NotImplementedError

    def to_pandas(self) -> "pd.DataFrame":
        """The main table."""
        raise NotImplementedError

    def plot(self, name: str | None = None, **options: Any) -> "Figure":
        """Draw the main figure, or the one called `name`."""
        from covjax.report.display import plot

        return plot(self, name, **options)

    def _repr_html_(self) -> str:
        from covjax.report.display import notebook_html

        return notebook_html(self)
