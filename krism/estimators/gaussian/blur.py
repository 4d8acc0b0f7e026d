"""The blur from sharp channels to measured ones: a small matrix at each spatial frequency."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import fft

from krism.estimators.gaussian.threads import WORKERS, in_parallel
from krism.optics import Optics

# What lies outside the field, and numpy's name for that padding. "open" is more scene, unknown:
# it is estimated on a margin, whose last pixel is repeated beyond.
BORDERS: dict[str, Any] = {
    "open": "edge",
    "dark": "constant",
    "mirror": "symmetric",
    "reflect": "reflect",
    "edge": "edge",
    "wrap": "wrap",
}
CHUNK = 4096


@dataclass(frozen=True, eq=False)
class PsfModes:
    """Band b's PSF is ``gains[b] * sum(weights[b, l] * kernels[l])``, and sums to ``gains[b]``.

    kernels: (L, h, w), of odd sizes and centred.
    """

    kernels: np.ndarray
    weights: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, optics: Optics) -> Self:
        psfs = _trimmed(optics.psfs)
        flat = psfs.reshape(len(psfs), -1)
        weights = optics.psf_weights()
        gains = weights @ flat.sum(axis=1)
        power, axes = np.linalg.eigh(flat @ flat.T)
        axes = axes[:, power > 1e-10 * power[-1]]
        kernels = (axes.T @ flat).reshape(-1, *psfs.shape[1:])
        return cls(kernels, weights @ axes / gains[:, None], gains)

    @property
    def reach(self) -> tuple[int, int]:
        return self.kernels.shape[1] // 2, self.kernels.shape[2] // 2

    def transfers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(L, len(rows), len(columns)), at frequencies in cycles a pixel."""
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1)))
            for frequencies, reach in zip((rows, columns), self.reach, strict=True)
        )
        return down @ (self.kernels @ across.T)


def _trimmed(psfs: np.ndarray) -> np.ndarray:
    """Odd sizes, without the rims that hold no light."""
    psfs = np.pad(psfs, [(0, 0), *((0, 1 - size % 2) for size in psfs.shape[1:])])
    light = np.abs(psfs).sum(axis=0)
    window = []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        outside = np.cumsum(profile + profile[::-1])
        rim = min(int(np.sum(outside < 1e-9 * profile.sum())), len(profile) // 2)
        window.append(slice(rim, len(profile) - rim))
    return psfs[:, window[0], window[1]]


def sources(size: int, reach: int, border: str) -> np.ndarray:
    """For each place from -reach to size + reach, the pixel that it copies, or -1 for darkness."""
    return np.pad(np.arange(1, size + 1), reach, mode=BORDERS[border]) - 1


class Blur:
    """Convolution of a canvas with the PSFs, under one kind of border."""

    def __init__(self, modes: PsfModes, shape: tuple[int, int], border: str, dtype: type) -> None:
        self.shape, self.dtype = shape, dtype
        pairs = list(zip(shape, modes.reach, strict=True))
        # Darkness on one side of the canvas serves the other side too.
        sides = 1 if border == "dark" else 2
        self.padded = tuple(
            fft.next_fast_len(max(size + sides * reach, 2 * reach + 1), real=True)
            for size, reach in pairs
        )
        self._copies = [_copies(*pair, border) for pair in pairs]
        self._transfers = self._transform_kernels(modes)
        self._chunks = [slice(n, n + CHUNK) for n in range(0, self._transfers.shape[1], CHUNK)]
        self._matrices: list[np.ndarray] = []

    def _transform_kernels(self, modes: PsfModes) -> np.ndarray:
        kernels = modes.kernels
        is_even = np.abs(kernels - kernels[:, ::-1, ::-1]).max() < 1e-9 * np.abs(kernels).max()
        rows, columns = (np.arange(-reach, reach + 1) for reach in modes.reach)
        transfers = []
        for kernel in kernels:
            canvas = np.zeros(self.padded, self.dtype)
            canvas[np.ix_(rows, columns)] = kernel
            transfer = fft.rfft2(canvas, workers=WORKERS).ravel()
            transfers.append(transfer.real.copy() if is_even else transfer)
        return np.stack(transfers)

    def mix(self, mixing: np.ndarray) -> None:
        """Set the (J, K, L) weights of the kernels between channels."""
        flat: np.ndarray = mixing.reshape(-1, mixing.shape[2]).astype(self.dtype)
        self._matrices.clear()  # before their successors take as much memory
        self._matrices = in_parallel(
            lambda part: (flat @ self._transfers[:, part]).reshape(*mixing.shape[:2], -1),
            self._chunks,
        )

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        blurred = self._inverse(self._multiply(self._extended_transform(sharp), adjoint=False))
        return blurred[:, : self.shape[0], : self.shape[1]]

    def adjoint(self, blurred: np.ndarray) -> np.ndarray:
        canvas = self._inverse(self._multiply(self._transform(blurred), adjoint=True))
        rows, columns = self.shape
        for place, source in self._copies[0]:
            canvas[:, source] += canvas[:, place]
        canvas = canvas[:, :rows]
        for place, source in self._copies[1]:
            canvas[:, :, source] += canvas[:, :, place]
        return canvas[:, :, :columns]

    def overlaps(self, masks: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """(I, K, L): each mask's sum over each sharp channel, blurred by each kernel."""
        left = self._transform(masks.astype(self.dtype))
        left[:, :, 1 : (self.padded[1] + 1) // 2] *= 2  # the half that rfft leaves out
        left = left.reshape(len(masks), -1)
        right = self._extended_transform(sharp).reshape(len(sharp), -1)

        def over(part: slice) -> np.ndarray:
            blurred = right[:, None, part] * self._transfers[:, part]
            pairs = blurred.reshape(-1, blurred.shape[2]).view(self.dtype)
            return left[:, part].view(self.dtype) @ pairs.T

        total = np.sum(in_parallel(over, self._chunks), axis=0, dtype=float)
        return total.reshape(len(masks), len(sharp), -1) / np.prod(self.padded)

    def _extended_transform(self, sharp: np.ndarray) -> np.ndarray:
        rows, columns = self.shape
        canvas: np.ndarray = np.zeros((len(sharp), *self.padded), self.dtype)
        canvas[:, :rows, :columns] = sharp
        for place, source in self._copies[1]:
            canvas[:, :rows, place] = sharp[:, :, source]
        for place, source in self._copies[0]:
            canvas[:, place] = canvas[:, source]
        return self._transform(canvas)

    def _transform(self, images: np.ndarray) -> np.ndarray:
        return fft.rfft2(images, self.padded, workers=WORKERS)

    def _inverse(self, spectra: np.ndarray) -> np.ndarray:
        # In two steps, since irfft2 would copy its input.
        spectra = fft.ifft(spectra, axis=1, overwrite_x=True, workers=WORKERS)
        return fft.irfft(spectra, self.padded[1], workers=WORKERS)

    def _multiply(self, spectra: np.ndarray, *, adjoint: bool) -> np.ndarray:
        rule = "jkf,jf->kf" if adjoint else "jkf,kf->jf"
        flat = spectra.reshape(len(spectra), -1)

        def in_place(index: int) -> None:
            matrices, part = self._matrices[index], flat[:, self._chunks[index]]
            if np.iscomplexobj(matrices):
                part[:] = np.einsum(rule, matrices.conj() if adjoint else matrices, part)
            else:
                part.real = np.einsum(rule, matrices, part.real.copy())
                part.imag = np.einsum(rule, matrices, part.imag.copy())

        in_parallel(in_place, range(len(self._chunks)))
        return flat.reshape(spectra.shape)


def _copies(size: int, reach: int, border: str) -> list[tuple[int, int]]:
    """(place, source) pairs that fill the padding. Places before the canvas wrap to its far end."""
    pairs = zip(range(-reach, size + reach), sources(size, reach, border).tolist(), strict=True)
    return [(place, source) for place, source in pairs if source >= 0 and not 0 <= place < size]
