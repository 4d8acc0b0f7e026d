"""The image plane, where the scene is blurred by the coded aperture at each wavelength."""

import numpy as np
from scipy import fft, linalg

from sim_iocs.pupil import LineSpreads
from sim_iocs.scenes import Scene, centred

# The RMS error that any band may have, as a share of itself, on a scene of white noise.
# A photon-limited pixel of 10,000 electrons is thirty times noisier.
TOLERANCE = 3e-4
# Beyond this many components, a scene's faintest keep the blur of the unshaded aperture.
SHADED_COMPONENTS = 32
# This many frequencies at a time stay in the processor's cache.
_FREQUENCIES = 16


class _Canvas:
    """An FFT's grid for the field, and for as much of a target around it as can blur into it."""

    def __init__(self, scene: Scene, spreads: LineSpreads) -> None:
        self._scene, field = scene, np.array(scene.field_shape)
        reach = np.array([spreads.down.shape[1], spreads.across.shape[1]]) // 2
        margin = np.clip(-((field - scene.images.shape[1:]) // 2), 0, reach)
        self.shape = tuple(field + 2 * margin)
        self.window = tuple(map(slice, margin, margin + field))
        reach = np.minimum(reach, margin + field - 1)
        # The slot's tails are so faint that the farthest may wrap around, which halves the grid.
        beyond = np.cumsum(spreads.down[:, ::-1], axis=1).max(axis=0)[: spreads.down.shape[1] // 2]
        clear = min(np.count_nonzero(beyond > TOLERANCE / 3), reach[0]), reach[1]
        sizes = np.maximum(margin + field + clear, self.shape)
        self.padded = [fft.next_fast_len(size, real=True) for size in sizes]
        self._reach = np.minimum(reach, (np.array(self.padded) - 1) // 2)

    def along_rows(self, image: np.ndarray) -> np.ndarray:
        """(frequencies, rows): the transform of each row."""
        return fft.rfft(centred(self._scene.with_margin(image), self.shape), self.padded[1]).T

    def rows(self, transform: np.ndarray) -> np.ndarray:
        """The field's rows (frequencies, rows), from a transform along both axes."""
        return fft.ifft(transform, overwrite_x=True)[:, self.window[0]]

    def image(self, rows: np.ndarray) -> np.ndarray:
        """What the field stop lets through, from the transforms (frequencies, rows) of its rows."""
        return fft.irfft(rows.T, self.padded[1])[:, self.window[1]]

    def transfer(self, spreads: np.ndarray, axis: int) -> np.ndarray:
        """The transfer functions, along one axis, of centred line spreads (bands, taps)."""
        middle, reach = spreads.shape[1] // 2, self._reach[axis]
        wrapped = np.zeros((len(spreads), self.padded[axis]), dtype=np.float32)
        wrapped[:, : reach + 1] = spreads[:, middle : middle + reach + 1]
        wrapped[:, self.padded[axis] - reach :] = spreads[:, middle - reach : middle]
        return (fft.rfft if axis else fft.fft)(wrapped)


class BlurredScene:
    """The blurred cube, held as a few of its bands and the mixtures that give all the others."""

    def __init__(self, scene: Scene, spreads: LineSpreads) -> None:
        bands, self._mixtures = _spanning_bands(scene.spectra, spreads)
        canvas = _Canvas(scene, spreads)
        down, across = canvas.transfer(spreads.down, 0), canvas.transfer(spreads.across, 1)
        self._shape = scene.field_shape
        self._layers = np.empty((len(bands), np.prod(self._shape)), dtype=np.float32)

        def transformed(image: np.ndarray) -> np.ndarray:
            return fft.fft(canvas.along_rows(image), canvas.padded[0])

        # A target is one picture, whose transform serves every band.
        only = transformed(scene.images[0]) if len(scene.images) == 1 else None
        for layer, band in zip(self._layers, bands, strict=True):
            used = _support(scene.spectra[:, band])
            shares = scene.spectra[used, band].astype(np.float32)
            if only is None:
                transform, share = transformed(np.tensordot(shares, scene.images[used], 1)), 1
            else:
                transform, share = only, shares[0]
            rows = [
                canvas.rows(transform[first : first + _FREQUENCIES] * down[band])
                for first in range(0, len(transform), _FREQUENCIES)
            ]
            layer[:] = canvas.image(np.concatenate(rows) * (share * across[band, :, None])).ravel()

    def image(self, weights: np.ndarray) -> np.ndarray:
        """(..., rows, columns) the sum of the bands under weights (..., bands)."""
        mixed = (weights @ self._mixtures.T).astype(np.float32)
        return (mixed @ self._layers).reshape(*weights.shape[:-1], *self._shape)

    def spectrum(self, masks: np.ndarray) -> np.ndarray:
        """(..., bands) the sum of the pixels under masks (..., rows, columns)."""
        flat = masks.astype(np.float32, copy=False).reshape(*masks.shape[:-2], -1)
        return flat @ self._layers.T @ self._mixtures


class SharpScene:
    """The scene before the aperture, for a blur along the rows that changes with every pattern.

    Attributes:
        whole: Whether it holds all of the scene, and not only its leading components.
    """

    def __init__(self, scene: Scene, spreads: LineSpreads) -> None:
        self.whole = len(scene.images) <= SHADED_COMPONENTS
        images, self._spectra = (scene.images, scene.spectra) if self.whole else _leading(scene)
        self._canvas = canvas = _Canvas(scene, spreads)
        shape = (canvas.padded[1] // 2 + 1, len(images), canvas.shape[0])
        self._transforms = np.empty(shape, dtype=np.complex64)
        for index, image in enumerate(images):
            self._transforms[:, index] = canvas.along_rows(image)
        # The open slot's spread changes so smoothly with wavelength that a few shapes span it.
        mixtures, values, shapes = np.linalg.svd(spreads.down.astype(float), full_matrices=False)
        kept = values > TOLERANCE * values[0]
        self._down = canvas.transfer(shapes[kept], 0)
        self._down_mixtures = (mixtures * values)[:, kept].T

    def image(self, weights: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The sum of the bands under weights (bands,), each with its spread (bands, taps)."""
        shares = (self._down_mixtures * weights)[:, None] * self._spectra
        transfer = self._canvas.transfer(across, 1)
        filters = shares.reshape(-1, len(weights)).astype(np.float32) @ transfer.view(np.float32)
        # Real products are the quicker: a filter's real and imaginary parts are applied apart.
        by_frequency = np.ascontiguousarray(filters.T).reshape(-1, 2 * len(shares), shares.shape[1])
        canvas, rows = self._canvas, []
        for first in range(0, len(by_frequency), _FREQUENCIES):
            some = slice(first, first + _FREQUENCIES)
            parts = (by_frequency[some] @ self._transforms[some].view(np.float32)).view("c8")
            real, imaginary = np.split(parts, 2, axis=1)
            imaginary *= 1j
            real += imaginary
            transforms = fft.fft(real, canvas.padded[0])
            transforms *= self._down
            rows.append(canvas.rows(transforms.sum(axis=1)))
        return canvas.image(np.concatenate(rows))


def _leading(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The images and spectra of a scene's strongest components."""
    pixels = scene.images.reshape(len(scene.images), -1)
    gram = scene.spectra.T @ (pixels @ pixels.T) @ scene.spectra
    spectra = np.linalg.eigh(gram)[1][:, -SHADED_COMPONENTS:].T
    return np.tensordot((spectra @ scene.spectra.T).astype(np.float32), scene.images, 1), spectra


def _support(values: np.ndarray) -> slice:
    """From the first value that is not zero to the last."""
    nonzero = values != 0
    return slice(nonzero.argmax(), len(values) - nonzero[::-1].argmax())


def _spanning_bands(spectra: np.ndarray, spreads: LineSpreads) -> tuple[np.ndarray, np.ndarray]:
    """The bands (r,) that span the blurred cube, whatever its images, and mixtures (r, bands).

    A blurred band is a Kronecker product of its mixture of images and its two line spreads, so
    the bands' Gram matrix is a product of three, and a pivoted Cholesky factor picks from it.
    """
    down, across = spreads.down.astype(float), spreads.across.astype(float)
    gram = (spectra.T @ spectra) * (down @ down.T) * (across @ across.T)
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    gram = gram / np.outer(norms, norms)
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=TOLERANCE**2)
    bands = order[:rank] - 1
    mixtures = linalg.cho_solve((factor[:rank, :rank], False), gram[bands])
    return bands, mixtures * norms / norms[bands, None]
