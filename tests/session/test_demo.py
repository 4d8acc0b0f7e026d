"""`krism demo`, as `make demo` leaves a user: with no environment activated."""

import os
import re
import shlex
from pathlib import Path

import krism


def test_the_demo_scores_its_cube_and_its_suggestions_run(krism_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.defpath)
    status, printed, errors = krism_command("demo", "--profile", "sim-small", "--out", "my demo")
    assert (status, errors) == (0, "")
    psnr_db = re.search(r"PSNR is ([\d.]+) dB", printed)[1]
    assert float(psnr_db) > 35
    assert f"{psnr_db} dB" in Path("my demo/report.html").read_text(encoding="utf-8")
    left = list(Path("my demo").iterdir())
    assert len(left) == 4 and all(str(path) in printed for path in left)

    for line in printed.partition("Next, try:\n")[2].splitlines():
        program, *words = shlex.split(line)
        assert os.access(program, os.X_OK)
        status, _, errors = krism_command(*words)
        assert status == 0, (line, errors)
    assert krism.read_result("my demo/cube.nc").shape == (112, 120, 64)
