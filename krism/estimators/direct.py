"""A cube from images, whose codes span the spectrum: a scan, or Hadamard multiplexing.

The frames' principal components give the spectra. Under a clear pupil each component's image is
then deconvolved alone. Where codes diffract, every frame has its own PSF, so the images are solved
for together, and what diffraction added is taken out before the spectra are read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import fft

from krism.cube import LowRankCube
from krism.deconvolution.recipe import Components, Recipe, mean_psf
from krism.deconvolution.spatial import ring_powers
from krism.deconvolution.spectral import deconvolve_spectrum, smoothed
from krism.errors import InputError
from krism.estimators.gaussian.borders import likeliest_border, possible_borders
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.responses import Responses
from krism.estimators.gaussian.solve import FINE, ROUGH, Deblurring
from krism.estimators.gaussian.whitening import Whitened
from krism.estimators.sketch import above_noise
from krism.instrument.geometry import block_means
from krism.model.frames import Frame
from krism.model.noise import fill_unknown, unknown
from krism.model.operator import predict
from krism.model.optics import Optics

MOST_COMPONENTS = 32
_WIDEST_BIN = 4
_BINS_PER_FRAME = 8
# Diffraction spreads each component over further mixtures of the frames. These many hold it all.
_CHANNELS = 40
# It moves light only along the rows, so it is learnt from bundles of them: this many, or more.
_LEAST_BUNDLES = 12
_ROUNDS = 2
# A mask that passes more than this share of the field counts as open.
_OPEN_MASK = 0.9
_MOST_FLICKERS = 5.0
# The first look allows for so many smooth spectra.
_SMOOTH_SPECTRA = 16
# The model of a diffracting code is good to about this share of the frame's light.
_MODEL_ERROR = 0.002
# Cleaner frames would have the errors of the spectra deconvolved as if they were detail.
_LEAST_NOISE = 0.01
# Until it is modelled, diffraction is noise of about this share of the images.
_DIFFRACTED_SHARE = 0.03
# The local filter is expected to be wrong by about this share of each image.
_MENDED_SHARE = 0.1
# Frames deny that they diffract if a clear pupil leaves less than this share of the misfit. It
# takes more where calibration saw masks diffract, as shared noise also suits a clear pupil.
_CLEAR_SHARE, _CLEAR_SHARE_IF_SEEN = 0.9, 0.5
# If, beyond noise, no spectrum explains this share of a component, it is left from diffraction.
_MOST_UNEXPLAINED = 0.05
# A cube is no ground truth with an error above this share of its peak (33 dB), or of its RMS.
LARGE_OF_PEAK, LARGE_OF_RMS = 0.0224, 0.15


def direct(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """The frames' principal components that stand above the noise, each deconvolved.

    Args:
        frames: Images whose codes span the spectrum. A spectrum through an open mask tells how
            the light flickered between them. Any other is left out.
        optics: The instrument.
        rank: The components to keep. By default all that stand above the noise, up to 32.
        **options: Those of `ritz`.

    Returns:
        The cube.
    """
    recipe, most = Recipe.of(options), max(rank or 0, MOST_COMPONENTS)
    frames = [frame for frame in frames if not unknown(frame.values, frame.variance).all()]
    if not any(frame.product == "image" for frame in frames):
        raise InputError("the direct estimator needs images: use it on a scan or a Hadamard run")
    stack, cube = _Stack.of(frames, optics), None
    if optics.pupil is not None and frames[0].diffracts is not False:
        border = recipe.beyond if options.keys() & {"border", "surround"} else None
        cube = _through_diffraction(stack, optics, border)
    if cube is None:
        cube = _one_by_one(stack, optics, recipe, most)
    elif recipe != Recipe(border=recipe.border):
        scene, clear = (cube.images, cube.weighted_spectra), replace(optics, pupil=None)
        shaded, unshaded = (predict(model, stack.frames, *scene) for model in (optics, clear))
        for image, wrong, right in zip(stack.images, shaded, unshaded, strict=True):
            image += right - wrong
        cube = replace(_one_by_one(stack, optics, recipe, most), warnings=cube.warnings)
    return cube.truncated(rank or cube.rank)


@dataclass(frozen=True, eq=False)
class _Stack:
    """A run's images, and what makes their noise white.

    Attributes:
        frames: The frames that they are from.
        images: (frames, rows, columns) with unknown values filled in.
        deviations: (frames,) what each is divided by.
        power: What that leaves: 1, or 0 for frames without noise.
        variance: (rows, columns) the mean of their variances after that. They differ little.
        known: (rows, columns) False where most of them hold a guess.
        flicker: The RMS by which their gains differ.
        foretold: (frames,) their totals under a steady light and a clear pupil, if that is known.
    """

    frames: Sequence[Frame]
    images: np.ndarray
    deviations: np.ndarray
    power: float
    variance: np.ndarray
    known: np.ndarray
    flicker: float
    foretold: np.ndarray | None

    @classmethod
    def of(cls, taken: Sequence[Frame], optics: Optics) -> Self:
        frames = [frame for frame in taken if frame.product == "image"]
        images = np.empty((len(frames), *optics.shape), np.result_type(frames[0].values, "f4"))
        powers, (variance, missing) = np.empty(len(frames)), np.zeros((2, *optics.shape))
        for index, frame in enumerate(frames):
            images[index], powers[index] = fill_unknown(frame.values, frame.variance)
            gaps = unknown(frame.values, frame.variance)
            variance += np.where(gaps, powers[index], frame.variance) / (powers[index] or 1.0)
            missing += gaps
        deviations = np.sqrt(np.maximum(powers, 1e-6 * powers.max() or 1.0))
        noise = (deviations, float(powers.any()), variance / len(frames))
        known = 2 * missing <= len(frames)
        return cls(frames, images, *noise, known, optics.flicker, _foretold(taken, optics))

    def gains(self, lost: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """Each frame's gain, given the light that diffraction `lost`; and the RMS error left."""
        totals = self.images.sum(axis=(1, 2), dtype=float) + lost
        if self.foretold is not None and min(self.foretold.min(), totals.min()) > 0:
            gains = totals / self.foretold / np.mean(totals / self.foretold)
            # Far more than the flicker is no gain: the spectrum does not fit these codes.
            if gains.std() < _MOST_FLICKERS * self.flicker + _MODEL_ERROR:
                return gains, 0.0
        return np.ones(len(totals)), self.flicker

    def binned(self, down: int, across: int) -> np.ndarray:
        """(frames, rows, columns) the sums over cells of this size, with unit noise."""
        return _binned(self.images, down, across) / self.deviations[:, None, None]

    def mixed(self, axes: np.ndarray) -> np.ndarray:
        """(J, rows, columns) the (J, frames) mixtures."""
        return np.tensordot((axes / self.deviations).astype(self.images.dtype), self.images, axes=1)

    def components(self, binned: np.ndarray, gain_error: float, most: int) -> Components:
        """Those above the noise. Here a spectrum is a component's weight in each frame."""
        flat = binned.reshape(len(binned), -1)
        # Photon noise follows the image, which lets it mimic stronger components.
        unevenness = np.mean(self.variance**2) / (self.variance.mean() ** 2 or 1.0)
        axes, variances = above_noise(flat, self.power, most, max(float(unevenness), 1.0))
        # Flicker scales a whole frame, and so every component's weight in it.
        variances = variances + (gain_error * axes) ** 2
        return Components(axes @ flat, np.full(len(axes), self.power), axes, variances)


def _foretold(frames: Sequence[Frame], optics: Optics) -> np.ndarray | None:
    """The light in each image, in any unit, as the whole field's spectrum has it; or None.

    Images alone cannot tell their gains, since one looks like a change in every pixel's spectrum.
    """
    spectra = [f for f in frames if f.product == "spectrum" and f.pattern.mean() > _OPEN_MASK]
    if not (optics.flicker and spectra):
        return None
    colour = optics.mask_terms(spectra[0]).mean(axis=(1, 2), dtype=float) @ optics.mask_colours
    blur = optics.spectral_blur * colour
    light = deconvolve_spectrum(spectra[0].values, blur, variance=spectra[0].variance)
    return np.array([optics.band_weights(f) for f in frames if f.product == "image"]) @ light


def _binned(images: np.ndarray, down: int, across: int) -> np.ndarray:
    return block_means(images, down, across) * np.sqrt(down * across)


def _one_by_one(stack: _Stack, optics: Optics, recipe: Recipe, most: int) -> LowRankCube:
    # Binning lifts weak components, which are smooth in space, out of the noise.
    frames, deviations = stack.frames, stack.deviations[:, None]
    spare = np.sqrt(np.prod(optics.shape) / (_BINS_PER_FRAME * len(frames)))
    side = int(np.clip(spare, 1, min(_WIDEST_BIN, *optics.shape)))
    gains, gain_error = stack.gains()
    blurred = stack.components(stack.binned(side, side), gain_error, most)
    blurred = replace(blurred, images=stack.mixed(blurred.spectra).astype(float))
    blur = np.array([optics.band_weights(frame) for frame in frames]) * gains[:, None] / deviations
    if recipe.spectral == "none":
        to_samples = np.linalg.pinv(np.array([f.pattern for f in frames]) / deviations, 1e-3)
        blur, blurred = to_samples @ blur, replace(blurred, spectra=blurred.spectra @ to_samples.T)
    spectra = recipe.spectra(blurred, blur)

    images, noise_powers = blurred.images, blurred.noise_powers.copy()
    for index, image in enumerate(images):
        images[index], noise_powers[index] = _denoise(image, noise_powers[index])
    axes = _narrow_axes(spectra, optics)
    mixing = axes @ spectra.T
    images = np.tensordot(mixing, images, axes=1)
    psfs = [mean_psf(optics, axis**2) for axis in axes]
    return recipe.result(recipe.images(images, mixing**2 @ noise_powers, psfs), axes, optics)


def _denoise(image: np.ndarray, noise_power: float) -> tuple[np.ndarray, float]:
    """Wiener's filter for each ring of frequencies, and the noise power that it leaves."""
    if noise_power == 0:
        return image, 0.0
    transform, powers = ring_powers(image)
    gain = 1 - noise_power / np.maximum(powers, noise_power)
    return fft.idctn(gain * transform, norm="ortho"), noise_power * float(np.mean(gain**2))


def _narrow_axes(spectra: np.ndarray, optics: Optics) -> np.ndarray:
    """An orthonormal basis of the spectra's span, each axis as narrow in wavelength as it can be.

    The image along such an axis has one PSF, nearly, where a principal component mixes them all.
    """
    basis = np.linalg.qr(spectra.T)[0]
    return (basis @ np.linalg.eigh(basis.T * optics.wavelengths_nm @ basis)[1]).T


def _through_diffraction(
    stack: _Stack, optics: Optics, border_name: str | None
) -> LowRankCube | None:
    """None if the frames are dark, or if nobody has said that they diffract and they deny it."""
    sizes = np.array([np.abs(image).mean() for image in stack.images])
    if not sizes.any():
        return None
    least = _LEAST_NOISE * np.maximum(sizes, 1e-3 * sizes.max())
    deviations = np.maximum(stack.power * stack.deviations, least)
    share = stack.power * np.mean((stack.deviations / deviations) ** 2)
    variance = share * stack.variance + 1 - share
    stack = replace(stack, deviations=deviations, power=1.0, variance=variance)
    joint = _Joint(stack, optics, border_name)
    spectra = joint.smooth_spectra
    clear_share = _CLEAR_SHARE_IF_SEEN if optics.scatter and optics.scatter.share else _CLEAR_SHARE
    for done in range(_ROUNDS):
        cleared, left = joint.without_diffraction(spectra)
        is_in_doubt = not (done or stack.frames[0].diffracts)
        if is_in_doubt and joint.clear_misfit(spectra) < clear_share * np.mean(left**2):
            return None
        joint.reweigh(left)
        joint.fit_gains(cleared)
        spectra, spectral_rmse = joint.spectra_of(cleared)
    cube, spatial_rmse = joint.cube(spectra)
    return replace(cube, warnings=_doubts(cube, float(np.hypot(spatial_rmse, spectral_rmse))))


def _doubts(cube: LowRankCube, rmse: float) -> tuple[str, ...]:
    peak = below = 0.0
    for block in cube.row_blocks():
        peak, below = max(peak, block.max()), below + np.sum(np.minimum(block, 0) ** 2, dtype=float)
    # No light is negative, so the error is at least that part, whatever was expected.
    rmse = max(rmse, float(np.sqrt(below / np.prod(cube.shape))))
    rms = np.linalg.norm(cube.singular_values) / np.sqrt(np.prod(cube.shape))
    if rmse <= min(LARGE_OF_PEAK * peak, LARGE_OF_RMS * rms):
        return ()
    return (
        f"with these codes' diffraction, the noise and any flicker, the cube's error is about "
        f"{rmse / rms:.0%} of its RMS, so it is a poor reference: use fewer steps, which makes "
        "wider slots, or the default method",
    )


class _Joint:
    """All the frames as one problem, which the default estimator's solver takes.

    Attributes:
        smooth_spectra: (K, B) the first guess: the mean spectrum times ever finer waves.
    """

    def __init__(self, stack: _Stack, optics: Optics, border_name: str | None) -> None:
        self._optics, self._stack, frames = optics, stack, stack.frames
        self._pairings = int(np.log2(max(optics.shape[0] / _LEAST_BUNDLES, 1)))
        self._bundles = bundles = stack.binned(2**self._pairings, 1)
        known = np.ones(bundles.shape[1:], dtype=bool)
        whitened = Whitened(frames, bundles, np.ones_like(bundles), stack.deviations, known)
        self._clear = Responses.of(whitened, optics, optics.psf_modes)
        self._shaded = shaded = self._clear.with_diffraction(whitened, optics)
        self._steady, self._gain_error = (self._clear, shaded), stack.flicker

        flat = bundles.reshape(len(frames), -1)
        self._axes = axes = np.linalg.eigh(flat @ flat.T)[1].T[::-1][:_CHANNELS]
        self._channels = _channels(stack, axes)
        coarse = np.tensordot(axes, bundles, axes=1).astype(np.float32)
        self._coarse = replace(self._channels, images=coarse, known=known)

        order = np.arange(min(_SMOOTH_SPECTRA, optics.bands))[:, None]
        waves = np.cos(np.pi * order * np.linspace(0, 1, optics.bands)) / (1 + order)
        mean = np.abs(self.spectra_of(bundles)[0][0])
        self.smooth_spectra = spectra = (mean + 0.2 * mean.mean()) * waves
        by_channel = np.linalg.lstsq(spectra @ (axes @ shaded.weights).T, spectra, 1e-3)[0]
        mixing = shaded.mixing(axes, by_channel)
        borders = possible_borders(border_name, optics.field_stop_px)
        self._border = likeliest_border(self._channels, shaded.modes, mixing, borders)

    def spectra_of(self, bundles: np.ndarray) -> tuple[np.ndarray, float]:
        """The principal spectra of bundles without diffraction, and the RMS error that they add.

        They are (K, B), for images of unit RMS.
        """
        side = min(_WIDEST_BIN, bundles.shape[2])
        gain_error = np.hypot(self._gain_error, _MODEL_ERROR)
        found = self._stack.components(_binned(bundles, 1, side), gain_error, MOST_COMPONENTS)
        images = found.images / np.sqrt(found.images.shape[1] * side * 2**self._pairings)
        fits = map(partial(smoothed, self._clear.weights), found.spectra, found.variances)
        spectra, variances = map(np.array, zip(*fits, strict=True))
        unexplained = np.sum((spectra @ self._clear.weights.T - found.spectra) ** 2, axis=1)
        is_real = unexplained < _MOST_UNEXPLAINED + 2 * found.variances.sum(axis=1)
        is_real[0] = True
        images, spectra, variances = images[is_real], spectra[is_real], variances[is_real]
        _, lengths, axes = np.linalg.svd(images.T @ spectra, full_matrices=False)
        count = min(len(images), np.count_nonzero(lengths >= _MODEL_ERROR * lengths[0]))
        variance = np.sum(images**2, axis=1) @ variances
        return (lengths[:, None] * axes)[:count], float(np.sqrt(variance))

    def without_diffraction(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bundles less their diffraction, under these spectra; and what the channels leave."""
        deblurring, spectra, left = self._roughly(self._shaded, spectra)
        changes = self._shaded.mixing(np.eye(len(self._bundles)), spectra)
        changes[..., : len(self._clear.modes.kernels)] = 0
        return self._bundles - deblurring.blurred(changes), left

    def reweigh(self, left: np.ndarray) -> None:
        """Give unit noise to the channels that hold more, as a black panel's is in each frame."""
        weights = np.maximum(np.mean(np.diff(left) ** 2, axis=(1, 2)) / 2, 1) ** -0.5
        self._axes = self._axes * weights[:, None]
        for channels in (self._coarse, self._channels):
            channels.images[...] *= weights[:, None, None]

    def fit_gains(self, cleared: np.ndarray) -> None:
        """From bundles without diffraction, which throws a share of the light out of the field."""
        lost = np.mean(cleared - self._bundles, axis=(1, 2)) * self._stack.deviations
        lost *= np.prod(self._optics.shape) / 2 ** (self._pairings / 2)
        gains, self._gain_error = self._stack.gains(lost)
        self._clear, self._shaded = (responses.scaled(gains) for responses in self._steady)

    def clear_misfit(self, spectra: np.ndarray) -> float:
        """The misfit if the codes did not diffract."""
        return float(np.mean(self._roughly(self._clear, spectra)[2] ** 2))

    def cube(self, spectra: np.ndarray) -> tuple[LowRankCube, float]:
        """The cube that has these spectra, and the RMS error that its images add."""
        channels = replace(self._channels, rank=len(spectra))
        deblurring, white = self._solved(channels, self._shaded, spectra, FINE)
        deblurring.adapt()
        # That filter takes the blur for symmetric, so what it removed wrongly is fitted again.
        left = channels.images - deblurring.blurred(self._shaded.mixing(self._axes, white))
        channels = replace(channels, images=left)
        mending, _ = self._solved(channels, self._shaded, _MENDED_SHARE * spectra, ROUGH)
        made = {"border": self._border.name, "pattern_diffraction": "removed"}
        images, nm = deblurring.sharp() + mending.sharp(), self._optics.wavelengths_nm
        variance = np.vdot(deblurring.error_covariance(), white @ white.T) / len(nm)
        return LowRankCube.from_factors(images, white, nm, provenance=made), float(variance**0.5)

    def _roughly(
        self, responses: Responses, spectra: np.ndarray
    ) -> tuple[Deblurring, np.ndarray, np.ndarray]:
        for _ in range(self._pairings):
            responses = replace(responses, modes=responses.modes.with_rows_paired())
        spectra = spectra * 2 ** (self._pairings / 2)
        deblurring, spectra = self._solved(self._coarse, responses, spectra, ROUGH)
        left = self._coarse.images - deblurring.blurred(responses.mixing(self._axes, spectra))
        return deblurring, spectra, left

    def _solved(
        self, channels: Channels, responses: Responses, spectra: np.ndarray, tolerance: float
    ) -> tuple[Deblurring, np.ndarray]:
        """The sharp images, and the mixtures of the spectra in which their noise is white."""
        seen = self._axes @ responses.weights @ spectra.T
        axes, sizes, turn = np.linalg.svd(seen, full_matrices=False)
        sizes = np.maximum(sizes, 1e-6 * sizes[0])
        spectra = turn @ spectra / sizes[:, None]
        # Until it is modelled, diffraction drowns the faint images.
        trust = sizes**2 / (sizes**2 + 1 + (_DIFFRACTED_SHARE * sizes[0]) ** 2)
        start = np.tensordot((axes * trust).T.astype(np.float32), channels.images, axes=1)
        deblurring = Deblurring(channels, responses.modes, self._border, start, sizes**2)
        mixing = responses.mixing(self._axes, spectra)
        deblurring.solve(mixing, ROUGH)
        deblurring.learn()
        deblurring.solve(mixing, tolerance)
        return deblurring, spectra


def _channels(stack: _Stack, axes: np.ndarray) -> Channels:
    images, variance = stack.mixed(axes).astype(np.float32), stack.variance.astype(np.float32)
    variances = np.broadcast_to(variance, stack.images.shape)
    return Channels(images, axes, axes[:0], len(axes), variances, stack.known, 0 * variance)
