"""The scene as sharp channels times spectra, each solved for in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krism.estimators.gaussian.basis import first_guess, fit_basis
from krism.estimators.gaussian.borders import Border, likeliest_border
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.mismatch import Agreement, Mismatch
from krism.estimators.gaussian.positivity import unseen_spectra
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.solve import FINE, ROUGH, Deblurring
from krism.estimators.gaussian.spectra import Spectra
from krism.model.frames import Frame
from krism.model.optics import Optics
from krism.threads import both

# The spectra are fitted again, so many times, while positivity moves the cube by this share.
REFITS, LARGE_MOVE = 2, 0.01


class Fit:
    """The present estimate. Images, spectra and gains are each linear once the others are known.

    Attributes:
        images: (n, rows, columns) the sharp channels, and then any that only positivity calls for.
        spectra: (n, B) the spectrum of each.
        deblurring: Holds the sharp channels and their prior.
        basis: Their spectra.
        mismatch: The gain of each frame, and the disagreement that is left.
        border: What lies outside the field.
        diffraction: The pilot's evidence that codes diffract, if the optics have a pupil.
        doubts: The variance that the local filter left in the stronger channels.
        lifted: (rows, columns) how far each pixel's spectrum moved to become positive, squared.
    """

    def __init__(
        self,
        channels: Channels,
        responses: Responses,
        spectra: Spectra,
        agreement: Agreement | None,
        borders: Sequence[Border],
        start: np.ndarray | None,
        diffraction: float | None,
    ) -> None:
        """`start` is (K, rows, columns): the channels less any diffraction by the patterns."""
        self.diffraction = diffraction
        self.channels, self.measured = channels, spectra
        self._nominal = self.responses = responses
        self._agreement = agreement
        self.mismatch = Mismatch.none(len(responses.weights), spectra.mixtures.shape[1])
        start = channels.images[: channels.rank] if start is None else start
        self._slopes = spectra.slopes(start)
        guess = first_guess(channels, responses.weights, spectra)
        self._regress(start, spectra.overlaps(start), guess, guess)
        self.border = likeliest_border(channels, responses.modes, self._mixing(), borders)
        variances = np.maximum(start.var(axis=(1, 2), dtype=float) - 1, 0.1)
        self.deblurring = Deblurring(channels, responses.modes, self.border, start, variances)
        self.deblurring.solve(self._mixing(), ROUGH)
        both(self._solve_spectra, self.deblurring.learn)
        self.deblurring.solve(self._mixing(), FINE)
        self.doubts = self.deblurring.adapt()
        self._keep_positive()

    @property
    def diffracts(self) -> bool:
        """Whether diffraction by the codes is in the model."""
        return bool(len(self.responses.modes.lines))

    @property
    def implausible(self) -> float:
        """The share of the images' power that no spectrum explains."""
        return self.basis.implausible / max(
            np.mean(self.channels.images[0] ** 2, dtype=float), 1e-300
        )

    @property
    def provenance(self) -> dict[str, Any]:
        """The figures that a cube keeps."""
        found = {
            "border": self.border.name,
            "pixel_gain_rms": round(self.channels.gain_variance**0.5, 4),
        }
        if self.diffraction is not None:
            found["pattern_diffraction"] = "removed" if self.diffracts else "not seen"
        return found | self.mismatch.provenance

    def _solve_spectra(self) -> None:
        """Fit the gains and the basis to the sharp channels."""
        overlaps = np.zeros((0, *self.basis.spectra.shape))
        if len(self.measured.masks):
            overlaps = self._overlaps(self.measured.masks, self.measured.colours)
        self._regress(self.deblurring.sharp(), overlaps, self.basis.spectra, self.basis.exact)

    def _keep_positive(self) -> None:
        """Alternate between images that make a positive cube, and the spectra that fit those."""
        deblurring = self.deblurring
        unseen = unseen_spectra(deblurring.sharp(), self.basis.spectra)
        power = np.sum(self.basis.spectra[0] ** 2) * np.sum(deblurring.sharp()[0] ** 2.0)
        moves = []
        while True:
            self.spectra = np.vstack([self.basis.spectra, unseen])
            moved, self._unseen_images = deblurring.keep_positive(self.spectra)
            moves.append(moved)
            if len(moves) > REFITS or moved.sum() <= LARGE_MOVE**2 * power:
                break
            self._solve_spectra()
        self.lifted = moves[0]
        self.images = np.concatenate([deblurring.sharp(), self._unseen_images])

    def sums(self, frames: Sequence[Frame], shapes: np.ndarray, optics: Optics) -> np.ndarray:
        """(frames, images + n, B) the light that each mask passes of `images`, and of n shapes."""
        masks = np.array([optics.mask_terms(frame) for frame in frames], shapes.dtype)
        shapes = np.concatenate([self._unseen_images, shapes])
        return self._overlaps(masks, optics.mask_colours, shapes) * self.responses.modes.gains

    def _overlaps(
        self, masks: np.ndarray, colours: np.ndarray, shapes: np.ndarray | None = None
    ) -> np.ndarray:
        modes = self.responses.modes
        sums = self.deblurring.overlaps(masks, shapes)[..., : len(modes.kernels)]
        return np.einsum("ickb,cb->ikb", sums @ modes.weights.T, colours)

    def _regress(
        self, sharp: np.ndarray, overlaps: np.ndarray, guess: np.ndarray, exact: np.ndarray
    ) -> None:
        channels, mixtures = self.channels, self.measured.mixtures
        if self._agreement:
            responses = channels.axes @ self.responses.weights
            terms = np.stack([overlaps, *self._slopes])
            self.mismatch = self._agreement.measure(channels, responses, terms, exact)
            overlaps = np.tensordot([1, *self.mismatch.shift_px], terms, axes=1)
            self.responses = self._nominal.scaled(self.mismatch.image_gains)
            brighter = mixtures * self.mismatch.spectrum_gains @ np.linalg.pinv(mixtures, 1e-12)
            overlaps = np.tensordot(brighter, overlaps, axes=1)
        self.basis = fit_basis(
            channels,
            self.responses.weights,
            self.measured,
            sharp,
            overlaps,
            self.mismatch.fault,
            guess,
        )

    def _mixing(self) -> np.ndarray:
        """Under the exact basis a channel soaks up its own faults, which the regression ignores."""
        channels, responses = self.channels, self.responses
        mixing = responses.mixing(channels.axes, self.basis.exact)
        # The later channels hold only diffracted light, so what the basis would add there is error.
        # Their responses can nearly cancel, and a basis bent to obey them would swing wildly.
        leaks = channels.axes[channels.rank :] @ responses.weights @ self.basis.exact.T
        mixing[channels.rank :] -= leaks[..., None] * mixing[0, 0]
        return mixing
