"""Multi-frame CASSI (Kittle, Choi, Wagadarikar and Brady, 2010), which needs other hardware.

A random mask moves by a row between frames, and a prism shifts each band by one more column.
It has an open pupil, so it gets no diffraction blur.
"""

import numpy as np
from scipy import ndimage

from krism.array_bench import Camera
from krism.estimators.wavelet import recover, shrink

ITERATIONS = 80
COMPONENTS = 6
THRESHOLD = 0.5


class Cassi:
    """Cubes are (bands, rows, columns) here."""

    def __init__(self, shape: tuple[int, int, int], frames: int, seed: int = 0) -> None:
        self._shape = shape
        self._rng = np.random.default_rng(seed)
        _, rows, columns = shape
        tall = self._rng.integers(2, size=(rows + frames, columns)).astype(np.float32)
        self._masks = np.array([tall[shift : shift + rows] for shift in range(frames)])

    def expose(self, cube: np.ndarray, camera: Camera) -> tuple[np.ndarray, float, float]:
        """The frames, their mean variance, and their total exposure."""
        frames = [camera.expose(light, self._rng) for light in self.project(cube)]
        values, variances, exposures = zip(*frames, strict=True)
        return np.array(values, np.float32), float(np.mean(variances)), sum(exposures)

    def project(self, cube: np.ndarray) -> np.ndarray:
        bands, rows, columns = self._shape
        frames = np.zeros((len(self._masks), rows, columns + bands - 1), np.float32)
        for band, image in enumerate(cube):
            frames[:, :, band : band + columns] += self._masks * image
        return frames

    def back_project(self, frames: np.ndarray) -> np.ndarray:
        bands, _, columns = self._shape
        windows = (frames[:, :, band : band + columns] for band in range(bands))
        return np.array([np.einsum("frc,frc->rc", self._masks, window) for window in windows])

    def solve(self, frames: np.ndarray, noise_power: float) -> np.ndarray:
        bands, _, columns = self._shape
        count = len(frames)
        overlap = np.convolve(np.ones(bands), np.ones(columns))
        # A pixel's Gram matrix over the frames is near overlap × (I + 1 1ᵀ) / 4. This inverts
        # that, and allows for its random spread.
        steps = (4 / (np.sqrt(overlap) + np.sqrt(count)) ** 2).astype(np.float32)

        def correction(cube: np.ndarray) -> np.ndarray:
            misfit = frames - self.project(cube)
            return self.back_project(steps * (misfit - misfit.sum(axis=0) / (count + 1)))

        threshold = THRESHOLD * np.sqrt(noise_power * count) * steps.min()
        return recover(correction, _shrink_components, self._shape, threshold, ITERATIONS)


def _shrink_components(cube: np.ndarray, threshold: float, shift: np.ndarray) -> np.ndarray:
    """Wavelets across each of the principal spectra, which beat treating every band alone."""
    smooth = ndimage.uniform_filter(cube, (0, 4, 4))[:, ::2, ::2].reshape(len(cube), -1)
    axes = np.linalg.eigh(smooth.astype(float) @ smooth.T)[1][:, -COMPONENTS:].astype(np.float32)
    return np.tensordot(axes, shrink(np.tensordot(axes.T, cube, axes=1), threshold, shift), axes=1)
