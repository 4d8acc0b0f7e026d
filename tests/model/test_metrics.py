import numpy as np
import pytest

from krism import LowRankCube
from krism.errors import InputError
from krism.metrics import fit_gain, psnr, reconstruction_snr, sam


def test_known_values():
    assert psnr([10, 0, 0, 0], [11, 1, -1, 1]) == pytest.approx(20)
    assert reconstruction_snr([30, 40], [30, 40.5]) == pytest.approx(40)
    assert sam([1, 0], [3, 3]) == pytest.approx(45)
    assert sam([1, 0], [1, 1e-10]) == pytest.approx(np.degrees(1e-10), rel=1e-6, abs=0)
    assert psnr([1, 2], [1, 2]) == np.inf


def test_integer_cubes_do_not_overflow():
    assert psnr(np.uint8([200, 0]), np.uint8([180, 20])) == pytest.approx(20)


def test_sam_averages_over_the_lit_pixels_of_the_reference():
    assert sam([[1, 0], [0, 0], [1, 1]], [[1, 0], [5, 1], [0, 0]]) == pytest.approx(45)


def test_a_fitted_gain_undoes_a_scale():
    truth = np.array([1.0, 2, 3])
    assert psnr(truth, 4 * truth, gain=fit_gain(truth, 4 * truth)) == np.inf


def test_factors_score_as_their_dense_cube_over_several_blocks():
    rng = np.random.default_rng(0)
    cube = LowRankCube.from_factors(rng.random((2, 150, 100)), rng.random((2, 50)), np.arange(50))
    truth = rng.random(cube.shape)
    error = truth - cube.to_array(float)
    assert psnr(truth, cube) == pytest.approx(10 * np.log10(truth.max() ** 2 / np.mean(error**2)))
    assert sam(cube, truth) == pytest.approx(sam(cube.to_array(float), truth))


@pytest.mark.parametrize("pair", [([1, 2], [1]), ([], []), ([1, np.nan], [1, 2]), ([0, 0], [1, 2])])
def test_what_has_no_score_is_refused(pair):
    with pytest.raises(InputError):
        sam(*pair)
