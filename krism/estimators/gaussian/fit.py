"""The scene as sharp channels times spectra, each solved for in turn."""

import numpy as np

from krism.estimators.gaussian.basis import first_guess, fit_basis
from krism.estimators.gaussian.borders import Border, likeliest_border
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.mismatch import Agreement, Mismatch
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.solve import Deblurring
from krism.estimators.gaussian.spectra import Spectra


class Fit:
    """The present estimate. Images, spectra and gains are each linear once the others are known.

    Attributes:
        deblurring: Holds the sharp channels and their prior.
        basis: Their spectra.
        mismatch: The gain of each frame, and the disagreement that is left.
        border: What lies outside the field.
    """

    def __init__(
        self,
        channels: Channels,
        responses: Responses,
        spectra: Spectra,
        agreement: Agreement | None,
        border: Border | str | None,
        start: np.ndarray | None = None,
    ) -> None:
        """`start` is (K, rows, columns): the channels less any diffraction by the patterns."""
        self.channels, self.spectra = channels, spectra
        self._nominal = self.responses = responses
        self._agreement = agreement
        self.mismatch = Mismatch.none(len(responses.weights), spectra.mixtures.shape[1])
        start = channels.images[: channels.rank] if start is None else start
        self._slopes = spectra.slopes(start)
        guess = first_guess(channels, responses.weights, spectra)
        self._regress(start, spectra.overlaps(start), guess, guess)
        if not isinstance(border, Border):
            border = likeliest_border(channels, responses.modes, self._mixing(), border)
        self.border = border
        variances = np.maximum(start.var(axis=(1, 2), dtype=float) - 1, 0.1)
        self.deblurring = Deblurring(channels, responses.modes, self.border, start, variances)

    def solve_images(self, tolerance: float) -> None:
        """Deblur, until the error left is `tolerance` times the noise's, in power."""
        self.deblurring.solve(self._mixing(), tolerance)

    def solve_spectra(self) -> None:
        """Fit the gains and the basis to the sharp channels."""
        modes, spectra = self.responses.modes, self.spectra
        overlaps = np.zeros((0, *self.basis.spectra.shape))
        if len(spectra.masks):
            sums = self.deblurring.overlaps(spectra.masks)[..., : len(modes.kernels)]
            overlaps = np.einsum("ickb,cb->ikb", sums @ modes.weights.T, spectra.colours)
        self._regress(self.deblurring.sharp(), overlaps, self.basis.spectra, self.basis.exact)

    def predicted_spectra(self) -> np.ndarray:
        """(I, B) what the estimate would give in place of `spectra.values`."""
        return np.einsum("ikb,kb->ib", self._overlaps, self.basis.spectra)

    def _regress(
        self, sharp: np.ndarray, overlaps: np.ndarray, guess: np.ndarray, exact: np.ndarray
    ) -> None:
        channels, mixtures = self.channels, self.spectra.mixtures
        if self._agreement:
            responses = channels.axes @ self.responses.weights
            terms = np.stack([overlaps, *self._slopes])
            self.mismatch = self._agreement.measure(channels, responses, terms, exact)
            overlaps = np.tensordot([1, *self.mismatch.shift_px], terms, axes=1)
            self.responses = self._nominal.scaled(self.mismatch.image_gains)
            brighter = mixtures * self.mismatch.spectrum_gains @ np.linalg.pinv(mixtures, 1e-12)
            overlaps = np.tensordot(brighter, overlaps, axes=1)
        self._overlaps = overlaps
        self.basis = fit_basis(
            channels,
            self.responses.weights,
            self.spectra,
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
