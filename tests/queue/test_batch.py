"""Many runs at once, on a local Dask cluster and on a scheduler in a process of its own."""

import json
import re
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from bluesky import plans as bp

from krism.errors import InputError, KrismError
from krism_devices.network import free_port
from profiles.engine import subscribed
from tests.plans.interrupting import give_up
from tests.servers import children_running, listening_hosts, serving, until

pytest.importorskip("distributed")

from profiles import batch

SAMPLES = ("leaf", "../a b/{uid}", "leaf")


@pytest.fixture(scope="module")
def cubes(session):
    """By uid, the live results of three runs that differ."""
    taken = [
        session.acquire(nominal=True, steps=steps, sample=sample)
        for steps, sample in enumerate(SAMPLES, 1)
    ]
    return {cube.provenance["uid"]: cube for cube in taken}


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("dask"), f"tcp://127.0.0.1:{free_port()}"
    dask = [sys.executable, "-m", "dask"]
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as undo:
        process = undo.enter_context(
            serving([*dask, "scheduler", "--host", address, *quiet], folder)
        )
        worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny"]
        undo.enter_context(serving([*worker, *quiet], folder))
        until(lambda: any(c.status == psutil.CONN_ESTABLISHED for c in process.net_connections()))
        yield address


@pytest.fixture
def replay(krism_command, session):
    return lambda *arguments: krism_command("replay", *arguments, "--catalog", session.location)


def assert_same(array, cube):
    expected = cube.to_array()
    np.testing.assert_allclose(array, expected, atol=1e-4 * expected.max())


def test_local_workers_give_the_live_cubes_and_leave_nothing(session, cubes):
    me = psutil.Process()
    before, replayed = set(me.children()), {}
    for one in batch.replay_many([session.catalog[uid] for uid in cubes], workers=2):
        workers = children_running("spawn_main")
        assert len(set(workers) - before) == 2
        assert listening_hosts([me, *workers]) == {"127.0.0.1"}
        replayed[one.uid] = one.cube
    assert replayed.keys() == cubes.keys()
    for uid, cube in cubes.items():
        assert_same(replayed[uid].to_array(), cube)
    assert not psutil.wait_procs(set(workers) - before, timeout=30)[1]


def test_a_scheduler_writes_a_file_for_each_run(replay, cubes, scheduler, tmp_path):
    uids, out = [*cubes], tmp_path / "{sample}-{uid}.npz"
    status, printed, _ = replay(
        *uids, uids[0][:8], "--scheduler", scheduler, "--out", out, "--json"
    )
    assert status == 0
    assert [run["uid"] for run in json.loads(printed)["runs"]] == uids
    for name, uid in zip(("leaf", "_a_b_uid_", "leaf"), uids, strict=True):
        with np.load(tmp_path / f"{name}-{uid[:8]}.npz") as stored:
            assert_same(stored["cube"], cubes[uid])


def test_the_manuals_examples_run(session, replay, cubes, scheduler, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/guides/queue.md").read_text(encoding="utf-8")
    page = page.replace("tcp://127.0.0.1:8786", scheduler).replace("/data/runs", session.location)
    numbers = [session.runs[uid].start["scan_id"] for uid in cubes]
    page = re.sub(r"(?<=[ \[])1([234])\b", lambda found: str(numbers[int(found[1]) - 2]), page)
    monkeypatch.chdir(tmp_path)
    # Local workers take seconds to start, and have a test of their own.
    monkeypatch.setattr(batch, "_local", lambda _: batch._remote(scheduler))
    for line in re.findall(r"\$ krism replay (.*)", page):
        assert replay(*shlex.split(line))[0] == 0
    assert [len(list(tmp_path.glob(form))) for form in ("*.hdr", "*.nc")] == [3, 3]
    exec(re.findall(r"(?s)```python\n(.*?)```", page)[-1], {"__name__": "__main__"})
    assert set(re.findall(r"(?m)^(\S+) \[", capsys.readouterr().out)) == set([*cubes][:2])


def test_a_run_that_fails_does_not_stop_the_others(replay, session, cubes, scheduler):
    with (
        subscribed(session.RE, lambda name, _: name == "event" and give_up()),
        pytest.raises(KrismError),
    ):
        session.acquire(nominal=True)
    good = [*cubes][-1]
    flags = ("--scheduler", scheduler, "--rank", 1, "--json")
    status, printed, err = replay("last", good, *flags)
    failed, done = json.loads(printed)["runs"]
    assert (status, done["uid"], done["rank"]) == (1, good, 1)
    assert "holds no coded frame" in failed["failure"]
    assert err.splitlines()[-1].startswith(
        f"krism: 1 of 2 runs gave no cube; run {failed['uid'][:8]}"
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--out", "cube.npz"), "try --out 'cube-{uid}.npz'"),
        (("--out", "{sample}.npz"), "several runs would be written to leaf.npz"),
        (("--out", "{uid}.txt"), "names no format"),
        (("--estimator", "nonesuch"), "unknown estimator"),
        (("--workers", 0), "workers must be"),
        (("nonesuch",), "no run is named"),
    ],
)
def test_bad_input_is_refused_before_any_work(replay, cubes, flags, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed, err = replay(*cubes, *flags)
    assert (status, printed, err.count("\n")) == (1, "", 1) and cause in err
    assert not any(tmp_path.iterdir())


def test_a_stock_scan_is_named(replay, session, cubes):
    session.RE(bp.count([session.instrument.shutter]))
    status, _, err = replay(*cubes, session.runs[-1].uid)
    assert status == 1 and "'count' scan" in err


def test_a_missing_scheduler_is_named(replay, cubes, monkeypatch):
    monkeypatch.setattr(batch, "CONNECT_DEADLINE_S", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    status, _, err = replay(*cubes, "--scheduler", address)
    assert (status, err.count("\n")) == (1, 1)
    assert f"cannot reach the Dask scheduler {address}" in err


def test_workers_and_a_scheduler_exclude_each_other(scheduler):
    with pytest.raises(InputError, match="one or the other"):
        next(batch.replay_many([], workers=1, scheduler=scheduler))
