import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkLevel
from krism.instrument.focus import sharpness
from krism.instrument.shots import Shot
from plans.alignment import align
from profiles.views import AlignmentView
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.hidden import HiddenErrors


def test_the_score_falls_with_defocus_and_ignores_the_exposure(small_design, monkeypatch):
    known, errors = Calibration.nominal(small_design), HiddenErrors.draw(small_design, 0)
    white = np.full(small_design.panel.shape, 255, np.uint8)

    def focus(defocus_um, exposure_s):
        monkeypatch.setattr(HiddenErrors, "draw", lambda *_: replace(errors, defocus_um=defocus_um))
        rig = DirectRig(OpticalBench(small_design, scene=np.ones((4, 4, 4))))
        counts = rig.take(Shot("image", white, exposure_s, target="star"), known.drive).counts
        return sharpness(
            counts,
            exposure_s,
            sensor=known.sensor,
            dark=DarkLevel.of(known.sensor),
            max_counts=small_design.camera.max_counts,
            region=small_design.field,
        ).focus

    scores = [focus(defocus_um, 0.001) for defocus_um in (0, 1000, 3000)]
    assert scores[0] > 1.05 * scores[1] > 1.1 * scores[2]
    assert focus(0, 0.00005) == pytest.approx(scores[0], rel=0.05)


@pytest.mark.parametrize("options", [{}, {"path": "spectrum"}, {"camera": "aux_camera"}])
def test_the_plan_finds_an_exposure_and_stores_only_scores(instrument, engine, options):
    scores = engine(align(instrument, frames=6, target="star", **options)).plan_result
    assert 0.3 <= scores[-1].fill < 1
    assert scores[-1].saturated_pixels == 0
    events = [document["data"] for name, document in engine.documents if name == "event"]
    assert [event["focus"] for event in events] == [score.focus for score in scores]
    assert all(np.ndim(value) == 0 for event in events for value in event.values())
    assert len(events) == 6


def test_the_view_or_the_clock_ends_it(instrument, engine):
    assert len(engine(align(instrument, view=lambda *_: False)).plan_result) == 1
    assert len(engine(align(instrument, duration_s=1e-9)).plan_result) == 1


@pytest.mark.parametrize(
    "options",
    [{"path": "up"}, {"camera": "eye"}, {"frames": 0}, {"target": "moon"}, {"exposure_s": -1}],
)
def test_a_bad_argument_opens_no_run(instrument, engine, options):
    with pytest.raises(InputError):
        engine(align(instrument, **options))
    assert not engine.documents


def test_saturation_is_shown_in_red_and_warned_of(instrument, engine, tmp_path):
    def red_pixels(view):
        assert view.wait(240)
        picture = np.asarray(Image.open(io.BytesIO(view.picture)).convert("RGB"))
        return np.all(picture == (200, 50, 43), axis=2).sum()

    with AlignmentView(tmp_path / "view.png") as view:
        engine(align(instrument, frames=3, exposure_s=0.0005, target="star", view=view))
        assert red_pixels(view) == 0
        with pytest.warns(KrismWarning, match="pixels are saturated"):
            engine(align(instrument, frames=1, exposure_s=0.05, target="star", view=view))
        assert red_pixels(view) > 10_000
