"""What each format version stored still opens, whole.

The fixtures were made by `krism acquire --profile tiny.toml --nominal --steps 2`, and are never
made again: the catalog's folder as a zip, and its run as `krism pack` wrote it.
"""

import shutil
import zlib
from pathlib import Path

import pytest

import krism
import plans
from krism.metrics import fit_gain
from plans import record
from profiles import open_catalog
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench

HERE = Path(__file__).parent
FRAMES_CRC = {1: 2266695825}


def test_the_current_format_has_a_fixture():
    assert record.FORMAT_VERSION in FRAMES_CRC


@pytest.mark.parametrize("kind", ["folder", "pack"])
@pytest.mark.parametrize("version", FRAMES_CRC)
def test_a_stored_run_opens_and_replays(version, kind, tmp_path):
    location = HERE / f"format-{version}.krism"
    if kind == "folder":
        location = tmp_path
        shutil.unpack_archive(HERE / f"format-{version}-catalog.zip", location)
    with open_catalog(location) as catalog:
        captures = list(record.captures_of(catalog[-1]))
        cube = plans.replay(catalog[-1])
    raw = b"".join(c.counts.tobytes() + c.shot.levels.tobytes() for c in captures)
    assert zlib.crc32(raw) == FRAMES_CRC[version]
    assert cube.provenance["sample"] == "fixture"
    truth = OpticalBench(load_profile(HERE / "tiny.toml").design).scene.cube()
    assert krism.psnr(truth, cube, gain=fit_gain(truth, cube)) > 22
