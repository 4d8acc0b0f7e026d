"""The blur of an image as a linear operator, with what lies beyond the image's borders."""

import numpy as np
from scipy import sparse

from krism.model.convolution import Canvas

BORDERS = ("black", "mirror")


class Convolution:
    """A PSF at work on images of one shape.

    Args:
        psf: (h, w), centred at (h // 2, w // 2).
        shape: The (rows, columns) of an image.
        border: The scene beyond the image. It is "black" behind a field stop, and a scene that
            goes on is best taken as a "mirror" image.
    """

    def __init__(self, psf: np.ndarray, shape: tuple[int, int], border: str = "black") -> None:
        self._canvas = self._wide = Canvas(shape, psf.shape)
        self.transfer = self._wide_transfer = self._canvas.transfer(psf)
        self._mirrors: list[sparse.csr_array] = []
        if border == "mirror":
            reaches = [size // 2 for size in psf.shape]
            self._mirrors = [_mirror(n, reach) for n, reach in zip(shape, reaches, strict=True)]
            self._inner = tuple(slice(r, r + n) for n, r in zip(shape, reaches, strict=True))
            self._wide = Canvas((self._mirrors[0].shape[0], self._mirrors[1].shape[0]), psf.shape)
            self._wide_transfer = self._wide.transfer(psf)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        if not self._mirrors:
            return self.filter(image, self.transfer)
        down, across = self._mirrors
        return self._wide.filter(down @ image @ across.T, self._wide_transfer)[self._inner]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """The transpose of the blur, applied to an image."""
        if not self._mirrors:
            return self.filter(image, self.transfer.conj())
        down, across = self._mirrors
        wide = np.zeros(self._wide.shape)
        wide[self._inner] = image
        return down.T @ self._wide.filter(wide, self._wide_transfer.conj()) @ across

    def filter(self, image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        """The image, on black, under any transfer function with the shape of `self.transfer`."""
        return self._canvas.filter(image, transfer)


def _mirror(size: int, reach: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")[np.pad(np.arange(size), reach, "symmetric")]
