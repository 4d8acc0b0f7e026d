"""The blur from sharp channels to measured ones: a small matrix at each spatial frequency."""

from typing import Any

import numpy as np
from scipy import fft

from krism.estimators.gaussian.psf_modes import PsfModes
from krism.estimators.gaussian.threads import WORKERS, in_parallel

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
# The RMS error that is allowed in a transfer function, in single and in double precision.
TOLERANCE = {4: 1e-4, 8: 1e-9}


def sources(size: int, reach: int, border: str) -> np.ndarray:
    """For each place from -reach to size + reach, the pixel that it copies, or -1 for darkness."""
    return np.pad(np.arange(1, size + 1), reach, mode=BORDERS[border]) - 1


class ChannelBlur:
    """Convolution of a stack of images with the PSFs, under one kind of border.

    At one frequency across the columns, the PSFs' transfer functions are sums of a few profiles
    over the frequencies down the rows. So the blur is a small matrix product for each of them,
    and no matrix has to be stored for every frequency of the plane.
    """

    def __init__(self, modes: PsfModes, shape: tuple[int, ...], border: str, dtype: type) -> None:
        self.shape, self.dtype = shape, dtype
        self._complex = np.result_type(dtype, np.complex64)
        pairs = list(zip(shape, modes.reach, strict=True))
        # Darkness on one side of the canvas serves the other side too.
        sides = 1 if border == "dark" else 2
        self.padded = tuple(
            fft.next_fast_len(max(size + sides * reach, 2 * reach + 1), real=True)
            for size, reach in pairs
        )
        self._copies = [_copies(*pair, border) for pair in pairs]
        self._amounts, self._profiles = self._factorised(modes)
        self._chunks = [slice(n, n + CHUNK) for n in range(0, len(self._profiles), CHUNK)]

    def _factorised(self, modes: PsfModes) -> tuple[np.ndarray, np.ndarray]:
        """Amounts (columns, modes, R) and profiles (columns, R, rows), both over frequencies."""
        kernels = _centred_transform(modes.kernels, self.padded[1], fft.rfft).transpose(2, 0, 1)
        powers, amounts = np.linalg.eigh(kernels @ kernels.conj().mT)
        allowed = TOLERANCE[np.dtype(self.dtype).itemsize] ** 2
        dropped = np.cumsum(powers.mean(axis=0)) * np.mean(modes.weights**2)
        amounts = amounts[:, :, min(np.sum(dropped < allowed), len(dropped) - 1) :]
        profiles = amounts.conj().mT @ kernels
        if len(modes.lines):
            down = np.broadcast_to(modes.down, (len(profiles), 1, len(modes.down)))
            profiles = np.concatenate([profiles, down], axis=1)
            amounts = np.pad(amounts, ((0, 0), (0, len(modes.lines)), (0, 1)))
            lines = _centred_transform(modes.lines, self.padded[1], fft.rfft)
            amounts[:, len(modes.kernels) :, -1] = lines.T
        return amounts, _centred_transform(profiles.astype(self._complex), self.padded[0], fft.fft)

    def mix(self, mixing: np.ndarray) -> None:
        """Set the (J, K, modes) weights from K sharp channels to J measured ones."""
        flat = mixing.reshape(-1, mixing.shape[2]).astype(self._complex)
        matrices = flat @ self._amounts.astype(self._complex)
        self._matrices = matrices.reshape(len(matrices), len(mixing), -1)

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        """(J, rows, columns) the measured channels that (K, rows, columns) sharp ones give."""
        given = self._transform(sharp, extended=True)
        result = np.empty((len(given), self._matrices.shape[1], self.padded[0]), self._complex)

        def over(part: slice) -> None:
            np.matmul(self._matrices[part], self._profiled(given, part), out=result[part])

        in_parallel(over, self._chunks)
        return self._inverse(result, folded=False)

    def adjoint(self, blurred: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        given = self._transform(blurred, extended=False)
        count = self._matrices.shape[2] // self._profiles.shape[1]
        result = np.empty((len(given), count, self.padded[0]), self._complex)

        def over(part: slice) -> None:
            mixed = self._matrices[part].conj().mT @ given[part]
            mixed = mixed.reshape(len(mixed), count, -1, self.padded[0])
            mixed *= self._profiles[part, None].conj()
            mixed.sum(axis=2, out=result[part])

        in_parallel(over, self._chunks)
        return self._inverse(result, folded=True)

    def overlaps(self, masks: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """(I, K, modes): each mask's sum over each sharp channel, blurred by each mode."""
        left = self._transform(masks, extended=False)
        left[1 : (self.padded[1] + 1) // 2] *= 2  # the half that rfft leaves out
        right = self._transform(sharp, extended=True)

        def over(part: slice) -> np.ndarray:
            sums = left[part].conj() @ self._profiled(right, part).mT
            sums = sums.reshape(len(sums), len(masks) * len(sharp), -1)
            return np.tensordot(sums, self._amounts[part], axes=((0, 2), (0, 2))).real

        total = np.sum(in_parallel(over, self._chunks), axis=0)
        return total.reshape(len(masks), len(sharp), -1) / np.prod(self.padded)

    def _profiled(self, transform: np.ndarray, part: slice) -> np.ndarray:
        product = transform[part, :, None] * self._profiles[part, None]
        return product.reshape(len(product), -1, self.padded[0])

    def _transform(self, images: np.ndarray, *, extended: bool) -> np.ndarray:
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
            turned[:, :rows] = fft.rfft(canvas).T
            if down:
                places, origins = np.transpose(down)
                turned[:, places] = turned[:, origins]

        in_parallel(one, range(len(images)))
        return fft.fft(result, overwrite_x=True, workers=WORKERS)

    def _inverse(self, transform: np.ndarray, *, folded: bool) -> np.ndarray:
        """The images again. `folded` applies the transpose of the border."""
        rows, columns = self.shape
        down, across = self._copies if folded else ([], [])
        turned = fft.ifft(transform, overwrite_x=True, workers=WORKERS)
        for place, source in down:
            turned[:, :, source] += turned[:, :, place]
        canvas = fft.irfft(turned[:, :, :rows].transpose(1, 2, 0), self.padded[1], workers=WORKERS)
        for place, source in across:
            canvas[:, :, source] += canvas[:, :, place]
        return canvas[:, :, :columns]


def _centred_transform(spreads: np.ndarray, size: int, transform: Any) -> np.ndarray:
    """Along the last axis, on a circle of `size` whose origin is the spreads' centre."""
    reach = spreads.shape[-1] // 2
    wrapped = np.zeros((*spreads.shape[:-1], size), spreads.dtype)
    wrapped[..., np.arange(-reach, reach + 1)] = spreads
    return transform(wrapped)


def _copies(size: int, reach: int, border: str) -> list[tuple[int, int]]:
    """(place, source) pairs that fill the padding. Places before the canvas wrap to its far end."""
    pairs = zip(range(-reach, size + reach), sources(size, reach, border).tolist(), strict=True)
    return [(place, source) for place, source in pairs if source >= 0 and not 0 <= place < size]
