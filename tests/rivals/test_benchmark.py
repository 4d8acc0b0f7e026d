import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks.methods.__main__ import main
from benchmarks.methods.cassi import Cassi
from benchmarks.methods.tables import LABELS
from krism.array_bench import CAMERAS
from krism.errors import InputError
from krism.metrics import psnr


def test_cassi_recovers_a_chart_from_a_few_frames(patches):
    cube = np.moveaxis(patches[0], 2, 0)
    imager = Cassi(cube.shape, frames=8)
    frames, noise_power, _ = imager.expose(cube, CAMERAS["10ke"])
    assert psnr(cube, imager.solve(frames, noise_power)) > 25


@pytest.mark.slow
def test_the_benchmark_fills_a_page_and_rewrites_it_from_its_cache(patches, tmp_path):
    folder, page = tmp_path / "cubes", tmp_path / "page.md"
    folder.mkdir()
    np.savez(folder / "chart.npz", cube=patches[0][::3, ::3, ::3])
    (folder / "notes.txt").write_text("not a cube")
    page.write_text("Before\n<!-- gains -->\nstale\n<!-- /gains -->\nAfter\n")
    arguments = [str(folder), "--page", str(page), "--cache", str(tmp_path / "cache")]

    main(arguments)
    text = page.read_text(encoding="utf-8")
    assert re.match(r"(?s)Before\n.*\nAfter\n", text)
    assert "stale" not in text
    assert re.search(r"1% too wide \(dB\) \| -?\d", text)
    page = tmp_path / "appendix-page.md"
    text = page.read_text(encoding="utf-8")
    for label in LABELS.values():
        assert re.search(rf"\| {re.escape(label)} \| \d+\.\d \| \d+\.\d \|", text)
    pictures = re.findall(r"\((images/.*png)\)", text)
    assert len(pictures) == 3
    assert all((tmp_path / picture).is_file() for picture in pictures)

    main([*arguments, "--run", "exact"])
    assert page.read_text(encoding="utf-8") == text


def test_a_folder_without_cubes_is_refused(tmp_path):
    with pytest.raises(InputError, match="no cube"):
        main([str(tmp_path)])


def test_the_manuals_own_method_runs(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/explanations/methods.md").read_text(
        encoding="utf-8"
    )
    module, usage = re.findall(r"(?s)```python\n(.*?)```", manual.split("## Your own method")[1])
    (tmp_path / "lab_methods.py").write_text(module, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    exec(usage, names)
    assert len(names["frames"]) <= 16
    assert psnr(names["scene"], names["cube"]) > 30
