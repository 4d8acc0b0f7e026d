"""What a reconstruction knows of the instrument: its grid, and what patterns do to light."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

from krism.errors import InputError
from krism.model.blur import PsfModes
from krism.model.frames import PRODUCTS, Frame, Product
from krism.model.lens import Lens
from krism.model.operator import Operator, factors, linear_operator
from krism.model.panel_colour import PanelColour
from krism.model.pupil import Pupil
from krism.model.stray_terms import Leak, Scatter, Scattering


@dataclass(frozen=True, eq=False, repr=False)
class Optics:
    """The one model of an instrument: methods plan through it, and estimators invert it.

    With P the scene (pixels × bands) after each band's blur in space, the two products are::

        image = P @ optics.band_weights(code)
        spectrum = optics.spectral_blur @ sum(
            colour * (P.T @ term.ravel())
            for colour, term in zip(optics.mask_colours, optics.mask_terms(mask))
        )

    The first five attributes describe ideal parts. The others are optional, and add real ones.
    `render` and `operator` apply them all.

    Attributes:
        shape: (rows, columns) of an image.
        wavelengths_nm: (B,) ascending centres of the result's bands.
        spectral_blur: (S, B) the light that each band gives each sample of the rainbow plane,
            on the image's path and under a white panel.
        psfs: (n, h, w) point spread functions, each centred at (h // 2, w // 2).
        psf_nm: (n,) ascending wavelengths of the PSFs. Between them a PSF is interpolated linearly.
        panel: How the panel's transmission and phase depend on wavelength.
        spectrum_gain: (B,) the light that the spectrum's path passes, over that of the image's.
        pupil: The aperture's geometry, from which follows how each code changes the PSF.
        flicker: The RMS by which the lamp is known to wander between frames, as a share.
        warnings: Doubts about the calibration, which every cube made with these optics carries.
        leak: The other path's light, which the rotators let into every frame.
        scatter: Diffraction by the mask, which spreads a spectrum.
        wavelength_error_nm: The RMS error that calibration leaves in the wavelengths. No frame can
            show it.
        glare: The (share, sigma_px) of each halo that was taken out of the frames. Light that was
            lost to clipping keeps its halo.
        field_stop_px: How far beyond the field light still comes from: 0 if the stop is at its
            edge, and infinity if the camera cannot see that far. With None, the images tell.
        lens: The softness and the colour fringes that grow toward the corners. `reconstruct`
            undoes them in whatever cube an estimator finds.
        removed_black: A black panel's value, if its frame is taken from every other. Patterns are
            then what lies above it, but its light still interferes with theirs.

    Example:
        >>> import numpy as np
        >>> optics = Optics((4, 6), [500.0, 600.0], np.eye(2), np.ones((1, 1, 1)), [550.0])
        >>> optics.band_weights(np.array([1.0, 0.5])).tolist()
        [1.0, 0.5]
    """

    shape: tuple[int, int]
    wavelengths_nm: np.ndarray
    spectral_blur: np.ndarray
    psfs: np.ndarray
    psf_nm: np.ndarray
    panel: PanelColour | None = None
    spectrum_gain: np.ndarray | None = None
    pupil: Pupil | None = None
    flicker: float = 0.0
    warnings: tuple[str, ...] = ()
    leak: Leak | None = None
    scatter: Scatter | None = None
    wavelength_error_nm: float = 0.0
    glare: tuple[tuple[float, float], ...] = ()
    field_stop_px: float | None = None
    lens: Lens | None = None
    removed_black: float = 0.0

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or any(int(n) != n or n < 1 for n in self.shape):
            raise InputError(f"shape must be (rows, columns), both positive, not {self.shape!r}")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        for name, ndim in {"wavelengths_nm": 1, "spectral_blur": 2, "psfs": 3, "psf_nm": 1}.items():
            object.__setattr__(self, name, _frozen_array(name, getattr(self, name), ndim))
        for name in ("wavelengths_nm", "psf_nm"):
            if np.any(np.diff(getattr(self, name)) <= 0):
                raise InputError(f"{name} must ascend")
        if self.spectral_blur.shape[1] != self.bands:
            raise InputError(
                f"spectral_blur must be (samples, {self.bands}), a column for each wavelength, "
                f"not {self.spectral_blur.shape}"
            )
        if len(self.psfs) != len(self.psf_nm):
            raise InputError(f"{len(self.psfs)} psfs need as many psf_nm, not {len(self.psf_nm)}")
        if np.any(self.psfs.sum(axis=(1, 2)) <= 0):
            raise InputError("each of psfs must have a positive sum")
        self._check_real_parts()

    def _check_real_parts(self) -> None:
        for name, kind in (("panel", PanelColour), ("pupil", Pupil)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"{name} must be a krism.{kind.__name__}, or None")
        if self.panel is not None and self.panel.transmission.shape[1] != self.bands:
            raise InputError(f"the panel's transmission must have {self.bands} columns, one a band")
        if self.pupil is not None and len(self.pupil.samples_nm) != self.samples:
            raise InputError(f"the pupil's samples_nm must be {self.samples}, one for each sample")
        if self.spectrum_gain is not None:
            gain = _frozen_array("spectrum_gain", self.spectrum_gain, 1)
            if len(gain) != self.bands or gain.min() <= 0:
                raise InputError(f"spectrum_gain must be {self.bands} positive numbers, one a band")
            object.__setattr__(self, "spectrum_gain", gain)
        for name in ("leak", "scatter"):
            if (term := getattr(self, name)) and term.mask_gain.shape != self.shape:
                object.__setattr__(self, name, None)  # it describes another field
        if self.lens and (len(self.lens.rows_px), len(self.lens.columns_px)) != self.shape:
            object.__setattr__(self, "lens", None)
        if not 0 <= self.flicker < 1:
            raise InputError(f"flicker must be a share from 0 to below 1, not {self.flicker!r}")
        object.__setattr__(self, "warnings", tuple(self.warnings))

    @property
    def bands(self) -> int:
        """The number of bands in the result, B."""
        return len(self.wavelengths_nm)

    @property
    def samples(self) -> int:
        """The length of a code, and of a measured spectrum."""
        return len(self.spectral_blur)

    def pattern_shape(self, product: Product) -> tuple[int, ...]:
        """The shape of the pattern for a product: a code for "image", a mask for "spectrum"."""
        return (self.samples,) if product == "image" else self.shape

    def values_shape(self, product: Product) -> tuple[int, ...]:
        """The shape of the values of a product, "image" or "spectrum"."""
        return self.shape if product == "image" else (self.samples,)

    def render(self, scene: Any, product: Product, pattern: np.ndarray | Frame) -> np.ndarray:
        """The values, with no noise, that one exposure of a scene gives. Outside it is dark.

        Args:
            scene: An array (rows, columns, B), or a cube, whose factors are used as they are.
            product: "image" or "spectrum".
            pattern: A code (S,) or a mask (rows, columns), in 0..1. A frame may stand for its
                pattern, and knows best what was shown.

        Returns:
            An image (rows, columns) or a spectrum (S,).

        Example:
            >>> optics = Optics((4, 6), [500.0, 600.0], np.eye(2), np.ones((1, 1, 1)), [550.0])
            >>> optics.render(np.ones((4, 6, 2)), "spectrum", np.ones((4, 6))).round().tolist()
            [24.0, 24.0]
        """
        if isinstance(pattern, Frame):
            self.check_pattern(product, pattern.pattern, most=np.inf)
        else:
            pattern = self.check_pattern(product, pattern, most=np.inf)
        images, spectra = factors(scene, self)
        if self.lens:
            images, spectra = self.lens.applied(images.astype(float), spectra)
        return Operator(self, spectra).of(images).render(product, pattern)

    def operator(self, frames: Iterable[Frame]) -> scipy.sparse.linalg.LinearOperator:
        """The linear map from a scene to some frames, with its exact adjoint.

        Args:
            frames: Their patterns count, and not their values. One that is `corrected` has no leak
                and no scatter, and one whose `diffracts` is False has a clear pupil.

        Returns:
            A SciPy operator from ``scene.ravel()``, for a scene (rows, columns, B), to the frames'
            raveled values, in order.
        """
        listed = list(frames) if isinstance(frames, Iterable) else []
        if not listed or not all(isinstance(frame, Frame) for frame in listed):
            raise InputError("frames must be one or more krism.Frame, as `acquire` returns them")
        for frame in listed:
            self.check_pattern(frame.product, frame.pattern, most=np.inf)
        return linear_operator(self, listed)

    def check_pattern(self, product: Product, pattern: Any, most: float = 1.0) -> np.ndarray:
        """A `pattern` as an array, if it suits the `product` and lies between 0 and `most`.

        What was really shown can pass 1, where the panel is brighter than its mean.
        """
        if product not in PRODUCTS:
            raise InputError(f"the product must be 'image' or 'spectrum', not {product!r}")
        pattern, shape = np.asarray(pattern, dtype=float), self.pattern_shape(product)
        if pattern.shape != shape or not 0 <= pattern.min() <= pattern.max() <= most:
            raise InputError(f"the pattern for the {product} must be {shape}, with values in 0..1")
        return pattern

    def cropped(self, rows: slice, columns: slice) -> Self:
        """The optics of the box of the field that some `rows` and `columns` make.

        They have no leak, which comes from the whole field: correct frames before cropping them.
        """
        shape = (len(range(self.shape[0])[rows]), len(range(self.shape[1])[columns]))
        scatter = self.scatter
        if scatter is not None:
            scatter = replace(scatter, mask_gain=scatter.mask_gain[rows, columns])
        lens = self.lens and self.lens.cropped(rows, columns)
        return replace(self, shape=shape, leak=None, scatter=scatter, field_stop_px=None, lens=lens)

    @cached_property
    def psf_modes(self) -> PsfModes:
        """The PSFs as sums of a few kernels, which is the form in which they are applied."""
        # They keep the whole width over which a code may spread the light.
        return PsfModes.of_mixtures(
            self.psfs, self.psf_weights(), keep_columns=self.pupil is not None
        )

    @cached_property
    def scattering(self) -> Scattering:
        """The tables by which `scatter` is applied."""
        assert self.scatter is not None
        return Scattering(self.scatter, self.panel, self.wavelengths_nm)

    def psf_weights(self) -> np.ndarray:
        """(B, n): band b's PSF is the sum of ``psfs`` under the weights in row b."""
        nodes = np.eye(len(self.psf_nm))
        return np.stack([np.interp(self.wavelengths_nm, self.psf_nm, n) for n in nodes], axis=1)

    def band_weights(self, code: np.ndarray | Frame) -> np.ndarray:
        """The weight of each band in the image that a code gives.

        With a coloured panel this is not linear in the code. The weights of a signed product are
        the signed sum of those of its frames.

        Args:
            code: (S,) in 0..1, or a stack (n, S); or an image's frame, which knows best what was
                shown.

        Returns:
            (B,) the weights, or (n, B) for a stack.
        """
        pattern, terms = _shown(code)
        if self.panel is None:
            return pattern @ self.spectral_blur
        terms = self.panel.terms(pattern) if terms is None else terms
        tints = np.einsum("k...b,kb->...b", terms @ self.spectral_blur, self.panel.colours)
        return pattern @ self.spectral_blur + tints

    @cached_property
    def mask_colours(self) -> np.ndarray:
        """(K, B) the colour of each of `mask_terms`. The first is `spectrum_gain`, or ones."""
        colours = np.ones((1, self.bands))
        if self.panel is not None:
            colours = np.concatenate([colours, self.panel.colours])
        return colours if self.spectrum_gain is None else colours * self.spectrum_gain

    def mask_terms(self, mask: np.ndarray | Frame) -> np.ndarray:
        """A mask as a few pictures: in band b it is their sum under ``mask_colours[:, b]``.

        Args:
            mask: (rows, columns) in 0..1; or a spectrum's frame, which knows best what was shown.

        Returns:
            (K, rows, columns). The first is the mask itself, and the others are small. K is 1 for
            a panel without colour, and at most 5.
        """
        pattern, terms = _shown(mask)
        if self.panel is None:
            return pattern[None]
        terms = self.panel.terms(pattern) if terms is None else terms
        return np.concatenate([pattern[None], terms], dtype=np.result_type(pattern, np.float32))

    def spectrum_of(
        self, mask: np.ndarray | Frame, images: np.ndarray, spectra: np.ndarray
    ) -> np.ndarray:
        """The spectrum that a mask gives of a low-rank scene.

        Args:
            mask: (rows, columns) in 0..1, or a spectrum's frame.
            images: (r, rows, columns) the scene's images, already blurred in space.
            spectra: (r, B) the spectrum of each.

        Returns:
            (S,) the values that the frame should have.
        """
        sums = np.tensordot(self.mask_terms(mask), images, axes=((1, 2), (1, 2)))
        return self.spectral_blur @ np.sum(self.mask_colours * (sums @ spectra), axis=0)

    def spread_changes(self, code: np.ndarray | Frame) -> np.ndarray:
        """Pattern diffraction: what a code adds to each band's PSF, summed over the PSF's rows.

        Only the change is computed from the pupil, so a measured PSF keeps its faults. A code
        leaves the PSF's spread over rows as it is.

        Args:
            code: (S,) in 0..1, or an image's frame.

        Returns:
            (B, 2 × (w // 2) + 1), centred, each row summing to 0. Zeros if `pupil` is None.
        """
        half_px = self.psfs.shape[2] // 2
        if self.pupil is None:
            return np.zeros((self.bands, 2 * half_px + 1))
        pattern = _shown(code)[0] + self.removed_black
        values = np.maximum(self.pupil.under(pattern, self.wavelengths_nm), 0)
        shading = (
            np.sqrt(values, dtype=np.float32)
            if self.panel is None
            else self.panel.amplitude(values)
        )
        defocus_um, clear = self._clear_pupil
        shading = shading * self.pupil.tilt(self.wavelengths_nm)
        changes = self.pupil.spreads(self.wavelengths_nm, half_px, defocus_um, shading) - clear
        if not self.removed_black:
            return changes
        # They move the black's light too, which the bands' weights leave out.
        black = self.removed_black * self.spectral_blur.sum(axis=0)
        passed = np.maximum(self.band_weights(code), 0.01 * black + 1e-30)
        return changes * (1 + black / passed)[:, None]

    @cached_property
    def _clear_pupil(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's defocus, and its line spread under a white panel."""
        assert self.pupil is not None
        if (defocus_um := self.pupil.focus_um) is None:
            across = self.psfs.sum(axis=1)[:, 1 - self.psfs.shape[2] % 2 :]
            defocus_um = self.psf_weights() @ self.pupil.defocus_um(self.psf_nm, across)
        half_px = self.psfs.shape[2] // 2
        tilt = self.pupil.tilt(self.wavelengths_nm)
        return defocus_um, self.pupil.spreads(self.wavelengths_nm, half_px, defocus_um, tilt)

    def __repr__(self) -> str:
        first_nm, last_nm = self.wavelengths_nm[[0, -1]]
        return (
            f"<Optics {self.shape[0]}x{self.shape[1]}x{self.bands}, {first_nm:g}-{last_nm:g} nm, "
            f"{self.samples} samples, {len(self.psfs)} PSFs>"
        )


def _shown(pattern: np.ndarray | Frame) -> tuple[np.ndarray, np.ndarray | None]:
    if isinstance(pattern, Frame):
        return np.asarray(pattern.pattern), pattern.colour_terms
    return np.asarray(pattern), None


def _frozen_array(name: str, values: np.ndarray, ndim: int) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} must be a non-empty {ndim}-D array, not of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    array.flags.writeable = False
    return array
