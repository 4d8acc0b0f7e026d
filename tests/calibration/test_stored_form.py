import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from krism.errors import InputError
from krism.instrument import calibration as module
from krism.instrument.calibration import Calibration, SpatialBlur, WhiteReference
from krism.instrument.design import Design
from krism.instrument.geometry import SmoothMap
from krism.instrument.liquid_crystal import PanelResponse
from krism.instrument.sensor import Glare, Sensor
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


def arrays(*shape):
    return st.integers(0, 2**32).map(lambda seed: np.random.default_rng(seed).random(shape))


SHARES = st.floats(0, 1)
TEXTS = st.lists(st.tuples(st.text(), st.text()), max_size=2).map(tuple)
SENSORS = st.builds(
    Sensor,
    *[SHARES] * 4,
    offset_counts=st.none() | arrays(4, 5),
    pixel_gain=st.none() | arrays(4, 5),
    bend=st.lists(SHARES, max_size=2),
    ceiling_counts=st.none() | SHARES,
    darks=st.none() | arrays(2, 4, 5),
    dark_exposures_s=st.lists(SHARES, max_size=2),
)
OPTIONAL = {
    "white": st.builds(WhiteReference, arrays(64), arrays(3, 3)),
    "steps": st.lists(st.text(), max_size=3).map(tuple),
    "panel": st.builds(PanelResponse, arrays(2), arrays(256, 2), st.none() | arrays(256, 2)),
    "glare": st.builds(Glare, *[st.lists(SHARES, max_size=2)] * 2),
    "warnings": TEXTS,
    "field_stop_px": SHARES | st.just(np.inf),
    **dict.fromkeys(("white_level", "black_level"), st.integers(0, 255)),
    **dict.fromkeys(("panel_flat", "dust"), arrays(3, 4)),
    **dict.fromkeys(("spectrum_colour", "image_leak", "spectrum_leak", "fringes"), arrays(64)),
    **dict.fromkeys(("flicker", "mask_scatter", "infrared", "wavelength_error_nm"), SHARES),
    **dict.fromkeys(("corner_blur_px", "lateral_colour"), SHARES),
}
PARTS = {
    "sensor": SENSORS,
    "field_to_panel": st.builds(SmoothMap, arrays(2, 3), arrays(2, 2), arrays(2, 3, 3)),
    "blur": st.builds(
        SpatialBlur, *[arrays(2, 3)] * 3, SHARES, st.none() | arrays(2), st.none() | SHARES, SHARES
    ),
}


@pytest.fixture(scope="module")
def nominal(design):
    return Calibration.nominal(design)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.fixed_dictionaries(OPTIONAL | PARTS), st.sets(st.sampled_from([*OPTIONAL, *PARTS])))
def test_any_choice_of_optional_fields_comes_back_exactly(nominal, values, left_out):
    fields = dataclasses.fields(Calibration)
    assert {f.name for f in fields if f.default is not dataclasses.MISSING} == set(OPTIONAL)
    before = dataclasses.replace(nominal, **{k: v for k, v in values.items() if k not in left_out})
    after = Calibration.from_bytes(before.to_bytes())
    np.testing.assert_equal(dataclasses.asdict(after), dataclasses.asdict(before))
    assert type(after.field_to_panel) is type(before.field_to_panel)
