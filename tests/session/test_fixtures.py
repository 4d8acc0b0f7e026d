"""The fixtures that a lab turns on, in a pytest of their own, as the manual shows them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from krism.errors import InputError
from profiles import testing

ROOT = Path(__file__).parents[2]
# The tutorial has calibrated the same bench, so only the last step is taken again.
SHORT_CUT = """
import shutil
import plans

def last_step(instrument, calibrate=plans.calibrate, **options):
    shutil.copytree("runs/arrays", instrument.catalog.folder / "arrays", dirs_exist_ok=True)
    return calibrate(instrument, start="verification", **options)

plans.calibrate = last_step
"""
LATER_TESTS = """
import pytest
from bluesky.utils import RunEngineInterrupted

from profiles.catalog.runs import summaries


def test_leaves_a_mess(krism_session):
    assert krism_session.instrument.shutter.position == 0
    assert krism_session.instrument.label == "sim-small"
    krism_session.RE.md["sample"] = "leaf"
    krism_session.instrument.filter_wheel.set("532").wait()
    with pytest.raises(RunEngineInterrupted):
        krism_session.RE(bps.pause())


def test_finds_it_tidy(krism_session):
    assert krism_session.RE.state == "idle" and "sample" not in krism_session.RE.md
    assert krism_session.instrument.filter_wheel.position == 1


def test_was_calibrated_once(krism_calibrated_session, krism_true_scene, krism_session):
    session = krism_calibrated_session
    assert session.instrument.label == "sim-small seed 3"
    assert len(list(summaries(session.runs, method="verification"))) == 2, "the copy, and one"
    assert session.connection.origin["scene"] == "texture"
    assert krism_true_scene(session).data.shape == (112, 120, 64)
"""


def test_the_manuals_tests_pass_and_leave_no_trace(after_calibrating, tmp_path, monkeypatch):
    page = (ROOT / "docs/guides/testing.md").read_text(encoding="utf-8")
    switch, tests, bench = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "conftest.py").write_text(switch + bench + SHORT_CUT)
    (tmp_path / "test_lab.py").write_text(tests + LATER_TESTS)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("KRISM_CATALOG", str(tmp_path / "real runs"))
    command = [sys.executable, "-m", "pytest", "--basetemp", tmp_path / "temporary"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "5 passed" in done.stdout and done.returncode == 0, done.stdout
    assert not (tmp_path / "real runs").exists()


def test_a_real_bench_is_refused(krism_command, tmp_path):
    assert krism_command("init", tmp_path / "lab.toml")[0] == 0
    with pytest.raises(InputError, match="must not move a real bench"):
        testing._opened(tmp_path, {"profile": tmp_path / "lab.toml"})
