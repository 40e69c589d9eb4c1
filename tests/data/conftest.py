import pytest

from covjax.data.options import ReadOptions
from covjax.data.reading import read_data


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as a file. Keywords other than those of `read_data` are its options."""
    path = tmp_path_factory.mktemp("tables") / "reports.csv"

    def read(content, *, where=None, columns=None, replaces=None, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(
            path, where=where, columns=columns, replaces=replaces, options=ReadOptions(**options)
        )

    return read
