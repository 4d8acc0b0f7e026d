"""What each format version stored still opens, whole.

A version's fixtures are a catalog's folder as a zip, and its run as `krism pack` wrote it. They
come from `make_fixture.py`, and are never made again once that version is released.
"""

import json
import shutil

import pytest

import krism
import plans
from krism.metrics import fit_gain
from plans.records import record
from profiles import open_catalog
from profiles.profile import load_profile
from sim_iocs.bench import OpticalBench
from tests.compatibility.make_fixture import CHECKSUMS, HERE, frames_checksum

FRAMES_CRC = {int(version): crc for version, crc in json.loads(CHECKSUMS.read_text()).items()}


def test_the_current_format_has_a_fixture():
    assert record.FORMAT_VERSION in FRAMES_CRC


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["folder", "pack"])
@pytest.mark.parametrize("version", FRAMES_CRC)
def test_a_stored_run_opens_and_replays(version, kind, tmp_path, krism_command):
    location = HERE / f"format-{version}.krism"
    if kind == "folder":
        location = tmp_path
        shutil.unpack_archive(HERE / f"format-{version}-catalog.zip", location)
    assert krism_command("verify", "--catalog", location)[0] == 0
    with open_catalog(location) as catalog:
        assert frames_checksum(catalog[-1]) == FRAMES_CRC[version]
        cube = plans.replay(catalog[-1])
        primary = catalog[-1].primary.read()
    means = primary["camera_image"].values.mean(axis=(1, 2))
    assert means == pytest.approx(primary["camera_mean_counts"].values)
    assert cube.provenance["sample"] == cube.provenance["metadata"]["sample"] == "fixture"
    truth = OpticalBench(load_profile(HERE / "tiny.toml").design).scene.cube()
    assert krism.psnr(truth, cube, gain=fit_gain(truth, cube)) > 22
