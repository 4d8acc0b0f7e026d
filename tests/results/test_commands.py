import json

import numpy as np
import pytest
from PIL import Image

from plans.alignment import align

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
    assert (
        command("report", "leaf.nc", "--white-balance", "3,4", "--rank", 2, "--out", "leaf.png")[0]
        == 0
    )
    with Image.open(tmp_path / "leaf.png") as summary:
        assert summary.format == "PNG"
    assert ".html or .png" in command("report", "leaf.nc", "--out", "leaf.pdf")[2]
    assert "no frames" in command("report", "leaf.nc", "--estimator", "ritz")[2]


def test_report_refuses_a_run_of_another_kind(command, session, tmp_path):
    (uid,) = session.RE(align(session.instrument, frames=1, exposure_s=1e-4))
    status, _, error = command("report", uid)
    assert status == 1
    assert "'alignment'" in error
    assert not list(tmp_path.iterdir())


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
