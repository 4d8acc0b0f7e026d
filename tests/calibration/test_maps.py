import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from krism.calibration import registration
from krism.calibration.registration import Picture
from krism.instrument import geometry
from krism.instrument.geometry import Affine, centre, rms_distance

repeatable = settings(derandomize=True, database=None, deadline=None, max_examples=15)
FIELD, PANEL = (40, 50), (130, 150)


@st.composite
def misalignments(draw, source=FIELD, target=PANEL, scale=1.875):
    angle = np.radians(draw(st.floats(-4, 4)))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    flips = [draw(st.sampled_from([1, -1])) for _ in range(2)]
    shift = np.array([draw(st.floats(-12, 12)) for _ in range(2)])
    linear = scale * draw(st.floats(0.95, 1.05)) * turn * flips
    return Affine.through(linear, centre(source), centre(target) + shift)


def pixels(shape):
    return np.argwhere(np.ones(shape))


@repeatable
@given(misalignments(), misalignments())
@pytest.mark.slow
def test_maps_compose_invert_and_fit(first, second):
    points = pixels((4, 5)) * 7.0
    assert first.inverse()(first(points)) == pytest.approx(points, abs=1e-9)
    assert first.then(second)(points) == pytest.approx(second(first(points)), abs=1e-9)
    assert Affine.fit(points, first(points)).matrix == pytest.approx(first.matrix, abs=1e-9)
    assert abs(first.tilt_deg) <= 4.001


@repeatable
@given(misalignments(), misalignments())
def test_the_distance_between_maps_is_that_of_their_pixels(first, second):
    misses = np.linalg.norm(first(pixels(FIELD)) - second(pixels(FIELD)), axis=1)
    assert rms_distance(first, second, FIELD) == pytest.approx(np.sqrt(np.mean(misses**2)))


@repeatable
@given(misalignments())
def test_a_footprint_is_centred_where_its_pixel_lands(to_panel):
    means = geometry.footprint_means(to_panel, FIELD, PANEL)
    assert np.abs(means.sum(axis=1) - 1).max() < 1e-5
    assert np.abs(means @ pixels(PANEL) - to_panel(pixels(FIELD))).max() < 0.06


@repeatable
@given(misalignments())
def test_a_mask_comes_back_from_the_panel(to_panel):
    mask = np.sin(np.arange(FIELD[0]) / 5)[:, None] * np.cos(np.arange(FIELD[1]) / 7)
    on_panel = np.append(mask, 0)[geometry.nearest_pixels(to_panel.inverse(), PANEL, FIELD)]
    back = geometry.footprint_means(to_panel, FIELD, PANEL) @ on_panel.ravel()
    assert np.abs(back - mask.ravel()).max() < 0.08


@repeatable
@given(misalignments(scale=1.0), st.floats(540, 560))
def test_summing_along_the_tilt_keeps_a_lines_light_and_its_wavelength(turned, line_nm):
    to_camera = Affine.through(np.diag([60, 2]), (0, 550), centre(FIELD)).then(turned)
    height, nm = to_camera.inverse().grid(PANEL)
    frame = np.exp(-0.5 * ((nm - line_nm) / 1.5) ** 2) * (np.abs(height) < 0.5)
    samples_nm = np.arange(525, 575, 1.2)
    spectrum = geometry.strip_sums(to_camera, PANEL, samples_nm, 2) @ frame.ravel()
    assert spectrum.sum() == pytest.approx(frame.sum(), rel=1e-5)
    assert np.average(samples_nm, weights=spectrum) == pytest.approx(line_nm, abs=0.02)


@settings(repeatable, max_examples=6)
@given(misalignments((90, 100), PANEL, 0.9), st.integers(0, 1000))
@pytest.mark.slow
def test_any_texture_is_registered(truth, seed):
    rng = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(rng.normal(size=PANEL), 2.0)
    seen = 3 + 2 * ndimage.map_coordinates(texture, truth.grid((90, 100)))
    fixed, moving = (
        Picture(x + rng.normal(0, 0.01, x.shape), np.ones(x.shape, bool)) for x in (seen, texture)
    )
    guess = Affine.through(0.9 * np.eye(2), centre(seen.shape), centre(PANEL))
    rough, mirror_match = registration.search(fixed, moving, guess)
    found, correlation = registration.refine(fixed, moving, rough)
    assert rms_distance(found, truth, seen.shape) < 0.05
    assert correlation > 0.98
    assert mirror_match < 0.5


def test_a_symmetric_target_matches_its_mirror_image():
    half = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 40)), 2.0)
    picture = Picture(np.hstack([half, half[:, ::-1]]), np.ones((80, 80), bool))
    assert registration.search(picture, picture, Affine(np.eye(2, 3)))[1] > 0.95
