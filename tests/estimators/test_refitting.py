from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import spectral_blur


@pytest.fixture(scope="module")
def fine(patchwork, optics_for):
    """A cube whose bands are narrower than the code's bits, its optics, and its PSNR."""
    cube = patchwork(32, 32, 100)
    optics = optics_for(cube)
    result = krism.reconstruct(krism.acquire(ArrayBench(cube, optics), optics), optics)
    assert (result.provenance["code_widening"], result.provenance["rainbow_shift_nm"]) == (0, 0)
    return cube, optics, krism.psnr(cube, result)


@pytest.mark.parametrize(("widening", "shift_nm"), [(0.015, 0), (0, 1.2)])
@pytest.mark.slow
def test_a_code_or_a_rainbow_that_has_changed_is_refitted(fine, widening, shift_nm):
    cube, optics, calibrated_db = fine
    pupil = optics.pupil
    blur = spectral_blur(
        pupil.bits,
        pupil.bit_nm * (1 + widening),
        optics.wavelengths_nm,
        pupil.samples_nm - shift_nm,
    )
    true = replace(optics, spectral_blur=blur, psf_nm=optics.psf_nm * (1 + widening))
    optics = replace(optics, pupil=None)
    result = krism.reconstruct(krism.acquire(ArrayBench(cube, true), optics), optics)
    assert result.provenance["code_widening"] == pytest.approx(widening, abs=0.003)
    assert result.provenance["rainbow_shift_nm"] == pytest.approx(shift_nm, abs=0.2)
    assert krism.psnr(cube, result) > calibrated_db - 0.5
    assert "calibrate again" in result.warnings[0]


@pytest.mark.slow
def test_masks_that_lie_a_pixel_off_are_registered(run):
    cube, optics, frames, registered = run
    bench = ArrayBench(cube, optics, seed=1)

    def shifted(frame):
        mask = ndimage.shift(frame.pattern, (1, -1), order=0, mode="nearest")
        return replace(frame, values=bench.spectrum(mask)[0])

    frames = [shifted(frame) if frame.product == "spectrum" else frame for frame in frames]
    result = krism.reconstruct(frames, optics)
    np.testing.assert_allclose(result.provenance["mask_shift_px"], (1, -1), atol=0.7)
    assert krism.psnr(cube, result) > krism.psnr(cube, registered) - 1


def test_light_from_just_beyond_the_waveband_does_not_make_its_ends_ring(patchwork, optics_for):
    cube = patchwork(32, 32, 130)
    true = replace(optics_for(cube), pupil=None)
    # A third of a band's light passes at each end, and the optics count it in the outer band.
    cube[..., [0, -1]] *= 0.3
    known = replace(
        true,
        wavelengths_nm=true.wavelengths_nm[1:-1],
        spectral_blur=true.spectral_blur[:, 1:-1] * np.r_[1.3, np.ones(126), 1.3],
    )
    result = krism.reconstruct(krism.acquire(ArrayBench(cube, true, "60dB"), known), known)
    np.testing.assert_allclose(result.mean_spectrum(), cube.mean(axis=(0, 1))[1:-1], rtol=0.03)
