"""The one way from a scene to a frame, and its exact adjoint.

A scene is K images times K spectra, and for given spectra a frame is linear in the images. A dense
cube is the case in which each band is its own spectrum. `Operator` and `predict` take the scene as
the lenses show it, which is also what estimators find. `Optics.render` applies `Optics.lens` first.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

from krism.errors import InputError
from krism.model.blur import TOLERANCE, ChannelBlur, PsfModes
from krism.model.frames import Frame, Product
from krism.model.lens import Lens
from krism.model.pupil import Pupil
from krism.model.stray_terms import Leak, Scatter, Scattering


class Optics(Protocol):
    """What the operator asks of `krism.Optics`, whose own methods are built on this module."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def spectral_blur(self) -> np.ndarray: ...
    @property
    def psf_modes(self) -> PsfModes: ...
    @property
    def mask_colours(self) -> np.ndarray: ...
    @property
    def pupil(self) -> Pupil | None: ...
    @property
    def lens(self) -> Lens | None: ...
    @property
    def leak(self) -> Leak | None: ...
    @property
    def scatter(self) -> Scatter | None: ...
    @property
    def scattering(self) -> Scattering: ...
    def band_weights(self, code: np.ndarray | Frame) -> np.ndarray: ...
    def spread_changes(self, code: np.ndarray | Frame) -> np.ndarray: ...
    def mask_terms(self, mask: np.ndarray | Frame) -> np.ndarray: ...


class _Picture(NamedTuple):
    """A sum of the blurred bands: their (B,) weights, and what a code adds to each line spread."""

    weights: np.ndarray
    changes: np.ndarray | None = None


class _Rainbow(NamedTuple):
    """The bands' sums under masks (C, rows, columns) of colours (C, B), spread by the grating."""

    masks: np.ndarray
    colours: np.ndarray


@dataclass(frozen=True, eq=False)
class _Terms:
    """All that one pattern does. It makes a picture and a rainbow, of which one only leaks."""

    product: Product
    picture: _Picture | None
    rainbow: _Rainbow | None
    amplitudes: np.ndarray | None = None


class Operator:
    """The frames of any scene that has given spectra.

    Args:
        optics: The instrument.
        spectra: (K, B).
        border: What lies outside the field, one of `BORDERS`.
        dtype: The precision. Single is several times as quick, and good to a part in 10,000.
    """

    def __init__(
        self, optics: Optics, spectra: np.ndarray, border: str = "dark", dtype: type = np.float64
    ) -> None:
        self.optics, self._modes = optics, optics.psf_modes
        self._spectra = spectra * self._modes.gains
        downs = None
        if optics.pupil is not None:
            # A code leaves each band's spread over rows as it is. They are mixtures of a few.
            spreads = self._modes.weights @ self._modes.kernels.sum(axis=2)
            _, sizes, axes = np.linalg.svd(spreads, full_matrices=False)
            downs = axes[sizes > TOLERANCE[np.dtype(dtype).itemsize] * sizes[0]]
            self._down_weights = spreads @ downs.T
        self._blur = ChannelBlur(self._modes, optics.shape, border, dtype, downs)

    def of(self, images: np.ndarray) -> Scene:
        """The scene whose (K, rows, columns) images these are, ready for any number of frames."""
        return Scene(self, self._blur.transform(images))

    def adjoint(self, frames: Iterable[Frame | _Terms], values: Iterable[np.ndarray]) -> np.ndarray:
        """(K, rows, columns) the transpose of `Scene.render`, summed over frames and values."""
        optics, blur, leak = self.optics, self._blur, self.optics.leak
        total: Any = 0
        lights: Any = 0
        for frame, value in zip(frames, values, strict=True):
            terms = frame if isinstance(frame, _Terms) else self.terms(frame.product, frame)
            picture = rainbow = value
            if terms.rainbow and terms.picture and leak:
                if terms.product == "image":
                    rainbow = leak.spectrum_to_image.T @ value.ravel()
                else:
                    picture = (leak.image_to_spectrum.T @ value).reshape(optics.shape)
            if terms.picture:
                self._mix(terms.picture)
                total += blur.unmixed(blur.transform(picture[None], extended=False))
            if terms.rainbow:
                masks, colours = terms.rainbow
                blur.mix(self._mixing(colours * (rainbow @ optics.spectral_blur)))
                total += blur.unmixed(blur.transform(masks, extended=False))
            if terms.amplitudes is not None:
                weights = optics.scattering.added_adjoint(value, self._scattered_parts)
                lights += optics.scattering.overlaps_adjoint(terms.amplitudes, weights)
        if np.ndim(lights):
            total += blur.transform(lights, extended=False) * self._mean_transfer.conj()
        return blur.inverse(total, folded=True)

    def terms(self, product: Product, shown: np.ndarray | Frame) -> _Terms:
        """What a pattern does. A frame also says which of the terms it holds."""
        optics, pattern = self.optics, np.asarray(getattr(shown, "pattern", shown))
        is_raw = not getattr(shown, "corrected", False)
        leak, picture, rainbow = optics.leak if is_raw else None, None, None
        if product == "image":
            diffracts = optics.pupil is not None and getattr(shown, "diffracts", None) is not False
            changes = optics.spread_changes(shown) if diffracts else None
            if leak:
                colour = optics.mask_colours[:1] * leak.into_image
                rainbow = _Rainbow(leak.mask_of(pattern)[None], colour)
            return _Terms(product, _Picture(optics.band_weights(shown), changes), rainbow)
        if leak:
            picture = _Picture(optics.band_weights(leak.code_of(pattern)) * leak.into_spectrum)
        scatters = is_raw and optics.scatter is not None and optics.scatter.share
        amplitudes = optics.scattering.amplitudes(pattern) if scatters else None
        rainbow = _Rainbow(optics.mask_terms(shown), optics.mask_colours)
        return _Terms(product, picture, rainbow, amplitudes)

    def _mixing(self, weights: np.ndarray) -> np.ndarray:
        """(J, K, modes), for (J, B) weights of the bands."""
        return (weights[:, None] * self._spectra) @ self._modes.weights

    def _mix(self, picture: _Picture) -> None:
        spreads = None
        if picture.changes is not None:
            lit = (picture.weights * self._spectra)[:, None] * self._down_weights.T
            spreads = np.tensordot(lit, picture.changes, axes=1)[None]
        self._blur.mix(self._mixing(picture.weights[None]), spreads)

    @cached_property
    def _scattered_parts(self) -> np.ndarray:
        optics = self.optics
        assert optics.scatter is not None
        rainbows = self._spectra * optics.mask_colours[0] @ optics.spectral_blur.T
        return optics.scattering.parts(rainbows * optics.scatter.share)

    @cached_property
    def _mean_transfer(self) -> np.ndarray:
        """Scatter is a small term, for which every band may have the mean PSF."""
        return self._blur.transfers(self._modes.weights.mean(axis=0, keepdims=True))


class Scene:
    """A scene in front of an instrument, as `Operator.of` makes it."""

    def __init__(self, operator: Operator, transform: np.ndarray) -> None:
        self._operator, self._transform = operator, transform

    def render(self, product: Product, shown: np.ndarray | Frame | _Terms) -> np.ndarray:
        """The values, with no noise, that a pattern gives, or that a frame should have."""
        operator, optics, blur = self._operator, self._operator.optics, self._operator._blur
        terms = shown if isinstance(shown, _Terms) else operator.terms(product, shown)
        if terms.picture:
            operator._mix(terms.picture)
            picture = blur.inverse(blur.mixed(self._transform))[0].astype(float)
        if terms.rainbow:
            masks, colours = terms.rainbow
            rainbow = optics.spectral_blur @ np.sum(colours * self.sums(masks), axis=0)
        if product == "image":
            if terms.rainbow and optics.leak:
                picture += (optics.leak.spectrum_to_image @ rainbow).reshape(optics.shape)
            return picture
        if terms.picture and optics.leak:
            rainbow += optics.leak.image_to_spectrum @ picture.ravel()
        if terms.amplitudes is not None:
            overlaps = optics.scattering.overlaps(terms.amplitudes, self._lights)
            rainbow += optics.scattering.added(overlaps, operator._scattered_parts)
        return rainbow

    def sums(self, masks: np.ndarray) -> np.ndarray:
        """(I, B) each blurred band's sum under each of (I, rows, columns) plain masks."""
        operator = self._operator
        by_band = operator._blur.sums(masks, self._transform) @ operator._modes.weights.T
        return np.sum(by_band * operator._spectra, axis=1)

    @cached_property
    def _lights(self) -> np.ndarray:
        return self._operator._blur.inverse(self._transform * self._operator._mean_transfer)


def factors(scene: Any, optics: Optics) -> tuple[np.ndarray, np.ndarray]:
    """The images (K, rows, columns) and spectra (K, B) of a cube's factors, or of a dense one."""
    is_low_rank = hasattr(scene, "weighted_spectra")
    if not is_low_rank:
        scene = np.asarray(scene.data if hasattr(scene, "wavelengths_nm") else scene)
    if scene.shape != (shape := (*optics.shape, optics.spectral_blur.shape[1])):
        raise InputError(f"the cube is {scene.shape}: the optics call for {shape}")
    if is_low_rank:
        return scene.images, scene.weighted_spectra
    if not np.isfinite(scene).all():
        raise InputError("the cube holds NaN or infinity: replace those values")
    return np.moveaxis(scene, 2, 0), np.eye(shape[2])


def predict(
    optics: Optics,
    frames: Iterable[Frame],
    images: np.ndarray,
    spectra: np.ndarray,
    border: str = "dark",
) -> list[np.ndarray]:
    """The values that frames should have, for (K, rows, columns) images times (K, B) spectra."""
    scene = Operator(optics, spectra, border, np.float32).of(images)
    return [scene.render(frame.product, frame) for frame in frames]


def linear_operator(optics: Optics, frames: Sequence[Frame]) -> scipy.sparse.linalg.LinearOperator:
    """From a dense scene, raveled, to the frames' raveled values."""
    samples, bands = optics.spectral_blur.shape
    lens, spectra = optics.lens, np.eye(bands)
    blank = np.zeros((0, *optics.shape))
    operator = Operator(optics, lens.applied(blank, spectra)[1] if lens else spectra)
    terms = [operator.terms(frame.product, frame) for frame in frames]
    shapes = [optics.shape if frame.product == "image" else (samples,) for frame in frames]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def apply(flat: np.ndarray) -> np.ndarray:
        images = np.moveaxis(flat.reshape(*optics.shape, -1), 2, 0)
        scene = operator.of(lens.applied(images.astype(float), spectra)[0] if lens else images)
        return np.concatenate([scene.render(one.product, one).ravel() for one in terms])

    def adjoint(flat: np.ndarray) -> np.ndarray:
        values = map(np.reshape, np.split(flat.ravel().astype(float), ends[:-1]), shapes)
        images = operator.adjoint(terms, values)
        return np.moveaxis(lens.adjoint(images) if lens else images, 0, 2).ravel()

    shape = (int(ends[-1]), int(np.prod(optics.shape)) * bands)
    return scipy.sparse.linalg.LinearOperator(shape, apply, adjoint, dtype=float)
