import io
import math
import re
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkLevel
from krism.instrument.focus import pattern_of, sharpness
from krism.instrument.shots import Shot
from plans.alignment import align
from profiles.views import AlignmentView
from profiles.views.painters import AlignmentPainter
from sim_iocs.bench import OpticalBench
from sim_iocs.direct import DirectRig
from sim_iocs.hidden import HiddenErrors
from tests.results.examples import commands_in, run_python_in, text_of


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


@pytest.mark.parametrize("seed", [2, 3])
def test_the_tilt_is_the_benchs_own_and_a_star_has_none(small_design, seed):
    known, rig = Calibration.nominal(small_design), DirectRig(OpticalBench(small_design, seed))

    def tilt_deg(pattern, path, exposure_s, region=np.s_[:, :], **shot):
        levels = np.uint8(255) * pattern_of(pattern, small_design.panel.shape)
        closed, lit = (
            rig.take(Shot(path, levels, exposure_s, shutter_open=is_open, **shot), known.drive)
            for is_open in (False, True)
        )
        dark = DarkLevel.of(known.sensor, [(closed.counts, exposure_s)])
        options = {"sensor": known.sensor, "dark": dark, "max_counts": 4095, "region": region}
        return sharpness(lit.counts, exposure_s, **options).tilt_deg

    errors = rig.bench.errors
    assert tilt_deg("white", "spectrum", 0.05, target="white", filter="532") == pytest.approx(
        errors.rainbow_on_camera.rotation_deg + errors.rainbow_on_panel.rotation_deg, abs=0.05
    )
    assert tilt_deg("grid", "image", 0.002, target="white", camera="aux_camera") == pytest.approx(
        errors.panel_on_aux.rotation_deg, abs=0.3
    )
    assert math.isnan(tilt_deg("white", "image", 0.001, small_design.field, target="star"))


def test_a_view_steers_and_each_pattern_measures_its_ratio(instrument, engine, small_design):
    changes = iter([{"pattern": "black"}, {"camera": "eye"}, {"pattern": "extinction"}, False])
    with pytest.warns(KrismWarning, match="not 'eye'"):
        plan = align(instrument, target="white", view=lambda *_: next(changes))
        white, black, _, crossed = engine(plan).plan_result
    assert (black.pattern, crossed.pattern) == ("black", "extinction")
    assert [white.contrast, black.number] == pytest.approx([small_design.panel.contrast] * 2, 0.05)
    # Each rotator leaks one path's light, and the two paths are about as bright.
    leak = small_design.input_rotator.contrast / 2
    assert [white.extinction, crossed.number] == pytest.approx([leak] * 2, 0.3)
    assert math.isnan(black.extinction)


def test_the_best_focus_is_of_a_settled_frame_of_this_setting(instrument, engine):
    (score,) = engine(align(instrument, frames=1, filter="532", target="star")).plan_result
    assert score.settled and score.fill >= 0.3
    painter, figure = AlignmentPainter(), Figure()
    for changes in ({"focus": 99, "path": "spectrum"}, {"focus": 98, "settled": False}, {}):
        painter.frame(np.zeros((9, 9)), 0.1, replace(score, **changes))
    painter.paint(figure)
    assert figure.get_suptitle() == f"Focus {score.focus:.4g} (best {score.focus:.4g})"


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
    for ending in ({"view": lambda *_: False}, {"duration_s": 1e-9}):
        assert len(engine(align(instrument, exposure_s=0.001, **ending)).plan_result) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"path": "up"},
        {"camera": "eye"},
        {"frames": 0},
        {"pattern": "dots"},
        {"target": "moon"},
        {"exposure_s": -1},
    ],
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
        names = {"RE": engine, "align": align, "instrument": instrument}
        run_python_in("building.md", AlignmentView=lambda: nullcontext(view), **names)
        assert red_pixels(view) == 0
        with pytest.warns(KrismWarning, match="pixels are saturated"):
            engine(align(instrument, frames=1, exposure_s=0.05, target="star", view=view))
        assert red_pixels(view) > 10_000


def test_the_manuals_command_prints_the_numbers_with_no_screen(krism_command, tmp_path):
    (example,) = commands_in("building.md")
    status, out, _ = krism_command(*example, "--catalog", tmp_path / "catalog")
    first, *others, histogram, best = out.splitlines()
    assert (status, len(others)) == (0, 4)
    assert re.match(r"white, spectrum path, camera: focus .* contrast .* extinction ", first)
    assert all(re.search(r"tilt -1.3\d deg, .* clipped 0.00%", line) for line in others)
    assert histogram.startswith("histogram") and best.startswith("best focus")


def test_each_step_of_the_manual_shows_what_it_says_to_watch(krism_command, session, monkeypatch):
    monkeypatch.setattr("profiles.commands.options.session_of", lambda _: nullcontext(session))
    steps = re.findall(r"\| `(--.*?)` \| (.*) \|", text_of("building.md"))
    assert len(steps) == 6
    for flags, watched in steps:
        status, out, _ = krism_command("align", "--target", "white", *flags.split(), "--frames", 1)
        assert status == 0
        assert all(f" {number} " in out.splitlines()[0] for number in watched.split(", ")), out
