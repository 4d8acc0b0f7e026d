"""The most probable sharp channels under a Gaussian prior, by conjugate gradients."""

import numpy as np
from scipy import fft

from krism.estimators.gaussian.borders import Border
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.local import refine
from krism.estimators.gaussian.positivity import non_negative
from krism.estimators.gaussian.prior import (
    Cells,
    first_precision,
    from_cosines,
    inverse,
    learn_precision,
    to_cosines,
)
from krism.model.blur import ChannelBlur, PsfModes

# What each solve may leave to its last step, against the noise. The first serves to learn from.
ROUGH, FINE = 1.5, 0.25
# Diffraction blurs unevenly, which the preconditioner ignores, so it understates the error.
DIFFRACTION_STRICTNESS = 4.0
MOST_ITERATIONS = 150
# What the data say least about, the far side of a margin, would take hundreds and gain little.
MOST_WITH_MARGIN = 10
# A problem that takes more than these is ill-conditioned: its residual understates its error.
EASY_ITERATIONS = 4


class Deblurring:
    """Holds the estimate, as cosine coefficients of a canvas that contains the field.

    Under mirrored borders and a symmetric PSF the cosines are independent, and one step solves
    the problem. That solution preconditions every other case.
    """

    def __init__(
        self,
        channels: Channels,
        modes: PsfModes,
        border: Border,
        start: np.ndarray,
        variances: np.ndarray,
    ) -> None:
        """`start` is (K, rows, columns): the channels as a clear pupil would blur them.

        `variances` is (K,): theirs over the field, without noise.
        """
        images = channels.images
        self._channels, self._modes = channels, modes
        self._margins = [
            _margins(size, min(reach, border.margin_px))
            for size, reach in zip(images.shape[1:], modes.reach, strict=True)
        ]
        self._data = np.pad(images, [(0, 0), *self._margins], mode="edge")
        self._known = np.pad(channels.known, self._margins)
        self._cells = Cells(self._known.shape)
        self._blur = ChannelBlur(modes, self._known.shape, border.beyond, images.dtype.type)
        self._precision = first_precision(self._cells, start, variances)
        if border.beyond == "dark":
            start = start / self._cropped(lit_share(modes, self._known.shape)[None])
        start = np.pad(start.astype(images.dtype), [(0, 0), *self._margins], mode="edge")
        self._cosines = to_cosines(start)
        self._most_iterations = MOST_WITH_MARGIN if border.margin_px else MOST_ITERATIONS
        self._strictness = DIFFRACTION_STRICTNESS if len(modes.lines) else 1.0
        self._length = 1.0
        self._canvas: np.ndarray | None = start

    def solve(self, mixing: np.ndarray, tolerance: float) -> None:
        """Iterate until the error is `tolerance` times the noise's, in power, and step once more.

        mixing: (K, K, L), how much of each kernel lies between a sharp and a measured channel.
        """
        cells, precision = self._cells, self._precision
        self._blur.mix(mixing)
        self._interior = cells.information(self._modes, mixing)
        self._information = cells.with_edges(self._interior)
        spread = inverse(self._information + precision)
        residual = self._back(self._data - self._blur.forward(self._estimate()))
        residual -= cells.apply(precision, self._cosines)
        self._canvas = None
        direction, size = np.zeros_like(residual), np.inf
        for n in range(self._most_iterations):
            step = cells.apply(spread, residual)
            size, previous = _dot(residual, step), size
            self._strictness = max(self._strictness, min((n / EASY_ITERATIONS) ** 6, 1e4))
            if size * self._strictness <= tolerance * residual[0].size:
                # Its best length is close to the last one's, and finding it would cost two blurs.
                self._cosines += min(self._length, 1) * step
                break
            direction *= size / previous
            direction += step
            curvature = self._back(self._blur.forward(from_cosines(direction)))
            curvature += cells.apply(precision, direction)
            self._length = size / _dot(direction, curvature)
            self._cosines += self._length * direction
            residual -= self._length * curvature

    def learn(self) -> None:
        """Fit the prior to the estimate."""
        self._precision = learn_precision(
            self._cells, self._information, self._precision, self._cosines
        )

    def adapt(self) -> np.ndarray:
        """Improve the estimate under a prior and a noise that vary from place to place.

        Returns the (K, rows, columns) variance that this leaves, for the stronger channels.
        """
        channels = self._channels
        levels = np.tensordot(
            np.square(channels.axes[: channels.rank], dtype=np.float32), channels.variances, 1
        )
        levels += channels.gain_variance * channels.images[: channels.rank] ** 2
        levels = np.pad(levels, [(0, 0), *self._margins], mode="edge")
        self._cosines, doubts = refine(
            self._cells, self._information, self._precision, self._cosines, levels
        )
        self._canvas = None
        return self._cropped(doubts)

    def keep_positive(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move the estimate until its cube, under these (K + J, B) spectra, is hardly negative.

        Returns (rows, columns) how far each pixel's spectrum moved, squared; and the J new images.
        """
        before = self._estimate()
        after, count = non_negative(before, spectra), len(before)
        self._canvas = after[:count]
        root = np.linalg.qr(spectra[:count].T, mode="r")
        moves = self._cropped(self._canvas - before)
        moved = np.zeros(moves.shape[1:])
        moved[moves[0] != 0] = np.sum((root @ moves[:, moves[0] != 0]) ** 2, axis=0)
        return moved, self._cropped(after[count:])

    def sharp(self) -> np.ndarray:
        """(K, rows, columns) the estimate."""
        return self._cropped(self._estimate())

    def blurred(self, mixing: np.ndarray) -> np.ndarray:
        """(J, rows, columns) the images that the estimate gives under a (J, K, modes) mixing."""
        self._blur.mix(mixing)
        return self._cropped(self._blur.forward(self._estimate()))

    def error_covariance(self) -> np.ndarray:
        """(K, K), of a pixel."""
        return self._cells.mean(inverse(self._interior + self._precision))

    def overlaps(self, masks: np.ndarray, shapes: np.ndarray | None = None) -> np.ndarray:
        """(I, C, K, modes): the sum of each of (I, C) masks over each channel under each mode.

        Any (n, rows, columns) `shapes` count as further channels.
        """
        flat, canvas = masks.reshape(-1, *masks.shape[2:]), self._estimate()
        if any(map(any, self._margins)):
            flat = np.pad(flat, [(0, 0), *self._margins])
        if shapes is not None and len(shapes):
            canvas = np.concatenate([canvas, np.pad(shapes, [(0, 0), *self._margins])])
        sums = self._blur.overlaps(flat, canvas)
        return sums.reshape(*masks.shape[:2], *sums.shape[1:])

    def _estimate(self) -> np.ndarray:
        if self._canvas is None:
            self._canvas = from_cosines(self._cosines)
        return self._canvas

    def _cropped(self, canvas: np.ndarray) -> np.ndarray:
        (top, _), (left, _) = self._margins
        rows, columns = self._channels.known.shape
        return canvas[:, top : top + rows, left : left + columns]

    def _back(self, blurred: np.ndarray) -> np.ndarray:
        """It spoils `blurred`."""
        if not self._known.all():
            blurred *= self._known
        return to_cosines(self._blur.adjoint(blurred))


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("krc,krc->kr", first, second).sum(dtype=float))


def lit_share(modes: PsfModes, shape: tuple[int, ...]) -> np.ndarray:
    """About how much of each pixel's light comes from inside the field."""
    psf = modes.mean
    down, across = (
        np.convolve(np.ones(size), psf.sum(axis=1 - axis))[reach : reach + size]
        for axis, (size, reach) in enumerate(zip(shape, modes.reach, strict=True))
    )
    return np.maximum(np.outer(down, across), 0.1)


def _margins(size: int, reach: int) -> tuple[int, int]:
    """Room for unknown scene on each side of the field."""
    if reach == 0:
        return 0, 0
    total = fft.next_fast_len(size + 2 * reach) - size
    return total // 2, total - total // 2
