import csv
import re

import numpy as np
import pytest

from benchmarks.methods.__main__ import main
from benchmarks.methods.cassi import Cassi
from benchmarks.methods.summary import LABELS
from krism.array_bench import CAMERAS
from krism.errors import InputError
from krism.metrics import psnr


def test_cassi_recovers_a_chart_from_a_few_frames(patches):
    cube = np.moveaxis(patches[0], 2, 0)
    imager = Cassi(cube.shape, frames=8)
    frames, noise_power, _ = imager.expose(cube, CAMERAS["10ke"])
    assert psnr(cube, imager.solve(frames, noise_power)) > 25


@pytest.mark.slow
def test_the_benchmark_fills_its_page_and_keeps_the_rows_that_it_does_not_rerun(
    patches, tmp_path, monkeypatch
):
    monkeypatch.setattr("benchmarks.methods.trials.LIMITS", (None, 1.0))
    folder, page = tmp_path / "cubes", tmp_path / "explanations/accuracy.md"
    folder.mkdir()
    page.parent.mkdir()
    np.savez(folder / "chart.npz", cube=patches[0][::3, ::3, ::3])
    (folder / "notes.txt").write_text("not a cube")
    places = (f"<!-- {x} -->\nstale\n<!-- end of {x} -->\n" for x in ("whole", "paper", "methods"))
    page.write_text(f"Before\n{''.join(places)}After\n")
    arguments = [str(folder), "--write", "--docs", str(tmp_path)]

    main(arguments)
    text = page.read_text(encoding="utf-8")
    assert re.match(r"(?s)Before\n.*\nAfter\n", text)
    assert not re.search("stale|nan", text)
    assert all(f"| {label} |" in text for label in LABELS.values())
    assert (tmp_path / "images/accuracy_by_exposure.png").is_file()
    stored = (tmp_path / "figures/methods.csv").read_text()
    limited = [row for row in csv.DictReader(stored.splitlines()) if row["longest"]]
    assert {row["method"] for row in limited} == {"default", "paper", "hadamard", "scan"}
    for row in limited:
        assert float(row["exposure"]) <= float(row["frames"]) * float(row["longest"]) + 0.01

    main([*arguments, "--run"])
    assert page.read_text(encoding="utf-8") == text
    assert (tmp_path / "figures/methods.csv").read_text() == stored


def test_a_folder_without_cubes_is_refused(tmp_path):
    with pytest.raises(InputError, match="no cube"):
        main([str(tmp_path)])
