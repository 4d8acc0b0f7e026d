"""Diffraction by the pattern: a code shades each wavelength's pupil, and so changes its PSF."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from krism.cube import LowRankCube
from krism.diffraction import separable_psfs, shaded_pupils, spectral_blur
from krism.errors import InputError
from krism.estimators.gaussian.blur import Blur, PsfModes
from krism.estimators.gaussian.whitening import Whitened
from krism.frames import Frame
from krism.instrument.design import Design, OpticsDesign
from krism.optics import Optics

# The share of the changes' power that their modes may leave out.
NEGLECTED = 1e-5
MOST_MODES = 48
MOST_DEFOCUS_PX = 4
LEAST_LIKENESS = 0.95


@dataclass(frozen=True, eq=False)
class Shading:
    """couplings: (J, B, L), how much of each PSF mode lies between a band and a whitened image.

    changes: the part of that which the image's code adds to a clear pupil's.
    """

    modes: PsfModes
    couplings: np.ndarray
    changes: np.ndarray

    @classmethod
    def of(cls, clear: PsfModes, images: Whitened, optics: Optics, design: Design) -> Self:
        codes = images.mixed_patterns(np.eye(len(images.frames)))
        modes, weights = _shaded_modes(clear, codes, optics, design)
        responses = (codes @ optics.spectral_blur * modes.gains)[..., None]
        return cls(modes, responses * weights, responses * (weights - modes.weights))

    def removed(
        self, frames: Sequence[Frame], images: Whitened, scene: LowRankCube
    ) -> list[Frame] | None:
        """The frames less what diffraction adds to this scene's images, if that simplifies them."""
        added = self._added(scene)
        if not _volume(images.values - added) < _volume(images.values):
            return None
        cleared = {
            id(frame): replace(frame, values=frame.values - deviation * light)
            for frame, deviation, light in zip(images.frames, images.deviations, added, strict=True)
        }
        return [cleared.get(id(frame), frame) for frame in frames]

    def _added(self, scene: LowRankCube) -> np.ndarray:
        mixing = (scene.spectra * scene.singular_values[:, None]) @ self.changes
        blur = Blur(self.modes, scene.shape[:2], scene.provenance["border"], np.float32)
        # A blur gives as many images as it is given.
        padded = np.pad(mixing, ((0, -len(mixing) % scene.rank), (0, 0), (0, 0)))
        parts = []
        for part in np.split(padded, len(padded) // scene.rank):
            blur.mix(part)
            parts.append(blur.forward(scene.images))
        return np.concatenate(parts)[: len(mixing)]


def _volume(images: np.ndarray) -> float:
    """The log-determinant of whitened images' moments: the lower their rank, the smaller."""
    flat = images.reshape(len(images), -1)
    powers = np.linalg.eigvalsh(flat @ flat.T) / flat.shape[1]
    return float(np.log1p(np.maximum(powers, 0)).sum())


def _shaded_modes(
    modes: PsfModes, codes: np.ndarray, optics: Optics, design: Design
) -> tuple[PsfModes, np.ndarray]:
    """More modes, for what the codes change; and their weights (codes, B, L) in each PSF.

    Only the change is taken from the design, so a calibrated PSF keeps its measured faults.
    """
    if not isinstance(design, Design):
        raise InputError("pattern_diffraction must be the instrument's Design, or None")
    bands_nm, pixel_um = optics.wavelengths_nm, design.camera.pixel_um
    aperture, samples_nm = _registered(design.optics, optics)
    spreads = _spreads(aperture, pixel_um, _defocus_um(aperture, pixel_um, optics))
    down, clear = spreads(bands_nm)
    changes = []
    for code in codes:
        pupils = shaded_pupils(aperture, code / code.max(), samples_nm, bands_nm)
        changes.append(spreads(bands_nm, bits=pupils)[1] - clear)
    across = _fitted(np.stack(changes), modes.kernels.shape[2])

    passed = codes @ optics.spectral_blur
    weighted = across * (passed / passed.sum(axis=1, keepdims=True))[..., None]
    weighted = weighted.reshape(-1, across.shape[2])
    powers, axes = np.linalg.eigh(weighted.T @ weighted)
    axes = axes[:, np.cumsum(powers) > NEGLECTED * powers.sum()][:, -MOST_MODES:]
    kernels = _fitted(down.mean(axis=0), modes.kernels.shape[1])[:, None] * axes.T[:, None]
    weights = np.pad(modes.weights, ((0, 0), (0, len(kernels))))
    extended = PsfModes(np.concatenate([modes.kernels, kernels]), weights, modes.gains)
    return extended, weights + np.pad(across @ axes, ((0, 0), (0, 0), (len(modes.kernels), 0)))


def can_model(design: Design, optics: Optics) -> bool:
    """Whether the optics' spectral blur shows this design's aperture."""
    try:
        _registered(design.optics, optics)
    except InputError:
        return False
    return True


def _spreads(
    aperture: OpticsDesign, pixel_um: float, defocus_um: float
) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """About the centroid of the clear aperture, as calibration centres the PSF."""
    axis_um = (np.flatnonzero(aperture.code_bits).mean() + 0.5) * aperture.bit_width_um
    return partial(separable_psfs, aperture, pixel_um, defocus_um=defocus_um, axis_um=axis_um)


def _defocus_um(aperture: OpticsDesign, pixel_um: float, optics: Optics) -> float:
    """The defocus that best explains the PSFs. With it, shading the pupil also moves the image."""
    across = optics.psfs.sum(axis=1)
    across = across[:, 1 - across.shape[1] % 2 :] / across.sum(axis=1, keepdims=True)

    def misfit(defocus_um: float) -> float:
        ideal = _spreads(aperture, pixel_um, defocus_um)(optics.psf_nm)[1]
        return float(np.sum((_fitted(ideal, across.shape[1]) - across) ** 2))

    step_um = pixel_um * aperture.focal_length_mm / aperture.aperture_height_mm
    near_um = min(step_um * np.arange(-MOST_DEFOCUS_PX, MOST_DEFOCUS_PX + 1), key=misfit)
    bounds = (near_um - step_um, near_um + step_um)
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": step_um / 100}).x)


def _registered(design: OpticsDesign, optics: Optics) -> tuple[OpticsDesign, np.ndarray]:
    """The aperture the way round that the spectral blur shows it, and the samples' wavelengths."""
    inner = slice(optics.bands // 8, optics.bands - optics.bands // 8)
    blur, bands_nm = optics.spectral_blur[:, inner], optics.wavelengths_nm[inner]
    samples = np.arange(optics.samples)
    bit_nm = design.bit_width_um / design.dispersion_um_per_nm
    candidates = []
    if len(bands_nm) > 1 and np.all(blur.sum(axis=0) > 0):
        blur = blur / blur.sum(axis=0)
        line = np.polyfit(samples @ blur, bands_nm, 1)
        for code in (design.aperture_code, design.aperture_code[::-1]):
            aperture = design.model_copy(update={"aperture_code": code})
            middle = np.flatnonzero(aperture.code_bits).mean() - (len(code) - 1) / 2
            samples_nm = np.polyval(line, samples) + middle * bit_nm
            ideal = spectral_blur(aperture.code_bits, bit_nm, bands_nm, samples_nm)
            likeness = np.vdot(ideal, blur) / np.linalg.norm(ideal) / np.linalg.norm(blur)
            if likeness > LEAST_LIKENESS:
                candidates.append((likeness, aperture, samples_nm))
    if not candidates:
        raise InputError("pattern_diffraction must be the design that made these optics")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _fitted(spreads: np.ndarray, width: int) -> np.ndarray:
    """Cut or padded about the centre of the last axis. Both widths are odd."""
    excess = (spreads.shape[-1] - width) // 2
    if excess >= 0:
        return spreads[..., excess : excess + width]
    return np.pad(spreads, [*[(0, 0)] * (spreads.ndim - 1), (-excess, -excess)])
