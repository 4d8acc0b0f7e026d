"""A folder that another process is writing to."""

import random
import shutil
import sys
import time
from pathlib import Path

import psutil
import pytest

from profiles.catalog.runs import open_runs, summaries
from tests.catalog.synthetic import store, whole_events
from tests.servers import serving, until

EVENTS = 12
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def _other(tmp_path_factory):
    folder = tmp_path_factory.mktemp("busy")
    command = [sys.executable, "-m", "tests.catalog.synthetic", folder]
    # Both may be creating it at once.
    with serving(command, Path(__file__).parents[2]) as process:
        with open_runs(folder, create=True) as catalog:
            until(lambda: len(catalog) > 1)
        yield folder, process


@pytest.fixture
def other(_other):
    """The folder and the process, which runs only during a test."""
    _other[1].resume()
    yield _other
    _other[1].suspend()


def test_a_run_is_read_while_it_is_written(other):
    with open_runs(other[0]) as catalog:
        counts = [whole_events(catalog[-1]) for _ in range(8)]
        until(lambda: 0 < whole_events(catalog[-1]) < EVENTS)
    assert max(counts) <= EVENTS


def test_two_processes_write_one_folder(other):
    with open_runs(other[0], create=True) as catalog:
        before = len(catalog)
        mine = [store(catalog, EVENTS)]
        while len(catalog) < before + len(mine) + 3:
            assert other[1].status() != psutil.STATUS_ZOMBIE
            mine.append(store(catalog, EVENTS))
        finished = [row["uid"] for row in summaries(catalog, status="finished")]
        assert set(mine) < set(finished)
        for uid in finished[: len(mine) + 2]:
            assert whole_events(catalog[uid]) == EVENTS


def test_a_kill_at_any_moment_leaves_a_sound_catalog(other, tmp_path):
    """The files of a process that is held still are those that a kill would leave."""
    (folder, process), moments = other, random.Random(0)
    for attempt in range(5):
        process.resume()
        time.sleep(moments.uniform(0.02, 0.3))
        process.suspend()
        until(lambda: process.status() == psutil.STATUS_STOPPED)
        with open_runs(shutil.copytree(folder, tmp_path / str(attempt)), create=True) as left:
            assert whole_events(left[-1]) <= EVENTS
            assert left[-2].metadata["stop"] and whole_events(left[-2]) == EVENTS
            assert whole_events(left[store(left, 2)]) == 2
