"""The error that a whole acquisition can be expected to have, and the code that makes it least.

The scene is taken to be Gaussian, with the statistics of natural ones, so the error of the best
linear estimate follows from the two blurs and the noise without simulating a frame. That is why
it does not go through `Optics.operator`: a search scores thousands of codes.
"""

import math
import time

import numpy as np
from tqdm import tqdm

from krism.aperture.codes import Candidate, Objective, code_text, m_sequence, mtf_at, open_aperture
from krism.array_bench import PEAK_FILL
from krism.diffraction import spectral_blur
from krism.errors import InputError
from krism.instrument.design import CameraDesign, Design, OpticsDesign

_CLIMBS = 6
_IMAGES = 14
_MOST_BANDS = 96
_MOST_SAMPLES = 512
# The scene, with its brightest value at 1: its mean, and the RMS about that.
_MEAN, _CONTRAST = 0.3, 0.2
# As shares of the waveband, the spans of a pixel's colour and of the detail that all pixels share.
_COLOUR_SPAN, _DETAIL_SPAN = 0.4, 0.03
_DETAIL = 0.06
# A scene's colours span few dimensions, which is what the method rests on.
_RANK = 3
# Above this spatial frequency, in cycles a pixel, a scene's power falls as its inverse cube.
_KNEE = 0.015
# No calibration predicts a spectrum's samples better than this share.
_MODEL_ERROR = 0.005


class ExpectedError:
    """The PSNR to expect of an acquisition of 22 frames, as a function of the aperture's code.

    Args:
        optics: The bench. Of its own code, only the length counts.
        camera: Its camera.
        light: The share of the camera's well that the brightest pixel fills in the time that one
            frame may take, with no mask in the aperture and a white panel. Above 1, frames that
            would overfill are cut short.

    Example:
        >>> optics = OpticsDesign()
        >>> dim, bright = (ExpectedError(optics, CameraDesign(), light) for light in (0.1, 1.0))
        >>> bright.psnr_db(optics.code_bits) > dim.psnr_db(optics.code_bits) + 3
        True
    """

    def __init__(self, optics: OpticsDesign, camera: CameraDesign, light: float = 1.0) -> None:
        if not 0 < light < math.inf:
            raise InputError(f"light must be a positive share of the camera's well, not {light!r}")
        self.bits, self._camera, self._light = len(optics.aperture_code), camera, light
        bit_nm = optics.bit_width_um / optics.dispersion_um_per_nm
        nm = np.linspace(optics.min_nm, optics.max_nm, min(optics.bands, _MOST_BANDS))
        reach_nm = self.bits * bit_nm / 2 + nm[1] - nm[0]
        samples_nm = np.arange(nm[0] - reach_nm, nm[-1] + reach_nm, nm[1] - nm[0])
        if len(samples_nm) > _MOST_SAMPLES:
            raise InputError("the aperture is far wider than the rainbow: check the bench's units")
        blurs = [spectral_blur(bit, bit_nm, nm, samples_nm) for bit in np.eye(self.bits)]
        self._bit_blurs = np.array(blurs) / self.bits
        sample_um = (nm[1] - nm[0]) * optics.dispersion_um_per_nm
        self._pixels_per_sample = sample_um * 1000 * optics.aperture_height_mm / camera.pixel_um**2

        apart = np.abs(nm[:, None] - nm) / np.ptp(nm)
        near = np.sqrt(3) * apart / _COLOUR_SPAN
        powers, axes = np.linalg.eigh((1 + near) * np.exp(-near))
        colours = (axes[:, -_RANK:] * powers[-_RANK:]) @ axes[:, -_RANK:].T
        self._colours = _CONTRAST**2 * colours / np.diag(colours).mean()
        self._detail = np.linalg.cholesky(_DETAIL**2 * np.exp(-apart / _DETAIL_SPAN))

        down, across = (np.arange(24)[:, None] + 0.5) / 48, (np.arange(96) + 0.5) / 192
        self._power = _KNEE / (2 * np.pi) * (down**2 + across**2 + _KNEE**2) ** -1.5
        # The shift of the pupil, in µm, whose overlap gives the contrast at one cycle a pixel.
        shifts_um = np.linspace(nm[0], nm[-1], 5) * optics.focal_length_mm / camera.pixel_um
        self._lags = shifts_um[:, None] * across / optics.bit_width_um
        slot = np.maximum(1 - down * shifts_um.mean() / (1000 * optics.aperture_height_mm), 0)
        self._fixed_transfer = slot * np.sinc(down) * np.sinc(across)

    def psnr_db(self, code: np.ndarray) -> float:
        """The expected PSNR for a code (bits,) of 0 and 1."""
        blur = np.tensordot(code, self._bit_blurs, axes=1)
        return float(-10 * np.log10(self._from_images(code, blur) + self._from_spectra(blur)))

    def _from_images(self, code: np.ndarray, blur: np.ndarray) -> float:
        """What the images leave unknown of each pixel's colour, at each spatial frequency."""
        # The codes show each of the scene's colours in turn, with each sign.
        axes = np.linalg.eigh(blur @ self._colours @ blur.T)[1].T[::-1][:_RANK]
        axes = np.resize(np.concatenate([axes, -axes]), (_IMAGES, len(blur)))
        patterns = axes - axes.min(axis=1, keepdims=True)
        patterns /= np.maximum(patterns.max(axis=1, keepdims=True), 1e-12)
        weights = patterns @ blur / blur.shape[1]
        passed = np.maximum(weights.sum(axis=1), 1e-12)
        electrons = self._camera.full_well_e * np.minimum(self._light, PEAK_FILL / passed)
        noise_e = np.sqrt(_MEAN * passed * electrons + self._camera.read_noise_e**2)
        weights *= (electrons / noise_e)[:, None]

        # Independent channels, each with a ratio of signal to noise and a share of the variance.
        ratios, mixtures = np.linalg.eigh(weights @ self._colours @ weights.T)
        ratios = np.maximum(ratios, 1e-12)
        shares = np.mean((self._colours @ weights.T @ mixtures) ** 2, axis=0) / ratios
        across = mtf_at(code, self._lags)
        signal = self._power * self._fixed_transfer**2 * np.mean(across**2, axis=0)
        left = np.mean(self._power / (1 + ratios[:, None, None] * signal), axis=(1, 2))
        return float(max(_CONTRAST**2 - shares.sum(), 0) + shares @ left)

    def _from_spectra(self, blur: np.ndarray) -> float:
        """What the spectra leave unknown of the fine detail that the scene's pixels share."""
        passed = blur.sum(axis=1)
        pixel_e = self._camera.full_well_e * min(self._light * _MEAN, PEAK_FILL / passed.max())
        noise_e2 = passed * pixel_e + self._camera.read_noise_e**2
        variance = noise_e2 / (pixel_e**2 * self._pixels_per_sample)
        variance += (_MODEL_ERROR * passed.max()) ** 2
        seen = blur @ self._detail / np.sqrt(variance)[:, None]
        left = np.linalg.solve(np.eye(seen.shape[1]) + seen.T @ seen, self._detail.T)
        return float((_MEAN**2 + _CONTRAST**2) * np.mean(np.sum(self._detail.T * left, axis=0)))


def error_search(
    goal: Objective,
    design: Design | None,
    light: float | None,
    seed: int,
    budget_s: float,
    rounds: int | None,
    progress: bool,
) -> tuple[Candidate, int]:
    """The code of least expected error, and the climbs made. The arguments are those of `search`.

    A climb flips one bit, or swaps two neighbours, at a time. The first two start from the open
    aperture and an M-sequence, and the rest from random codes. None is begun after `budget_s`.
    """
    if not isinstance(design := design or Design(), Design):
        raise InputError(f"design must be a profile's Design, not a {type(design).__name__}")
    sizes = {"aperture_code": "1" * goal.bits, "bands": max(goal.bands, 2)}
    optics, min_ones = design.optics.model_copy(update=sizes), goal.min_ones
    expected = ExpectedError(optics, design.camera, 1.0 if light is None else light)
    rng, bits, deadline = np.random.default_rng(seed), expected.bits, time.monotonic() + budget_s
    flips = np.eye(bits, dtype=int)
    moves = np.concatenate([flips, flips[1:] + flips[:-1]])
    customary = [open_aperture(bits), m_sequence(bits, _MOST_BANDS)]
    found: list[tuple[float, list[int]]] = []
    climbs = range(rounds or _CLIMBS)
    for index in tqdm(climbs, "climbs", disable=None if progress else True, leave=False):
        code = customary[index] if index < len(customary) else rng.binomial(1, 0.75, bits)
        code[rng.permutation(np.flatnonzero(code == 0))[: max(min_ones - code.sum(), 0)]] = 1
        score, has_risen = expected.psnr_db(code), True
        while has_risen:
            has_risen = False
            for move in rng.permutation(moves):
                trial = code ^ move
                if trial.sum() >= min_ones and (tried := expected.psnr_db(trial)) > score + 1e-6:
                    code, score, has_risen = trial, tried, True
        found.append((round(score, 6), max(code.tolist(), code[::-1].tolist())))
        if time.monotonic() > deadline:
            break
    code = np.array(max(found)[1])
    return Candidate(expected.psnr_db(code), int(code.sum()), code_text(code)), len(found)
