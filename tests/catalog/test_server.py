"""A real `tiled serve`, configured as docs/guides/catalog.md shows. The tests run in order."""

import json
import re
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import plans
from krism.errors import InputError, KrismError
from krism_devices.network import free_port
from profiles import open_catalog
from profiles.catalog.runs import open_runs, summary
from profiles.catalog.writer import CatalogWriter, RunStore
from tests.catalog.synthetic import documents, store, whole_events
from tests.servers import listening_hosts, serving, until

pytestmark = pytest.mark.slow
PAGE = (Path(__file__).parents[2] / "docs/guides/catalog.md").read_text(encoding="utf-8")
KEY = "0f1e2d3c4b5a69788796"


@pytest.fixture(scope="module")
def _server(tmp_path_factory, documented):
    home, port = tmp_path_factory.mktemp("tiled"), free_port()
    folder = home / "runs"
    with open_runs(folder, create=True) as catalog:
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


def test_the_manuals_command_stores_there_and_the_key_is_in_no_file(server, krism_command):
    (line,) = re.findall(r"^krism (.*)http://127.0.0.1:8000", PAGE, re.MULTILINE)
    quick = ("--profile", "sim-small", "--steps", 1, "--sample", "leaf", "--json")
    status, printed, errors = krism_command(*line.split(), f"{server.url}/?api_key={KEY}", *quick)
    assert status == 0, errors
    with open_catalog(server.url) as catalog:
        live = json.loads(printed)["singular_values"]
        assert plans.replay(catalog[2]).singular_values == pytest.approx(live)
        assert whole_events(catalog[1]) == 3
        assert next(iter(catalog[1].documents()))[0] == "start"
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


@pytest.mark.parametrize("ending", ["\n", "\r\n", " "])
def test_a_key_may_end_in_white_space(server, krism_command, monkeypatch, ending):
    monkeypatch.setenv("TILED_API_KEY", KEY + ending)
    assert krism_command("runs", "--catalog", server.url)[0] == 0


@pytest.mark.parametrize(
    "location",
    ["{url}?api_key=top%0Asecret", "{url}/?api_key=secret&api_key=secret", "{bare}?api_key=secret"],
)
def test_no_spelling_of_a_key_is_printed(server, krism_command, location, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    location = location.format(url=server.url, bare=server.url.removeprefix("http://"))
    for command in (["runs"], ["unpack", "run.krism"], ["runs", location]):
        status, out, err = krism_command(*command, "--catalog", location)
        assert status and "secret" not in out + err and not any(tmp_path.iterdir())


def test_a_server_lists_a_run_and_tells_if_it_is_growing(server, monkeypatch):
    *begun, event, stop = documents(3)
    with open_runs(server.url) as runs, closing(RunStore(runs)) as storing:
        for pair in begun:
            storing(*pair)
        with monkeypatch.context() as watching:
            clock = SimpleNamespace(time=time.time, sleep=lambda _: None)
            watching.setattr("profiles.catalog.server.time", clock)
            assert not runs[-1].is_being_written and summary(runs[-1])["frames"] == 2
            clock.sleep = lambda _: storing(*event)
            assert runs[-1].is_being_written
        storing(*stop)
        assert summary(runs[-1])["frames"] == 3
        assert summary(runs[2])["exposure_seconds"] > 0
        with open_runs(server.folder) as folder:
            assert runs[2].tally() == pytest.approx(folder[2].tally())


def test_damage_is_named_through_the_server(server, krism_command):
    with open_runs(server.url) as runs:
        served = store(runs, 3)
        for uid, name in ((runs[1].uid, "c.1.0.0"), (served, "c/1/0/0")):
            assert krism_command("verify", uid, "--catalog", server.url)[0] == 0
            path = server.folder / "arrays" / uid / "primary" / "camera_image" / name
            path.rename(path.with_name("away"))
            for location in (server.url, server.folder):
                status, out, _ = krism_command("verify", uid, "--catalog", location)
                assert status == 1 and "frame 2 in stream 'primary'" in out
            path.with_name("away").rename(path)
    assert krism_command("delete", served, "--yes", "--catalog", server.url)[0] == 0
    assert not (server.folder / "arrays" / served / "primary" / "camera_image").exists()


@pytest.mark.parametrize(
    ("values", "named"),
    [
        (lambda index: {"level": index and 0.5}, "'level' began as a whole number"),
        (lambda index: {"peaks": np.ones(index + 1)}, "'peaks' changed its shape"),
        (lambda index: {"I0": 1, "i0": 2}, "'i0' from 'I0'"),
    ],
)
def test_what_a_server_cannot_store_is_refused_by_its_key(server, values, named):
    with open_runs(server.url) as runs, pytest.raises(InputError, match=named):
        store(runs, values=values)


def test_a_server_that_dies_stops_the_run_and_its_folder_opens(server, monkeypatch):
    monkeypatch.setattr("tiled.client.utils.TILED_RETRY_ATTEMPTS", 2)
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
