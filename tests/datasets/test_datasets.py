import hashlib
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pooch
import pytest
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from pymc_raking import datasets as loader

CONTENT = bytes(range(256)) * 400


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("PYMC_RAKING_DATA", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def server(monkeypatch):
    """Serves `server.files` on loopback; `server.cut` drops the connection half way."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = own.files[self.path[1:]]
            own.requests += 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if own.cut else body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as own:
        own.files, own.cut, own.requests = {}, False, 0
        threading.Thread(target=own.serve_forever, daemon=True).start()
        monkeypatch.setattr(loader, "_BASE_URL", f"http://127.0.0.1:{own.server_port}/")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield own
        own.shutdown()


def test_download_is_checked_and_an_interrupted_one_leaves_nothing(server, cache, monkeypatch):
    monkeypatch.setattr(loader, "_SOURCES", {"a.rda": hashlib.sha256(CONTENT).hexdigest()})
    for server.cut, server.files["a.rda"] in ((True, CONTENT), (False, CONTENT[::-1])):
        with pytest.raises(pr.DataError, match="PYMC_RAKING_DATA"):
            pr.datasets.load_gss(progressbar=False)
        assert not list(cache.iterdir())
    server.files["a.rda"] = CONTENT
    for _ in range(2):
        assert loader._source("a.rda", [], cache).read_bytes() == CONTENT
    assert server.requests == 3


@pytest.mark.slow
def test_the_extract_is_built_from_one_local_and_one_downloaded_source(
    gss, gss_folder, server, tmp_path, monkeypatch
):
    local, remote, _ = loader._SOURCES
    shutil.copy(gss_folder / local, tmp_path)
    server.files[remote] = (gss_folder / remote).read_bytes()
    monkeypatch.setenv("PYMC_RAKING_DATA", str(tmp_path))
    assert_frame_equal(pr.datasets.load_gss(), gss)
    monkeypatch.delenv("PYMC_RAKING_DATA")
    assert_frame_equal(pr.datasets.load_gss(), gss)
    assert server.requests == 1


@pytest.mark.slow
@pytest.mark.other_stack
def test_three_waves_are_built_from_their_sources(gss_folder, server, tmp_path, monkeypatch, cache):
    for name in loader._SOURCES:
        shutil.copy(gss_folder / name, tmp_path)
    monkeypatch.setenv("PYMC_RAKING_DATA", str(tmp_path))
    assert len(pr.datasets.load_gss(waves=3, progressbar=False)) == 10261
    built, expected = (x / "gss_2006_2010.csv" for x in (cache, gss_folder))
    assert built.read_text() == expected.read_text()
    with pytest.raises(pr.DataError, match="waves=4"):
        pr.datasets.load_gss(waves=4)


def test_a_local_extract_needs_no_network(gss, gss_folder, server, monkeypatch):
    monkeypatch.setenv("PYMC_RAKING_DATA", str(gss_folder))
    data = pr.datasets.load_gss()
    assert_frame_equal(data, gss)
    assert "NORC" in data.attrs["source"]
    assert server.requests == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [("gss_panel06_long.rda", "checksum"), ("gss_2006_2008.csv", "not the whole")],
)
def test_damaged_local_files(server, tmp_path, monkeypatch, name, message):
    (tmp_path / name).write_text("id\n1\n")
    monkeypatch.setenv("PYMC_RAKING_DATA", str(tmp_path))
    with pytest.raises(pr.DataError, match=message):
        pr.datasets.load_gss()


def test_the_simulated_panel_has_the_papers_shape_and_its_own_truth():
    process = pr.simulate.mixed()
    panel = pr.Panel.from_long(
        pr.datasets.simulate_cognition(), unit="id", wave="wave", **process.columns
    )
    assert panel.counts.tolist() == [3303, 904, 3180, 0]
    assert (
        pr.AttritionModel(panel).fit(process.target).wald_test(np.eye(14), process.truth).p_value
        > 0.01
    )
    people = pd.DataFrame(process.population(500_000, np.random.default_rng(0)))
    assert process.stay_probability(people).mean() == pytest.approx(3303 / 4207, abs=0.001)
