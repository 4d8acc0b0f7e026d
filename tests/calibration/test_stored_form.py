import dataclasses
from pathlib import Path

import numpy as np
import pytest

from krism.errors import InputError
from krism.instrument import calibration as module
from krism.instrument.calibration import Calibration, WhiteReference
from krism.instrument.design import Design
from krism.instrument.geometry import SmoothMap
from sim_iocs.bench import OpticalBench
from sim_iocs.truth import true_calibration


def changed(design, table, **settings):
    return design.model_copy(update={table: getattr(design, table).model_copy(update=settings)})


def test_a_calibration_comes_back_exactly(calibration):
    white = WhiteReference(np.linspace(1, 2, 64), np.ones((3, 3)))
    before = dataclasses.replace(calibration, white=white)
    after = Calibration.from_bytes(before.to_bytes())
    np.testing.assert_equal(dataclasses.asdict(after), dataclasses.asdict(before))
    assert np.array_equal(after.optics().spectral_blur, before.optics().spectral_blur)


def test_real_parts_come_back_exactly(small_design):
    known = true_calibration(OpticalBench(small_design, 1, realistic=True))
    before = dataclasses.replace(known, warnings=(("panel", "it is dim"),))
    after = Calibration.from_bytes(before.to_bytes())
    np.testing.assert_equal(dataclasses.asdict(after), dataclasses.asdict(before))
    assert isinstance(after.field_to_panel, SmoothMap)
    assert after.optics().warnings == ("it is dim",)


def test_the_papers_bench_is_stored_in_under_100_kb():
    assert len(Calibration.nominal(Design()).to_bytes()) < 100_000


def test_the_first_format_still_opens():
    stored = Calibration.from_bytes((Path(__file__).parent / "format-1.npz").read_bytes())
    assert len(stored.steps) == 8
    assert stored.optics().shape == (112, 120)
    assert stored.aperture.code == "1100111100000101"
    assert stored.white.spectrum.shape == (64,)


def test_a_newer_format_is_refused_by_name(calibration, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(module, "FORMAT_VERSION", 99)
        stored = calibration.to_bytes()
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        Calibration.from_bytes(stored)


@pytest.mark.parametrize("kept", [0, 3, 2000, -30])
def test_a_cut_archive_is_named_as_damaged(calibration, kept):
    with pytest.raises(InputError, match="damaged"):
        Calibration.from_bytes(calibration.to_bytes()[:kept])


def test_only_settings_that_matter_void_a_calibration(calibration, design):
    assert calibration.conflicts(changed(design, "camera", max_exposure_s=9.0)) == []
    assert calibration.conflicts(changed(design, "calibration", max_age_days=1.0)) == []
    binned = changed(design, "camera", pixel_um=30.0)
    assert calibration.conflicts(binned) == ["camera.pixel_um was 15.0, is 30.0"]
