"""The aperture's blur in space, with its adjoint, and the inverse of its blur in the rainbow."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

from krism.threads import WORKERS, in_parallel

# What lies outside the field, and numpy's name for that padding. "open" is more scene, unknown:
# it is estimated on a margin, which is mirrored beyond.
BORDERS: dict[str, Any] = {
    "open": "symmetric",
    "dark": "constant",
    "mirror": "symmetric",
    "reflect": "reflect",
    "edge": "edge",
    "wrap": "wrap",
}
# Frequencies across the columns that are worked on together, so that they stay in the cache.
CHUNK = 8
# A canvas of fewer pixels than this fits in the cache whole, and threads would only slow it.
SMALL_CANVAS = 2**14
# The RMS error that is allowed in a transfer function, in single and in double precision.
TOLERANCE = {4: 1e-4, 8: 1e-9}


@dataclass(frozen=True, eq=False)
class PsfModes:
    """Under a clear pupil, band b's PSF is ``gains[b] * sum(weights[b, l] * kernels[l])``.

    What a code adds to that is a sum of `lines`, each spread over the rows as `down` is. A
    "mixing" is an array whose last axis weighs first the kernels and then the lines.

    Attributes:
        kernels: (L, h, w), of odd sizes and centred.
        weights: (B, L).
        gains: (B,) the sum of each band's PSF.
        lines: (M, w) spreads across the columns. M is 0 without pattern diffraction.
    """

    kernels: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    lines: np.ndarray

    @classmethod
    def of_mixtures(
        cls, psfs: np.ndarray, weights: np.ndarray, *, keep_columns: bool = False
    ) -> Self:
        """The modes of bands whose PSFs are (B, n) mixtures of (n, h, w) ones, less dark rims."""
        psfs = _trimmed(psfs, keep_columns=keep_columns)
        flat = psfs.reshape(len(psfs), -1)
        gains = weights @ flat.sum(axis=1)
        power, axes = np.linalg.eigh(flat @ flat.T)
        axes = axes[:, power > 1e-14 * power[-1]]
        kernels = (axes.T @ flat).reshape(-1, *psfs.shape[1:])
        return cls(kernels, weights @ axes / gains[:, None], gains, np.zeros((0, psfs.shape[2])))

    @property
    def reach(self) -> tuple[int, int]:
        """How many rows and columns the kernels reach from their centre."""
        return self.kernels.shape[1] // 2, self.kernels.shape[2] // 2

    @property
    def mean(self) -> np.ndarray:
        """(h, w) the mean of the bands' PSFs."""
        return np.tensordot(self.weights.mean(axis=0), self.kernels, axes=1)

    @property
    def down(self) -> np.ndarray:
        """(h,) the mean spread over rows."""
        return self.mean.sum(axis=1)

    def with_rows_paired(self) -> Self:
        """The modes for images in which each pair of rows is made one."""
        reach = self.reach[0]
        apart = (
            np.arange(-reach, reach + 1) / 2 - np.arange(-reach // 2, (reach + 1) // 2 + 1)[:, None]
        )
        return replace(self, kernels=np.maximum(1 - np.abs(apart), 0) @ self.kernels)

    def spreads(self, axis: int) -> np.ndarray:
        """(L + M, h or w) each mode's spread over rows (axis 0) or over columns (axis 1)."""
        lines = self.lines if axis else np.outer(self.lines.sum(axis=1), self.down)
        return np.concatenate([self.kernels.sum(axis=2 - axis), lines])

    def transfers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(L + M, len(rows), len(columns)), at frequencies in cycles a pixel."""
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1)))
            for frequencies, reach in zip((rows, columns), self.reach, strict=True)
        )
        lines = (down @ self.down)[:, None] * (self.lines @ across.T)[:, None]
        return np.concatenate([down @ (self.kernels @ across.T), lines])


class ChannelBlur:
    """Convolution of a stack of images with the PSFs, under one kind of border.

    At one frequency across the columns, the PSFs' transfer functions are sums of a few profiles
    over the frequencies down the rows. So the blur is a small matrix product for each of them,
    and no matrix has to be stored for every frequency of the plane.

    Args:
        modes: The PSFs.
        shape: The (rows, columns) of an image.
        border: What lies outside it, one of `BORDERS`.
        dtype: The precision to work in.
        downs: (D, h) the spreads over rows that go with the `spreads` of `mix`, if it gets any.
    """

    def __init__(
        self,
        modes: PsfModes,
        shape: tuple[int, ...],
        border: str,
        dtype: type,
        downs: np.ndarray | None = None,
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self._complex = np.result_type(dtype, np.complex64)
        pairs = list(zip(shape, modes.reach, strict=True))
        # Darkness on one side of the canvas serves the other side too.
        sides = 1 if border == "dark" else 2
        self.padded = tuple(
            scipy.fft.next_fast_len(max(size + sides * reach, 2 * reach + 1), real=True)
            for size, reach in pairs
        )
        self._copies = [_copies(*pair, border) for pair in pairs]
        downs = modes.down[None][: len(modes.lines)] if downs is None else downs
        self._amounts, self._profiles = self._factorised(modes, downs)
        step = CHUNK if np.prod(self.padded) > SMALL_CANVAS else len(self._profiles)
        self._chunks = [slice(n, n + step) for n in range(0, len(self._profiles), step)]

    def _factorised(self, modes: PsfModes, downs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Amounts (columns, modes, R) and profiles (columns, R, rows), both over frequencies."""
        kernels = self._across(modes.kernels).transpose(2, 0, 1)
        powers, amounts = np.linalg.eigh(kernels @ kernels.conj().mT)
        allowed = TOLERANCE[np.dtype(self.dtype).itemsize] ** 2
        dropped = np.cumsum(powers.mean(axis=0)) * np.mean(modes.weights**2)
        amounts = amounts[:, :, min(np.sum(dropped < allowed), len(dropped) - 1) :]
        downs = np.broadcast_to(downs, (len(kernels), *downs.shape))
        profiles = np.concatenate([amounts.conj().mT @ kernels, downs], axis=1, dtype=self._complex)
        amounts = np.pad(amounts, ((0, 0), (0, len(modes.lines)), (0, downs.shape[1])))
        amounts[:, len(modes.kernels) :, -1] = self._across(modes.lines).T
        return amounts.astype(self._complex), scipy.fft.fft(_wrapped(profiles, self.padded[0]))

    def _across(self, spreads: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(_wrapped(spreads, self.padded[1]))

    def mix(self, mixing: np.ndarray, spreads: np.ndarray | None = None) -> None:
        """Set the blur from K sharp channels to J measured ones.

        Args:
            mixing: (J, K, modes) the weight of each mode.
            spreads: (J, K, D, w) further spreads across the columns, one for each of `downs`.
        """
        count, sharp, modes = mixing.shape
        flat = mixing.reshape(-1, modes).astype(self._complex) @ self._amounts
        matrices = flat.reshape(len(flat), count, sharp, -1)
        if spreads is not None:
            further = self._across(spreads.astype(self.dtype))
            matrices[..., -spreads.shape[2] :] += np.moveaxis(further, -1, 0)
        self._matrices = np.ascontiguousarray(matrices.mT).reshape(len(flat), -1, sharp)

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        """(J, rows, columns) the measured channels that (K, rows, columns) sharp ones give."""
        return self.inverse(self.mixed(self.transform(sharp)))

    def adjoint(self, blurred: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        return self.inverse(self.unmixed(self.transform(blurred, extended=False)), folded=True)

    def overlaps(self, masks: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """(I, K, modes): each mask's sum over each sharp channel, blurred by each mode."""
        return self.sums(masks, self.transform(sharp))

    def mixed(self, sharp: np.ndarray) -> np.ndarray:
        """`forward`, from a `transform` to a transform."""
        _, count, rows = self._profiles.shape
        result = np.empty((len(sharp), self._matrices.shape[1] // count, rows), self._complex)

        def over(part: slice) -> None:
            terms = (self._matrices[part] @ sharp[part]).reshape(-1, result.shape[1], count, rows)
            terms *= self._profiles[part, None]
            terms.sum(axis=2, out=result[part])

        in_parallel(over, self._chunks)
        return result

    def unmixed(self, blurred: np.ndarray) -> np.ndarray:
        """The adjoint of `mixed`."""
        result = np.empty((len(blurred), self._matrices.shape[2], self.padded[0]), self._complex)

        def over(part: slice) -> None:
            np.matmul(self._matrices[part].conj().mT, self._profiled(blurred, part), result[part])

        in_parallel(over, self._chunks)
        return result

    def sums(self, masks: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """`overlaps`, given the sharp channels' `transform`."""
        left = self.transform(masks, extended=False)
        left[1 : (self.padded[1] + 1) // 2] *= 2  # the half that rfft leaves out

        def over(part: slice) -> np.ndarray:
            sums = self._profiled(left, part).conj() @ sharp[part].mT
            sums = sums.reshape(len(sums), len(masks), -1, sharp.shape[1])
            return np.tensordot(sums, self._amounts[part], axes=((0, 2), (0, 2))).real

        total = np.sum(in_parallel(over, self._chunks), axis=0, dtype=float)
        return total / np.prod(self.padded)

    def transfers(self, weights: np.ndarray) -> np.ndarray:
        """What multiplies a `transform` to blur each channel by its own (K, modes) weights."""
        return weights.astype(self._complex) @ self._amounts @ self._profiles

    def _profiled(self, transform: np.ndarray, part: slice) -> np.ndarray:
        product = transform[part, :, None] * self._profiles[part, None].conj()
        return product.reshape(len(product), -1, self.padded[0])

    def transform(self, images: np.ndarray, *, extended: bool = True) -> np.ndarray:
        """(frequencies across, channels, frequencies down). `extended` applies the border."""
        rows, columns = self.shape
        result = np.zeros((self.padded[1] // 2 + 1, len(images), self.padded[0]), self._complex)
        down, across = self._copies if extended else ([], [])

        def one(index: int) -> None:
            canvas: np.ndarray = np.zeros((rows, self.padded[1]), self.dtype)
            canvas[:, :columns] = images[index]
            if across:
                places, origins = np.transpose(across)
                canvas[:, places] = canvas[:, origins]
            turned = result[:, index]
            turned[:, :rows] = scipy.fft.rfft(canvas).T
            if down:
                places, origins = np.transpose(down)
                turned[:, places] = turned[:, origins]

        in_parallel(one, range(len(images)))
        return scipy.fft.fft(result, overwrite_x=True, workers=WORKERS)

    def inverse(self, transform: np.ndarray, *, folded: bool = False) -> np.ndarray:
        """The images again. It spoils `transform`. `folded` applies the transpose of the border."""
        rows, columns = self.shape
        down, across = self._copies if folded else ([], [])
        turned = scipy.fft.ifft(transform, overwrite_x=True, workers=WORKERS)
        for place, source in down:
            turned[:, :, source] += turned[:, :, place]
        canvas = scipy.fft.irfft(
            turned[:, :, :rows].transpose(1, 2, 0), self.padded[1], workers=WORKERS
        )
        for place, source in across:
            canvas[:, :, source] += canvas[:, :, place]
        return canvas[:, :, :columns]


class Convolution:
    """One PSF (h, w), centred at (h // 2, w // 2), at work on single images of one shape.

    Attributes:
        transfer: Its transfer function, (frequencies across, 1, frequencies down).
    """

    def __init__(self, psf: np.ndarray, shape: tuple[int, ...], border: str = "dark") -> None:
        modes = PsfModes.of_mixtures(psf[None], np.ones((1, 1)))
        self._blur = ChannelBlur(modes, shape, border, np.float64)
        self.transfer = self._blur.transfers(modes.weights * modes.gains)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """The blurred image."""
        return self._blur.inverse(self._blur.transform(image[None]) * self.transfer)[0]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """The transpose of the blur, applied to an image."""
        transform = self._blur.transform(image[None], extended=False)
        return self._blur.inverse(transform * self.transfer.conj(), folded=True)[0]

    def filter(self, image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        """The image, on black, under any transfer function with the shape of `self.transfer`."""
        return self._blur.inverse(self._blur.transform(image[None], extended=False) * transfer)[0]


class SpectralInverse:
    """Finds the bands x that minimise ‖y − blur x‖² + roughness ‖∇x‖² + power ‖x‖².

    Args:
        blur: (S, B) from bands to samples. For uneven noise, divide its rows and y by the noise.
        roughness: The weight of the squared steps between neighbouring bands.
        power: The weight of the squared bands: one, or (B,). Bands that no sample sees are zero.

    Attributes:
        root: (B, B) the upper Cholesky factor of the normal matrix.
    """

    def __init__(
        self, blur: np.ndarray, roughness: float = 0.0, power: float | np.ndarray = 0.0
    ) -> None:
        self._blur, bands = blur, blur.shape[1]
        steps = np.diff(np.eye(bands), axis=0)
        normal = blur.T @ blur + roughness * steps.T @ steps
        floor = 1e-13 * np.trace(normal) / bands + 1e-300
        self.root = scipy.linalg.cholesky(normal + (power + floor) * np.eye(bands))

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The bands (B,) of a spectrum (S,), or those (n, B) of several (n, S)."""
        return scipy.linalg.cho_solve((self.root, False), (samples @ self._blur).T).T


def sources(size: int, reach: int, border: str) -> np.ndarray:
    """For each place from -reach to size + reach, the pixel that it copies, or -1 for darkness."""
    return np.pad(np.arange(1, size + 1), reach, mode=BORDERS[border]) - 1


def _wrapped(spreads: np.ndarray, size: int) -> np.ndarray:
    """Along the last axis, on a circle of `size` whose origin is the spreads' centre."""
    reach = spreads.shape[-1] // 2
    wrapped = np.zeros((*spreads.shape[:-1], size), spreads.dtype)
    wrapped[..., np.arange(-reach, reach + 1)] = spreads
    return wrapped


def _copies(size: int, reach: int, border: str) -> list[tuple[int, int]]:
    """(place, source) pairs that fill the padding. Places before the canvas wrap to its far end."""
    pairs = zip(range(-reach, size + reach), sources(size, reach, border).tolist(), strict=True)
    return [(place, source) for place, source in pairs if source >= 0 and not 0 <= place < size]


def _trimmed(psfs: np.ndarray, *, keep_columns: bool = False) -> np.ndarray:
    """Odd sizes, without the rims that hold no light."""
    psfs = np.pad(psfs, [(0, 0), *((0, 1 - size % 2) for size in psfs.shape[1:])])
    light = np.abs(psfs).sum(axis=0)
    window = []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        outside = np.cumsum(profile + profile[::-1])
        rim = min(int(np.sum(outside < 1e-9 * profile.sum())), len(profile) // 2)
        window.append(slice(rim, len(profile) - rim))
    return psfs[:, window[0], slice(None) if keep_columns else window[1]]
