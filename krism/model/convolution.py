"""Linear convolution of images with a PSF, by FFT."""

import numpy as np
import scipy  # it loads scipy.fft on first use, so that a run need not wait for that to start


class Canvas:
    """A zero-padded grid on which PSFs of one size blur images of one shape without wrapping.

    An image lies in its top left corner. Leading axes are stacks of images or of PSFs.
    """

    def __init__(self, shape: tuple[int, int], psf_shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._reach = [min(size // 2, n - 1) for size, n in zip(psf_shape[-2:], shape, strict=True)]
        self.padded = tuple(
            scipy.fft.next_fast_len(n + reach, real=True)
            for n, reach in zip(shape, self._reach, strict=True)
        )

    def transfer(self, psf: np.ndarray) -> np.ndarray:
        """The transfer function of a PSF that is centred at (h // 2, w // 2)."""
        rows, columns = (np.arange(size) - size // 2 for size in psf.shape[-2:])
        near_rows, near_columns = abs(rows) <= self._reach[0], abs(columns) <= self._reach[1]
        wrapped = np.zeros(psf.shape[:-2] + self.padded, psf.dtype)
        near = psf[..., near_rows, :][..., near_columns]
        wrapped[..., rows[near_rows, None], columns[near_columns]] = near
        return scipy.fft.rfft2(wrapped)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """The transform of an image, padded with zeros."""
        return scipy.fft.rfft2(image, self.padded)

    def inverse(self, transform: np.ndarray) -> np.ndarray:
        """The image that a transform stands for, without the padding."""
        rows, columns = self.shape
        kept = scipy.fft.ifft(transform, axis=-2)[..., :rows, :]
        return scipy.fft.irfft(kept, self.padded[1])[..., :columns]

    def filter(self, image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        """An image under a transfer function, as `transfer` gives it."""
        return self.inverse(self.forward(image) * transfer)
