"""`jhu:COUNTRY`, against a server on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from covjax.core.errors import InputError
from covjax.data import jhu
from covjax.data.reading import read_data

HEADER = "Province/State,Country/Region,Lat,Long,1/1/21,1/2/21"
FILES = {
    "confirmed": f"{HEADER},1/3/21\n,Ethiopia,9.1,40.4,10,20,40\n,Kenya,0,37.9,1,2,3\n",
    "deaths": f"{HEADER},1/3/21\n,Ethiopia,9.1,40.4,0,1,2\n",
    "recovered": f"{HEADER}\n,Ethiopia,9.1,40.4,3,4\n",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.fault
        body = ("<html>Sign in</html>" if fault == "page" else FILES[self.path.split("_")[-2]]).encode()
        self.send_response(404 if fault == "absent" else 200)
        self.send_header("Content-Length", str(len(body) + (fault in ("cut", "stall"))))
        self.end_headers()
        self.wfile.write(body)
        if fault == "stall":
            self.server.finished.wait(20)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.fault, server.finished = [], None, threading.Event()
        monkeypatch.setenv("COVJAX_JHU_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_each_file_is_downloaded_once(server):
    assert read_data("jhu:kenya", columns=["confirmed"])["confirmed"].tolist() == [1, 2, 3]
    assert server.requests == ["/time_series_covid19_confirmed_global.csv"]
    for _ in range(2):
        content = read_data("jhu:Ethiopia").to_dict()
    assert len(server.requests) == 3
    assert content["time"] == ["2021-01-01", "2021-01-02", "2021-01-03"]
    assert content["columns"] == {"confirmed": [10, 20, 40], "deaths": [0, 1, 2], "recovered": [3, 4, None]}
    assert "Johns Hopkins University" in content["credit"]


@pytest.mark.parametrize(
    "fault, cause", [("absent", "Not Found"), ("page", "did not send"), ("cut", "lost"), ("stall", "seconds")]
)
def test_a_failed_download_names_the_file_and_leaves_nothing(server, tmp_path, monkeypatch, fault, cause):
    server.fault = fault
    if fault == "stall":
        monkeypatch.setattr(jhu, "SECONDS", 0.2)
    with pytest.raises(InputError, match=rf"{cause}.*time_series_covid19_confirmed_global\.csv.*--data"):
        read_data("jhu:Ethiopia")
    assert not list(tmp_path.iterdir())


def test_offline_the_cache_still_serves(server):
    read_data("jhu:Ethiopia", columns=["deaths"])
    server.shutdown()
    server.server_close()
    assert read_data("jhu:Ethiopia", columns=["deaths"])["deaths"].tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"confirmed_global\.csv.*--data"):
        read_data("jhu:Ethiopia")


@pytest.mark.parametrize("damage", ["", "\0" * 200, FILES["confirmed"][:-6]])
def test_a_damaged_copy_is_fetched_again(server, tmp_path, damage):
    read_data("jhu:Kenya", columns=["confirmed"])
    (cached,) = (tmp_path / "jhu").iterdir()
    cached.write_text(damage)
    assert read_data("jhu:Kenya", columns=["confirmed"])["confirmed"].tolist() == [1, 2, 3]


def test_a_cache_that_cannot_be_written_only_costs_time(server, tmp_path):
    (tmp_path / "jhu").write_text("a file in the folder's place")
    data = read_data("jhu:Kenya", columns=["confirmed"])
    assert data["confirmed"].tolist() == [1, 2, 3]
    assert "cache cannot be written" in data.notes[0]


def test_wrong_names(server):
    with pytest.raises(InputError, match="Did you mean 'Ethiopia'"):
        read_data("jhu:Etiopia")
    with pytest.raises(InputError, match="name a country"):
        read_data("jhu:")
