"""The image plane, where the scene is blurred by the coded aperture at each wavelength."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import fft, linalg, sparse

from krism.diffraction import psf_half_shape
from krism.instrument.design import Design
from krism.threads import in_parallel
from sim_iocs.hidden import HiddenErrors
from sim_iocs.scenes import Scene, centred

CELLS_PER_BIT = 8
SLOT_CELLS = 256

# The RMS error that any band may have, as a share of itself, on a scene of white noise.
# A photon-limited pixel of 10,000 electrons is thirty times noisier.
TOLERANCE = 3e-4
# Beyond this many components, a scene's faintest keep the blur of the unshaded aperture.
SHADED_COMPONENTS = 32
# The frequencies that are worked on at a time have about this many values, to stay in the cache.
_CHUNK_VALUES = 12_000
_THREADED_PIXELS = 2**18

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class LineSpreads:
    """The aperture is a product of two profiles, so its PSF is one too. Each is (bands, taps)."""

    down: np.ndarray
    across: np.ndarray


class Pupil:
    """The aperture as each wavelength meets it, with the bench's defocus.

    Args:
        design: The instrument.
        errors: The bench's hidden errors.
        wavelengths_nm: (bands,) the wavelengths.
        reach_px: The rows and columns out to which an uncut PSF is needed. With None it is cut
            where it leaves out 2% of the light, and scaled back to a sum of 1.

    Attributes:
        cells_nm: (bands, cells) where each cell of the aperture lies in the rainbow plane.
    """

    def __init__(
        self,
        design: Design,
        errors: HiddenErrors,
        wavelengths_nm: np.ndarray,
        reach_px: tuple[int, int] | None = None,
    ) -> None:
        optics, pixel_um = errors.optics(design), design.camera.pixel_um
        scale_um2 = wavelengths_nm[:, None] * optics.focal_length_mm
        defocus_um = errors.focus_um(design, wavelengths_nm)[:, None]
        curvature = np.pi * defocus_um / (scale_um2 * 1000 * optics.focal_length_mm)
        # A grating that is not quite in the image plane tilts each wavelength's wavefront.
        tilt = 2 * np.pi * pixel_um * errors.slide_px(design, wavelengths_nm)[:, None] / scale_um2

        def axis(index: int, open_share: np.ndarray, width_um: float) -> _Axis:
            cell_um = width_um / len(open_share)
            place_um = cell_um * np.arange(len(open_share))
            # About the centroid of the open bits, so that defocus does not shift the image.
            place_um -= np.average(place_um, weights=open_share)
            amplitude = open_share * np.exp(1j * (curvature * place_um + index * tilt) * place_um)
            cut_px = psf_half_shape(optics, pixel_um)[index]
            cells_per_cycle = scale_um2[:, 0] / (pixel_um * cell_um)
            return _Axis(amplitude, cells_per_cycle, cut_px, reach_px[index] if reach_px else None)

        cells = CELLS_PER_BIT * len(optics.code_bits)
        width_um = len(optics.code_bits) * optics.bit_width_um
        edges_um = np.linspace(-width_um / 2, width_um / 2, cells + 1)
        places_um, passed = errors.aperture_profile(design)
        gathered = np.concatenate([[0], np.cumsum(np.diff(places_um) * np.sqrt(passed))])
        open_share = np.diff(np.interp(edges_um, places_um, gathered)) / (width_um / cells)
        self._down = axis(0, np.ones(SLOT_CELLS), 1000 * optics.aperture_height_mm).spread()
        self._across = axis(1, open_share, width_um)
        centres_nm = (edges_um[1:] + edges_um[:-1]) / 2 / optics.dispersion_um_per_nm
        self.cells_nm = wavelengths_nm[:, None] + centres_nm

    @cached_property
    def spreads(self) -> LineSpreads:
        """The PSF of the unshaded aperture."""
        return LineSpreads(self._down, self._across.spread())

    def shaded(self, amplitude: np.ndarray) -> np.ndarray:
        """(bands, taps) the spread across, under a complex amplitude (bands, cells)."""
        return self._across.spread(amplitude)


class _Axis:
    """A row of cells. Its transfer function is its autocorrelation, linear between whole cells."""

    def __init__(
        self, amplitude: np.ndarray, cells_per_cycle: np.ndarray, cut_px: int, reach_px: int | None
    ) -> None:
        self._amplitude = amplitude.astype(np.complex64)
        self._cut, self._half = reach_px is None, cut_px if reach_px is None else reach_px
        self._period = fft.next_fast_len(max(6 * cut_px + 64, 5 * self._half // 2), real=True)
        bands, cells = amplitude.shape
        self._lags = fft.next_fast_len(2 * cells)

        # Pixels average the light, and fold the frequencies above their own onto lower ones.
        folds = int(np.ceil(cells / cells_per_cycle.min()))
        cycles = fft.rfftfreq(self._period)[:, None] + np.arange(-folds, folds + 1)
        band, frequency, fold = np.nonzero(np.abs(cycles) < cells / cells_per_cycle[:, None, None])
        lag = -cycles[frequency, fold] * cells_per_cycle[band]
        below = np.floor(lag).astype(int)
        weights = np.sinc(cycles)[frequency, fold] * np.stack([1 - (lag - below), lag - below])
        rows = np.tile(band * len(cycles) + frequency, 2).astype(np.int32)
        columns = (band * self._lags + np.stack([below, below + 1]) % self._lags).astype(np.int32)
        self._to_transfer = sparse.csr_array(
            (weights.ravel().astype(np.float32), (rows, columns.ravel())),
            shape=(bands * len(cycles), bands * self._lags),
        )

    def spread(self, shading: np.ndarray | float = 1.0) -> np.ndarray:
        """(bands, taps) the share of a point's light in each pixel."""
        waves = fft.fft((self._amplitude * shading).astype(np.complex64), self._lags)
        correlation = fft.ifft(waves.real**2 + waves.imag**2).ravel()
        transfer = self._to_transfer @ correlation.real + 1j * (
            self._to_transfer @ correlation.imag
        )
        whole = fft.irfft(transfer.reshape(len(waves), -1), self._period)
        spread = np.hstack([whole[:, self._period - self._half :], whole[:, : self._half + 1]])
        total = (spread if self._cut else whole).sum(axis=1, keepdims=True)
        return spread / np.maximum(total, 1e-30)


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
        step = max(_CHUNK_VALUES // self.padded[0], 1)
        self.chunks = [slice(n, n + step) for n in range(0, self.padded[1] // 2 + 1, step)]

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """The work for each item, on several threads if the grid is large enough to gain by it."""
        is_large = np.prod(self.padded) > _THREADED_PIXELS
        return in_parallel(work, items) if is_large else list(map(work, items))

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

        def blur(index: int) -> None:
            layer, band = self._layers[index], bands[index]
            used = _support(scene.spectra[:, band])
            shares = scene.spectra[used, band].astype(np.float32)
            if only is None:
                transform, share = transformed(np.tensordot(shares, scene.images[used], 1)), 1
            else:
                transform, share = only, shares[0]
            rows = [canvas.rows(transform[some] * down[band]) for some in canvas.chunks]
            layer[:] = canvas.image(np.concatenate(rows) * (share * across[band, :, None])).ravel()

        canvas.each(blur, range(len(bands)))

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
        by_image = self._transforms.swapaxes(0, 1)
        canvas.each(lambda n: np.copyto(by_image[n], canvas.along_rows(images[n])), range(shape[1]))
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
        canvas = self._canvas

        def rows_of(some: slice) -> np.ndarray:
            parts = (by_frequency[some] @ self._transforms[some].view(np.float32)).view("c8")
            real, imaginary = np.split(parts, 2, axis=1)
            imaginary *= 1j
            real += imaginary
            transforms = fft.fft(real, canvas.padded[0])
            transforms *= self._down
            return canvas.rows(transforms.sum(axis=1))

        return canvas.image(np.concatenate(canvas.each(rows_of, canvas.chunks)))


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
