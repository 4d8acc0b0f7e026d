"""Naming a run, and `krism runs`."""

import json
from datetime import datetime
from itertools import islice

import pytest

from krism.errors import InputError
from plans.documents import find_run
from plans.records.record import start_metadata
from profiles import open_catalog
from profiles.catalog.runs import next_scan_id, open_runs, summaries
from tests.catalog.synthetic import store

RUNS = [
    {"sample": "Épinard leaf"},
    {"sample": "100% 'wool'", "end": "fail"},
    {"sample": "red\x1b[31m\nleaf", "end": None},
    {"end": "abort", **start_metadata("calibration", "bench", step="sensor")},
    {"plan_name": "count", "krism": "a user's own key", "sample": {"name": "wax"}},
]


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    with open_catalog(tmp_path_factory.mktemp("listed"), create=True) as catalog:
        assert next_scan_id(catalog) == 1
        for day, run in enumerate(RUNS, 1):
            evening = datetime(2026, 3, day, 23, 30).timestamp()
            store(catalog, streams=(), scan_id=day, time=evening, **run)
        catalog.create_container("not-a-run")
        yield catalog


def test_a_run_is_found_by_each_of_its_names(listed):
    uid = listed[2].start["uid"]
    for name in (2, "2", uid, uid[:9], f" {uid.upper()} "):
        assert find_run(listed, name).start["uid"] == uid
    assert find_run(listed, "last").start["scan_id"] == 5
    assert [find_run(listed, place).start["scan_id"] for place in (-1, "-2")] == [5, 4]
    assert next_scan_id(listed) == 6


@pytest.mark.parametrize("name", ["99", "%", "_", "", "' OR 1=1 --", "9" * 30, "-6", "-0"])
def test_a_name_that_fits_no_run_is_refused(listed, name):
    with pytest.raises(InputError, match="krism runs"):
        find_run(listed, name)


@pytest.mark.parametrize(
    ("flags", "numbers"),
    [
        ((), [1, 2, 3, 4, 5]),
        (("--limit", 2), [4, 5]),
        (("--sample", "LEAF"), [1, 3]),
        (("--sample", "épinard"), [1]),
        (("--sample", "%"), [2]),
        (("--since", "2026-03-02", "--until", "2026-03-03"), [2, 3]),
        (("--until", "2026-03-02T12:00"), [1]),
        (("--status", "failed"), [2]),
        (("--status", "unfinished"), [3, 4]),
        (("--method", "lanczos", "--status", "finished"), [1]),
        (("--method", "count"), [5]),
        (("--kind", "calibration"), [4]),
        (("--kind", "alignment"), []),
    ],
)
def test_filters(krism_command, listed, flags, numbers):
    _, out, _ = krism_command("runs", "--catalog", listed.folder, "--json", *flags)
    assert [run["scan_id"] for run in json.loads(out)["runs"]] == numbers


def test_last_and_a_range_keep_to_a_kind(listed):
    def numbers(*names, kind=None):
        return [run.metadata["start"]["scan_id"] for run in listed.runs.select(names, kind)]

    assert numbers("last", "2..4", 3) == [5, 2, 3, 4]
    assert numbers("last", "1..5", kind="acquisition") == [3, 1, 2]
    for name, cause in (("4..2", "try 2..4"), ("2..60", "number 60"), ("4..5", "of kind")):
        with pytest.raises(InputError, match=cause):
            numbers(name, kind="acquisition")


def test_frames_and_light_are_counted_in_a_killed_and_a_resumed_run(krism_command, tmp_path):
    def values(index):
        light = {"shot_camera": "camera", "camera_exposure_s": 0.25, "shutter": index > 0}
        return light | {"tag_retake": index == 2, "tag_repeat": int(index == 3)}

    with open_runs(tmp_path, create=True) as runs:
        store(runs, 5, values=values, end=None)
        store(runs, 5, values=values, streams=("carried_primary", "meter", "primary"))
    rows = json.loads(krism_command("runs", "--json", "--catalog", tmp_path)[1])["runs"]
    assert [(row["frames"], row["exposure_seconds"]) for row in rows] == [(3, 1.0), (6, 3.0)]


def test_runs_are_fetched_as_needed_and_each_is_listed_once(catalog):
    uids = [store(catalog, streams=()) for _ in range(4)]
    catalog[uids[0]].update_metadata({"start": {"sample": "named since"}})
    rows = summaries(catalog)
    newest = next(rows)
    store(catalog, streams=())
    first_four = [newest, *islice(rows, 3)]
    assert [row["uid"] for row in first_four] == uids[::-1]
    assert first_four[-1]["sample"] == "named since"


def test_the_table_shows_names_as_text(krism_command, listed):
    _, out, _ = krism_command("runs", "--catalog", listed.folder, "--status", "unfinished")
    assert "\x1b" not in out
    assert out.splitlines()[1].endswith(r" kB  red\x1b[31m\nleaf")


@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        (("--until", "9999-12-31"), "2999-12-31"),
        (("--since", "0001-01-01"), "1971-01-01"),
        (("--limit", 10**30), "1000000000"),
        (("--kind", "aquisition"), "try acquisition, alignment"),
    ],
)
def test_a_refusal_names_the_limit(krism_command, listed, flags, limit):
    status, _, err = krism_command("runs", "--catalog", listed.folder, *flags)
    assert status and limit in err and err.count("\n") == 1
