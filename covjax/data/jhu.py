"""The COVID-19 series of Johns Hopkins University, downloaded once."""

import os
import queue
import threading

from covjax.core.errors import InputError
from covjax.core.files import write_atomically
from covjax.core.settings import cache_directory

PREFIX = "jhu:"
SERIES = ("confirmed", "deaths", "recovered")
CREDIT = (
    "JHU CSSE COVID-19 Data, copyright Johns Hopkins University 2020, CC BY 4.0 "
    "(Dong, Du and Gardner, Lancet Infectious Diseases 20(5), 2020)."
)
SECONDS = 60.0
_URL = (
    "https://raw.githubusercontent.com/CSSEGISandData/COVID-19/master/"
    "csse_covid_19_data/csse_covid_19_time_series"
)
_SILENT_SECONDS = 10.0
_MAX_BYTES = 50_000_000
_HEADER = b"Province/State,Country/Region,"


def country_of(source: object) -> str | None:
    """The country of `jhu:COUNTRY`, or `None` for any other source."""
    if not isinstance(source, str) or not source.lower().startswith(PREFIX):
        return None
    if not source[len(PREFIX) :].strip():
        raise InputError(f"name a country after {PREFIX!r}, as in jhu:Ethiopia.")
    return source[len(PREFIX) :].strip()


def fetch(series: str, notes: list[str]) -> bytes:
    """The file of one series. JHU's archive is closed, so a cached copy never goes stale."""
    name = f"time_series_covid19_{series}_global.csv"
    path = cache_directory() / "jhu" / name
    try:
        if _is_whole(raw := path.read_bytes()):
            return raw
    except OSError:
        pass
    url = f"{(os.environ.get('COVJAX_JHU_URL') or _URL).rstrip('/')}/{name}"
    try:
        raw = _download(url)
    except OSError as error:
        raise InputError(
            f"the download failed ({getattr(error, 'reason', None) or error}). Get the file {name} "
            f"from {url} and pass it with --data FILE, or save it as {path}."
        ) from None
    try:
        write_atomically(path, raw)
    except OSError:
        notes.append(f"The cache cannot be written, so {name} will be downloaded again next time.")
    return raw


def _is_whole(raw: bytes) -> bool:
    lines = raw.rstrip().splitlines()
    return _HEADER in raw[:100] and len(lines) > 1 and lines[-1].count(b",") >= lines[0].count(b",")


def _download(url: str) -> bytes:
    """On a thread of its own, since a socket's timeout bounds neither a name lookup nor a slow drip."""
    outcome: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
    threading.Thread(target=lambda: outcome.put(_receive(url)), daemon=True).start()
    try:
        raw = outcome.get(timeout=SECONDS)
    except queue.Empty:
        raise TimeoutError(f"it took more than {SECONDS:g} seconds") from None
    if isinstance(raw, OSError):
        raise raw
    if len(raw) > _MAX_BYTES or not _is_whole(raw):
        raise OSError("the server did not send JHU's table")
    return raw


def _receive(url: str) -> bytes | OSError:
    import http.client
    import urllib.error
    import urllib.request

    try:
        with urllib.request.urlopen(url, timeout=_SILENT_SECONDS) as response:
            raw = response.read(_MAX_BYTES + 1)
            cut_short = response.length and len(raw) <= _MAX_BYTES
            return OSError("the connection was lost") if cut_short else raw
    except urllib.error.HTTPError as error:
        error.close()
        return error
    except (http.client.HTTPException, ValueError) as error:
        return OSError(str(error))
    except OSError as error:
        return error
