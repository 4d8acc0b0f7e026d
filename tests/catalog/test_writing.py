"""What is stored, in what order, and what happens when it cannot be."""

import datetime
import errno
import math
import os
import shutil
import threading
from contextlib import closing, contextmanager
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np
import pytest
from event_model import pack_event_page

from krism.errors import InputError, KrismError
from profiles.catalog.values import check_metadata
from profiles.catalog.writer import CatalogWriter
from tests.catalog.synthetic import documents, served_events, store, values_of, whole_events


@pytest.fixture
def writer(catalog):
    with closing(CatalogWriter(catalog)) as opened:
        yield opened


def feed(writer, pairs):
    for name, document in pairs:
        writer(name, document)


@contextmanager
def stalled_disk(monkeypatch):
    moving, usage = threading.Event(), shutil.disk_usage
    with monkeypatch.context() as stalled:
        stalled.setattr(shutil, "disk_usage", lambda path: moving.wait(60) and usage(path))
        try:
            yield
        finally:
            moving.set()


def awkward_values(index):
    return values_of(index) | {"ratio": (0.5, math.nan, math.inf)[index], "large": 2**53 + index}


def test_a_stream_that_is_configured_anew_goes_on(catalog, writer):
    start, (_, first), event, (_, later), stop = documents(2)
    settings = {"camera": {"data": {"gain": 2}, "timestamps": {"gain": 1.0}, "data_keys": {}}}
    second = first | {"uid": "second", "configuration": settings}
    page = pack_event_page(later | {"descriptor": "second"})
    feed(writer, [start, ("descriptor", first), event, ("descriptor", second)])
    feed(writer, [("event_page", page), stop])
    assert whole_events(catalog[-1]) == 2
    (update,) = catalog[-1].primary.metadata["_config_updates"]
    assert update == {"uid": "second", "time": first["time"], "configuration": settings}


def test_an_array_of_text_is_served(catalog):
    def values(index):
        return {"names": np.array(["a", str(index)]), "shot": index}

    run = catalog[store(catalog, 2, values=values)]
    assert run.primary["names"].read().tolist() == [["a", "0"], ["a", "1"]]


def test_runs_that_overlap_are_each_whole(catalog, writer):
    runs = [list(documents(2)), list(documents(3, krism=None)), list(documents(4))]
    feed(writer, filter(None, chain.from_iterable(zip_longest(*runs))))
    stored = [catalog[run[0][1]["uid"]] for run in runs]
    assert [whole_events(run) for run in stored] == [2, 3, 4]
    assert all(run.stop["exit_status"] == "success" for run in stored)


def test_tiled_serves_awkward_values_and_streams(catalog):
    run = catalog[store(catalog, streams=("primary", "two words"), values=awkward_values)]
    assert whole_events(run, awkward_values) == 6
    table = run["two words"].read()
    for key in awkward_values(0):
        np.testing.assert_equal(table[key].values, [awkward_values(i)[key] for i in range(3)])
    assert table["camera_image"].dtype == np.uint16 and table["retake"].dtype == bool


def test_events_are_taken_at_once_and_served_as_they_come(catalog, writer, monkeypatch):
    start, *middle, stop = documents(5)
    writer(*start)
    with stalled_disk(monkeypatch):
        feed(writer, middle[:3])
        assert whole_events(catalog[-1]) == 0
    writer.wait()
    assert served_events(catalog[-1]) == 2
    feed(writer, [*middle[3:], stop])
    assert served_events(catalog[-1]) == 5 and catalog[-1].stop == stop[1]


def test_a_catalog_that_hangs_ends_the_wait(catalog, writer, monkeypatch):
    start, *middle, stop = documents(3)
    writer(*start)
    with monkeypatch.context() as hurried, stalled_disk(monkeypatch):
        hurried.setattr("profiles.catalog.writer.STORE_DEADLINE_S", 0.2)
        feed(writer, middle)
        with pytest.raises(KrismError, match="stored nothing"):
            writer.wait(1)
    writer(*stop)
    assert catalog[-1].stop["exit_status"] == "fail"


def test_a_run_that_lost_an_event_fails_although_another_began(catalog, writer):
    outer = list(documents(2))
    outer[2][1]["data"]["shot"] = object()
    with pytest.raises(KrismError, match="'shot'"):
        feed(writer, outer[:3])
        writer.wait()
    feed(writer, [*documents(2), *outer[3:]])
    assert [catalog[place].stop["exit_status"] for place in (-2, -1)] == ["fail", "success"]


def test_a_run_is_not_finished_if_the_disk_refuses_a_frame(catalog, monkeypatch):
    fsync = os.fsync

    def failing(descriptor):
        if Path(f"/proc/self/fd/{descriptor}").readlink().name == "c.1.0.0":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(KrismError, match=r"Input/output error.*its disk"):
        store(catalog)
    assert catalog[-1].stop["exit_status"] == "fail"


def test_a_full_disk_fails_the_run_and_the_next_run_works(catalog, writer, monkeypatch):
    run, usage = list(documents(4)), shutil.disk_usage(catalog.folder)
    feed(writer, run[:4])
    writer.wait()
    with monkeypatch.context() as full:
        full.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2**20))
        with pytest.raises(KrismError, match="the disk is full"):
            feed(writer, run[4:-1])
            writer.wait()
        writer(*run[-1])
        failed = catalog[-1]
        assert (failed.stop["exit_status"], whole_events(failed)) == ("fail", 2)
        with pytest.raises(KrismError, match="the disk is full"):
            feed(writer, documents())
        assert catalog[-1].start == failed.start
    feed(writer, documents(3))
    assert (catalog[-1].stop["exit_status"], whole_events(catalog[-1])) == ("success", 3)


def test_metadata_that_passes_comes_back_equal(catalog):
    given = {
        "gain": np.float32(0.5),
        "corner": np.array([[1, 2]], np.uint8),
        "lit": np.True_,
        "file": Path("a b") / "c.npz",
        "day": datetime.date(2026, 3, 1),
        "more": {"pair": (None, "'; -- 光\n"), "most": 2**53 - 1, "tiny": 1e-300, "whole": 2.0},
    }
    plain = check_metadata(given)
    assert (plain["corner"], plain["lit"], plain["day"]) == ([[1, 2]], True, "2026-03-01")
    for header in ({}, {"krism": None}):
        start = catalog[store(catalog, 1, **plain, **header)].metadata["start"]
        assert {key: start[key] for key in plain} == plain


@pytest.mark.parametrize(
    ("metadata", "named"),
    [
        ({"a.b": 1}, "'a.b'"),
        ({"lens": {"f/2": 1}}, "'f/2'"),
        ({"lens": {3: 1}}, "key 3"),
        ({"gains": [1, np.nan]}, "'gains.1'"),
        ({"note": "a\0"}, "'note'"),
        ({"note": "\udcff"}, "'note'"),
        ({"count": 2**53}, "'count'"),
        ({"photons": 1e18}, "'photons'"),
        ({"thing": object()}, "'thing'"),
        ({"raw": b"bytes"}, "'raw'"),
        ({"phase": np.complex64(1j)}, "'phase'"),
    ],
)
def test_metadata_that_cannot_be_stored_is_named(metadata, named):
    with pytest.raises(InputError, match=named):
        check_metadata(metadata)
