import numpy as np
import pytest
from scipy import ndimage, signal

import krism
from krism.array_bench import ArrayBench
from krism.diffraction import design_optics


@pytest.fixture(scope="session")
def patchwork():
    """Makes cubes of textured patches of five materials, with smooth spectra."""

    def make(rows=40, columns=48, bands=32, seed=0):
        rng = np.random.default_rng(seed)
        fields = ndimage.gaussian_filter(rng.standard_normal((5, rows, columns)), (0, 3, 3))
        texture = np.exp(0.5 * ndimage.gaussian_filter(rng.standard_normal((rows, columns)), 1))
        waves = np.cos(np.pi * np.outer(np.arange(6), np.linspace(0, 1, bands)))
        spectra = np.exp(0.6 * rng.standard_normal((5, 6)) / np.arange(1, 7) @ waves)
        cube = spectra[fields.argmax(axis=0)] * texture[..., None]
        return cube / cube.max()

    return make


@pytest.fixture(scope="session")
def optics_for(small_design):
    def make(cube):
        wavelengths_nm = np.linspace(400, 700, cube.shape[2])
        pixel_um = small_design.camera.pixel_um
        return design_optics(small_design.optics, pixel_um, cube.shape[:2], wavelengths_nm)

    return make


@pytest.fixture(scope="session")
def padded_bench():
    """Makes a bench whose blur is SciPy's, on a cube that is padded in one of NumPy's ways."""

    def make(cube, optics, mode="constant", camera="10ke", crop=0):
        psfs = np.tensordot(optics.psf_weights(), optics.psfs, axes=1).transpose(1, 2, 0)
        padding = [((n - 1) // 2, n // 2) for n in psfs.shape[:2]]
        padded = np.pad(cube, [*padding, (0, 0)], mode=mode)
        blurred = signal.fftconvolve(padded, psfs, "valid", axes=(0, 1))
        blurred = blurred[crop : len(cube) - crop, crop : cube.shape[1] - crop]
        unblurred = krism.Optics(
            optics.shape, optics.wavelengths_nm, optics.spectral_blur, np.ones((1, 1, 1)), [550]
        )
        return ArrayBench(blurred, unblurred, camera)

    return make


@pytest.fixture(scope="session")
def run(patchwork, optics_for):
    """A cube, its optics, its frames, and the default result."""
    cube = patchwork()
    optics = optics_for(cube)
    frames = krism.acquire(ArrayBench(cube, optics), optics)
    return cube, optics, frames, krism.reconstruct(frames, optics)
