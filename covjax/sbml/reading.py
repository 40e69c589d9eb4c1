"""An SBML file as a study document."""

from pathlib import Path
from typing import Any

from covjax.core.errors import InputError
from covjax.sbml.files import read_source


def read_sbml(path: Path) -> dict[str, Any]:
    """The keys of a study file, with trees for its expressions. `study_text.to_toml` writes them."""
    source = read_source(path)

    # These need libSBML, which `read_source` has found.
    from covjax.sbml.metadata import describe
    from covjax.sbml.network import Network
    from covjax.sbml.tables import Tables

    try:
        tables = Tables(Network(source.model))
        return {**describe(source), "horizon": 100, **tables.document(equations=tables.hides_flows)}
    except RecursionError:
        raise InputError("its formulas are circular or nested too deeply. Simplify them.") from None
