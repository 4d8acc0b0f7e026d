from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import svds

import krism
from benchmarks.questions import angle_deg, bell, chart, patchwork
from krism.array_bench import ArrayBench
from krism.errors import InputError
from krism.files.spectra import read_spectra
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from krism.questions.filters import weights_of


@pytest.fixture(scope="module")
def cube(small_design, optics):
    nm = small_design.optics.wavelengths_nm
    spectra = [np.interp(optics.wavelengths_nm, nm, one) for one in chart(small_design).values()]
    return patchwork(optics.shape, np.array(spectra[:18]), np.random.default_rng(3), 15)[1]


def error_of(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("frames", [2, 5])
def test_a_signed_filter_gives_its_sharp_image_and_its_error(optics, bench_on, cube, frames):
    nm = optics.wavelengths_nm
    response = bell(nm, 620, 80) - bell(nm, 510, 80)
    found = krism.measure_image(bench := bench_on(cube), optics, response, max_frames=frames)
    truth = cube @ response
    assert (bench.frames, found.warnings) == (frames, ())
    assert error_of(found.response, response) < 0.1
    assert error_of(found.values, truth) < 0.12
    assert 0.5 < np.linalg.norm(found.error) / np.linalg.norm(found.values - truth) < 2
    assert np.mean(np.abs(found.values - truth) < 2 * found.error) > 0.9


def test_a_response_that_one_frame_cannot_give_says_so(optics, bench_on, cube):
    found = krism.measure_image(bench_on(cube), optics, (550, 10), max_frames=1)
    assert "from the one asked for" in found.warnings[0]
    assert error_of(found.values, cube @ found.response) < 0.15


def test_a_level_response_needs_no_negative_code():
    optics = krism.Optics((8, 8), [450.0, 650.0], np.eye(2), np.ones((1, 1, 1)), [550.0])
    found = krism.measure_image(ArrayBench(np.ones((8, 8, 1)) * [1, 2], optics), optics, [1, 1])
    np.testing.assert_allclose(found.values, 3, rtol=0.03)


def test_a_data_sheet_is_a_response(optics, tmp_path):
    nm, places = optics.wavelengths_nm, np.arange(480, 641.0)
    rows = "".join(f"{at},{100 * bell(at, 560, 40):.3f}\n" for at in places[::-1])
    (path := tmp_path / "filter.csv").write_text(f"Wavelength (nm),% Transmission\n{rows}")
    np.testing.assert_allclose(weights_of(path, nm), weights_of((560, 40), nm), atol=0.005)
    assert weights_of((555, 2), nm).sum() * 10 == pytest.approx(2 * 1.0645, rel=0.01)


def test_a_line_in_a_small_region_is_measured_with_its_error(optics, bench_on, cube, tmp_path):
    region = np.zeros(optics.shape, bool)
    region[22:35, 38:51] = True
    cube = cube + region[..., None] * cube.max() / 2 * bell(optics.wavelengths_nm, 520, 10)
    found, truth = krism.measure_spectrum(bench_on(cube), optics, region), cube[region].mean(0)
    assert angle_deg(found.values, truth) < 2
    assert error_of(found.values, truth) < 0.04
    assert np.mean(np.abs(found.values - truth) < 2 * found.error) > 0.9
    assert np.linalg.norm(found.error) < 0.08 * np.linalg.norm(truth)
    saved = read_spectra(found.save(tmp_path / "spot.csv"))["spot"]
    np.testing.assert_allclose([saved.values, saved.std], [found.values, found.error])


def test_the_noise_of_one_black_frame_taken_from_all_does_not_ring(optics, cube):
    class Infrared(ArrayBench):
        def spectrum(self, mask):
            values, variance = super().spectrum(mask)
            return values + rng.normal(0, std) - stored, variance + 2 * std**2

    box, rng = (22, 35, 38, 51), np.random.default_rng(0)
    truth = cube[22:35, 38:51].mean(axis=(0, 1))
    std = np.full(optics.samples, 0.05 * 13**2 * (optics.spectral_blur @ truth).mean())
    stored = rng.normal(0, std) + 3 * std
    found = krism.measure_spectrum(Infrared(cube, optics), optics, box)
    assert angle_deg(found.values, truth) < 4


def test_a_region_is_measured_through_a_panel_with_colour_and_scatter(small_design):
    tables = small_design.model_dump()
    tables["optics"] |= {"rows": 30, "columns": 44, "bands": 24}
    tables["panel"]["half_waves"] = 1.0
    optics = replace(Calibration.nominal(Design(**tables)), mask_scatter=1.0).optics()
    cube = np.ones((30, 44, 1)) * np.linspace(1, 3, 24)
    cube[9:22, 15:28] = truth = np.linspace(3, 1, 24)
    found = krism.measure_spectrum(ArrayBench(cube, optics), optics, (9, 22, 15, 28))
    assert error_of(found.values, truth) < 0.1


@pytest.mark.parametrize("box", [(0, 60, 0, 75), (0, 9, 0, 9), (29, 33, 20, 23)])
def test_any_box_holds_the_truth_within_its_error(optics, bench_on, cube, box):
    found = krism.measure_spectrum(bench_on(cube), optics, box, max_frames=12)
    truth = cube[box[0] : box[1], box[2] : box[3]].mean(axis=(0, 1))
    assert np.mean(np.abs(found.values - truth) < 2 * found.error) > 0.9
    assert error_of(found.values, truth) < 0.15


@pytest.mark.parametrize(
    ("question", "subject", "options", "cause"),
    [
        ("measure_image", np.zeros(31), {}, "zero in all"),
        ("measure_image", np.ones(30), {}, "31"),
        ("measure_image", (0.55, 0.02), {}, "centre must be from 400 to 700"),
        ("measure_image", np.linspace(-1, 1, 31), {"max_frames": 1}, "2 or more|from 2"),
        ("measure_spectrum", np.zeros((60, 75), bool), {}, "empty"),
        ("measure_spectrum", np.ones((75, 60), bool), {}, r"\(60, 75\)"),
        ("measure_spectrum", (0, 61, 0, 5), {}, "leaves the field"),
        ("measure_spectrum", (0, 5, 0, 5), {"max_frames": 2}, "3 or more|from 3"),
    ],
)
def test_a_bad_question_costs_no_frame(optics, bench_on, cube, question, subject, options, cause):
    with pytest.raises(InputError, match=cause):
        getattr(krism, question)(bench := bench_on(cube), optics, subject, **options)
    assert bench.frames == 0


def test_svds_runs_on_light(optics, cube):
    bench = ArrayBench(cube, optics)
    matrix = bench.blurred.reshape(optics.bands, -1).T @ optics.spectral_blur.T
    operator = krism.linear_operator(bench, optics)
    signed = np.random.default_rng(0).standard_normal(matrix.shape[0])
    assert error_of(operator.T @ signed, matrix.T @ signed) < 0.1
    assert bench.frames == 2
    _, sizes, spectra = svds(operator, k=2, tol=0.05, rng=0)
    _, true_sizes, true_spectra = np.linalg.svd(matrix, full_matrices=False)
    np.testing.assert_allclose(sizes[::-1], true_sizes[:2], rtol=0.03)
    assert abs(spectra[0] @ true_spectra[1]) > 0.99
