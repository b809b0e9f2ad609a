import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest

import jaxplankton as jpk
from jaxplankton.datasets import _blasius
from tests.damage import room_for
from tests.reference import DATA, needs_data

MADE_UP = b"time (days), algae (10^6 cells/ml), rotifers (animals/ml)\n0,1,NaN\n1,2,30\n"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the repository on the loopback address. Yields its folder and its requests."""
    folder = tmp_path / "served"
    requests = []
    folder.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_blasius, "_BASE_URL", f"http://127.0.0.1:{running.server_port}/")
        monkeypatch.setattr(_blasius.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXPLANKTON_DATA", raising=False)
        yield folder, requests
        running.shutdown()


def test_a_run_is_downloaded_once_and_again_if_the_cache_is_damaged(server, tmp_path, monkeypatch):
    folder, requests = server
    (folder / "C4.csv").write_bytes(MADE_UP)
    monkeypatch.setitem(_blasius._SHA256, "C4", hashlib.sha256(MADE_UP).hexdigest())
    series = jpk.datasets.blasius("C4")
    np.testing.assert_array_equal(series["y"], [np.nan, 30])
    assert "Blasius" in series.window(0, 1).credit
    jpk.datasets.blasius("c4")
    assert requests == ["/C4.csv"]
    next((tmp_path / "cache").rglob("C4.csv")).write_text("cut short")
    assert len(jpk.datasets.blasius("C4")) == len(requests) == 2


def test_a_wrong_or_absent_download_is_refused_and_not_kept(server, tmp_path):
    (server[0] / "C1.csv").write_bytes(MADE_UP)
    with pytest.raises(jpk.JaxplanktonError, match=r"checksum.*JAXPLANKTON_DATA"):
        jpk.datasets.blasius("C1")
    with pytest.raises(jpk.JaxplanktonError, match=r"404.*JAXPLANKTON_DATA"):
        jpk.datasets.blasius("C6")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_download_that_does_not_fit_is_refused_and_not_kept(server, tmp_path, monkeypatch):
    (server[0] / "C4.csv").write_bytes(MADE_UP)
    monkeypatch.setitem(_blasius._SHA256, "C4", hashlib.sha256(MADE_UP).hexdigest())
    monkeypatch.setattr(_blasius.pooch.get_logger(), "disabled", True)
    with room_for(20), pytest.raises(jpk.JaxplanktonError, match="too large"):
        jpk.datasets.blasius("C4")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize("inside", [".", "blasius2020_rotifer_algae"])
def test_the_named_folder_comes_first(server, tmp_path, monkeypatch, inside):
    (tmp_path / inside).mkdir(exist_ok=True)
    (tmp_path / inside / "C9.csv").write_bytes(MADE_UP)
    monkeypatch.setenv("JAXPLANKTON_DATA", str(tmp_path))
    assert list(jpk.datasets.blasius("C9", columns={"A": "algae"})["A"]) == [1, 2]
    assert not server[1]


def test_mistakes_cause_no_download(server, tmp_path, monkeypatch):
    with pytest.raises(jpk.JaxplanktonError, match="C1, C4, C6, C9"):
        jpk.datasets.blasius("C2")
    monkeypatch.setenv("JAXPLANKTON_DATA", str(tmp_path / "absent"))
    with pytest.raises(jpk.JaxplanktonError, match="not a folder"):
        jpk.datasets.blasius("C1")
    assert not server[1]


@needs_data
@pytest.mark.parametrize(("run", "rows"), [("C1", 366), ("C4", 139), ("C6", 232), ("C9", 141)])
def test_the_real_runs_pass_their_checksums(server, run, rows):
    (server[0] / f"{run}.csv").symlink_to(next(DATA.rglob(f"{run}.csv")).resolve())
    assert len(jpk.datasets.blasius(run)) == rows
