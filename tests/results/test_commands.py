import json
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from krism.files.series import series_file
from krism.report.series import read_series_file
from plans.alignment import align
from tests.results.examples import commands_in

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def acquired(session):
    return session.acquire(nominal=True, steps=2, sample="<Leaf>", notes="wet")


@pytest.fixture
def command(krism_command, session, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: krism_command(*arguments, "--catalog", session.location)


def test_report_writes_a_runs_page_once(command, acquired, tmp_path):
    uid = acquired.provenance["uid"]
    status, out, _ = command("report", uid[:8])
    assert (status, out) == (0, f"report written to krism-{uid[:8]}.html\n")
    page = (tmp_path / f"krism-{uid[:8]}.html").read_text(encoding="utf-8")
    for text in ("<h1>&lt;Leaf&gt;</h1>", uid, "code → image", "success"):
        assert text in page
    status, _, error = command("report", uid)
    assert status == 1
    assert "--overwrite" in error


def test_report_takes_an_exported_result(command, cube, tmp_path):
    cube.save(tmp_path / "leaf.nc")
    assert json.loads(command("report", "leaf.nc", "--json")[1]) == {"out": "leaf.html"}
    assert ".html or .png" in command("report", "leaf.nc", "--out", "leaf.pdf")[2]
    assert "no frames" in command("report", "leaf.nc", "--estimator", "ritz", "--overwrite")[2]


def test_report_takes_a_pack_with_no_catalog(command, krism_command, acquired, tmp_path):
    uid = acquired.provenance["uid"]
    assert command("pack", uid, "--out", "leaf.krism")[0] == 0
    assert krism_command("report", "leaf.krism", "--out", "p.html")[0] == 0
    assert uid in (tmp_path / "p.html").read_text(encoding="utf-8")
    assert "no pack" in krism_command("report", "lost.krism")[2]


def test_the_manuals_commands_run(command, session, acquired, tmp_path):
    later = session.acquire(nominal=True, steps=1)
    uids = [one.provenance["uid"] for one in (acquired, later)]
    first, second = (str(session.runs.find(uid).metadata["start"]["scan_id"]) for uid in uids)
    numbers = {"1": first, "2": second, "1..2": f"{first}..{second}"}
    acquired.save("leaf.npz"), later.save("probe.csv", points=[(40, 60)])
    said = {}
    for example in commands_in("exploring.md"):
        status, out, error = command(*(numbers.get(word, word) for word in example))
        assert status == 0, error
        said[example[example.index("--out") + 1]] = out
    scene = explorers_scene(tmp_path / "series.html")
    assert (scene["runs"], scene["axes"][0]["name"]) == (uids, "Time (s)")
    apart = acquired.compare(later).rms_difference
    row, column = np.unravel_index(apart.argmax(), apart.shape)
    assert f"{apart.max():.3g} at row {row}, column {column}" in said["change.png"]
    assert all(map(has_red_and_blue, ["leaf.png", "change.png", "spot.png"]))


def test_report_takes_a_scans_file(command, cube, tmp_path):
    with series_file("scan.nc", axes={"x": [0.5, 1.5], "y": [7, 8]}) as series:
        for n, place in enumerate([(0, 0), (1, 1), (1, 0)], start=1):
            changes = {"singular_values": n * cube.singular_values}
            series.add(replace(cube, provenance={"uid": f"u{n}", "time": n}, **changes), place)
    assert command("report", "scan.nc")[0] == 0
    assert explorers_scene(tmp_path / "scan.html")["axes"] == [
        {"name": "x", "labels": ["0.5", "1.5"], "places": [0, 1, 1]},
        {"name": "y", "labels": ["7", "8"], "places": [0, 1, 0]},
    ]
    last = read_series_file("scan.nc")[0][2]
    np.testing.assert_allclose(last, 3 * cube.to_array(), atol=1e-5)
    assert last.estimated_rmse == cube.estimated_rmse


def explorers_scene(path):
    return json.loads(re.search('id="scene">(.*?)</script>', path.read_text("utf-8"))[1])


def test_report_refuses_a_run_of_another_kind(command, session, tmp_path):
    (uid,) = session.RE(align(session.instrument, frames=1, exposure_s=1e-4))
    status, _, error = command("report", uid)
    assert status == 1
    assert "'alignment'" in error
    session.classify({"grey": np.ones(session.instrument.design.optics.bands)}, nominal=True)
    assert "question's answer" in command("report", "last")[2]
    assert not list(tmp_path.iterdir())


def has_red_and_blue(path):
    with Image.open(path) as picture:
        pixels = np.asarray(picture)[:, :, None, :3].astype(int)
    nearest = np.abs(pixels - [(200, 50, 43), (31, 95, 191)]).max(axis=3).min(axis=(0, 1))
    return all(nearest < 20)


def test_compare_gives_sam_and_psnr(command, acquired):
    reference = 3 * acquired.spectrum(20, 30) * np.linspace(0.9, 1.1, acquired.shape[2])
    np.savetxt("probe.txt", np.column_stack([acquired.wavelengths_nm, reference]))
    expected = acquired.compare("probe.txt", 20, 30)
    point = ("probe.txt", "--row", 20, "--column", 30)
    found = json.loads(command("compare", acquired.provenance["uid"], *point, "--json")[1])
    assert (found["sam_deg"], found["psnr_db"]) == pytest.approx(
        (expected.sam_deg, expected.psnr_db)
    )
    assert 1 < found["sam_deg"] < 5
    assert command("compare", acquired.save("a.npz"), *point)[1] == f"{expected}\n"
    assert "no pixel" in command("compare", "a.npz", *point[:-1], 999)[2]


def test_compare_writes_a_page_for_two_results(command, acquired, tmp_path):
    acquired.truncated(1).save("one.npz")
    found = json.loads(command("compare", "one.npz", acquired.provenance["uid"], "--json")[1])
    assert found["psnr_db"] == pytest.approx(acquired.truncated(1).compare(acquired).psnr_db)
    assert "one.npz against &lt;Leaf&gt;" in (tmp_path / found["out"]).read_text(encoding="utf-8")
    assert found["spectral_angles_deg"] == pytest.approx([0], abs=0.01)
    assert "--row and --column" in command("compare", "one.npz", "probe.txt")[2]


def test_report_writes_a_calibrations_page(krism_command, tmp_path):
    catalog = ("--catalog", tmp_path / "catalog")
    assert (
        krism_command("calibrate", "--profile", "sim-small", "--step", "sensor", *catalog)[0] == 0
    )
    assert krism_command("report", "last", "--out", tmp_path / "c.html", *catalog)[0] == 0
    page = (tmp_path / "c.html").read_text(encoding="utf-8")
    for text in ("No step failed", "read noise", "data:image/png", "sim-small"):
        assert text in page
    assert "no cube" in krism_command("report", "last", "--out", tmp_path / "c.png", *catalog)[2]
