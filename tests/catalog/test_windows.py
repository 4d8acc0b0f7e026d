"""What Linux can show of Windows."""

import io
import sys
from pathlib import Path, PureWindowsPath
from urllib.parse import urlparse

import pytest

from profiles.catalog import paths
from profiles.catalog.runs import open_runs
from profiles.cli import main
from tests.catalog.synthetic import store, whole_events


def test_output_that_is_redirected_in_a_code_page(tmp_path, monkeypatch):
    with open_runs(tmp_path, create=True) as runs:
        store(runs, sample="λ é 光")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["runs", "--catalog", str(tmp_path)]) == 0
    assert r"\u03bb é \u5149" in sys.stdout.buffer.getvalue().decode("cp1252")


@pytest.mark.parametrize("folder", [r"C:\lab runs", r"\\nas\share\lab"])
@pytest.mark.parametrize("depth", [0, 30])
def test_tiled_finds_the_path_that_a_uri_was_made_from(folder, depth):
    path = PureWindowsPath(folder, *["deep"] * depth)
    opened = PureWindowsPath(paths.extended(path))
    assert str(opened).startswith("\\\\?\\") == bool(depth)
    # This is how Tiled reads a URI on Windows.
    for uri, name in ((paths.file_uri(opened / "a"), "a"), (paths.tables_uri(opened), "tables.db")):
        assert PureWindowsPath(urlparse(uri).path[1:]) == path / name


def test_names_on_disk_are_short_and_differ_in_more_than_case():
    keys = ["I0", "i0", "aux", "NUL", "a:b", "a*b", "..", "x" * 300, "x" * 301, "光", "é"]
    names = [paths.file_name(key) for key in keys]
    assert len({name.lower() for name in names}) == len(keys)
    assert not any(PureWindowsPath(name).is_reserved() or len(name) > 32 for name in names)
    assert not set("".join(names)) & set('<>:"/\\|?*. ')


@pytest.mark.parametrize("refusals", [2, 10**6])
def test_a_reader_that_holds_a_file_open_costs_no_frame(tmp_path, monkeypatch, recwarn, refusals):
    replace, left = Path.replace, iter(range(refusals))

    def as_on_windows(source, target):
        if target.name == "zarr.json" and next(left, None) is not None:
            raise PermissionError(13, "The file is being used by another process")
        return replace(source, target)

    with open_runs(tmp_path, create=True) as runs, monkeypatch.context() as held:
        held.setattr("krism.files.atomic.RENAME_PAUSES_S", (0, 0, 0))
        held.setattr(Path, "replace", as_on_windows)
        run = runs[store(runs)]
    assert whole_events(run) == 3 and run.metadata["stop"]["exit_status"] == "success"
    assert len(recwarn) == (refusals > 2)
    with open_runs(tmp_path) as runs:
        assert runs.index.listing()[run.uid].has_ended
