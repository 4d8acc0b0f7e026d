"""A real `tiled serve`, configured as docs/catalog.md shows. The tests run in order."""

import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from krism.errors import KrismError
from krism_devices.network import free_port
from profiles import open_catalog, open_session
from profiles.catalog.writer import CatalogWriter
from tests.catalog.synthetic import documents, store, whole_events
from tests.servers import listening_hosts, serving, until

KEY = "0f1e2d3c4b5a69788796"


@pytest.fixture(scope="module")
def _server(tmp_path_factory, documented):
    home, port = tmp_path_factory.mktemp("tiled"), free_port()
    folder = home / "runs"
    with open_catalog(folder, create=True) as catalog:
        store(catalog, 3, scan_id=1)
    (home / "server.yml").write_text(documented("server.yml", folder).replace("8000", str(port)))
    command = [sys.executable, "-m", "tiled", "serve", "config", "server.yml"]
    with serving(command, home, TILED_API_KEY=KEY) as process:
        assert until(lambda: listening_hosts([process])) == {"127.0.0.1"}
        yield SimpleNamespace(url=f"http://127.0.0.1:{port}", folder=folder, process=process)


@pytest.fixture
def server(_server, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", KEY)
    return _server


def test_a_session_stores_there_and_the_key_is_in_no_file(server, krism_command):
    with open_session("sim-small", f"{server.url}/?api_key={KEY}") as session:
        live = session.acquire(nominal=True, steps=1, sample="leaf")
        assert session.replay(2).singular_values == pytest.approx(live.singular_values)
        assert whole_events(session.catalog[1]) == 3
        assert next(iter(session.catalog[1].documents()))[0] == "start"
    assert "leaf" in krism_command("runs", "--catalog", server.url)[1]
    stored = b"".join(path.read_bytes() for path in server.folder.rglob("*") if path.is_file())
    assert b"leaf" in stored and KEY.encode() not in stored


@pytest.mark.parametrize("suffix", ["", "/?api_key=wrongsecret", "/no/such/node"])
def test_a_refusal_is_one_line_without_the_key(server, krism_command, monkeypatch, suffix):
    if not suffix:
        monkeypatch.setenv("TILED_API_KEY", "wrongsecret")
    status, _, err = krism_command("runs", "--catalog", server.url + suffix)
    assert (status, err.count("\n")) == (1, 1) and "cannot open the catalog" in err
    assert "wrongsecret" not in err and KEY not in err


def test_a_server_that_dies_stops_the_run_and_its_folder_opens(server):
    run = list(documents(4))
    with open_catalog(server.url) as catalog, closing(CatalogWriter(catalog)) as writer:
        for pair in run[:4]:
            writer(*pair)
        writer.wait()
        server.process.kill()
        with pytest.raises(KrismError, match="see that its server runs"):
            writer(*run[4])
            writer.wait()
    with pytest.raises(KrismError, match=f"cannot open the catalog {server.url}"):
        open_catalog(server.url)
    with open_catalog(server.folder.rename(server.folder.with_name("moved"))) as catalog:
        assert (whole_events(catalog[1]), whole_events(catalog[-1])) == (3, 2)
