"""Deconvolve a blurred cube one singular vector at a time, as the paper does."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.deconvolution.spatial import BORDERS, SPATIAL, deconvolve_image
from krism.deconvolution.spectral import SPECTRAL, check_choice, check_weight, deconvolve_spectrum
from krism.errors import InputError
from krism.model.optics import Optics
from krism.plugins import check_count

Weights = float | Sequence[float] | None

# Smoothing over more than this flattens the edges of ordinary pigments.
LONG_SMOOTHING_NM = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """A blurred cube, as the sum over k of images[k] × spectra[k], strongest first.

    noise_powers: (k,) the mean variance of each image.
    spectra, variances: (k, S), in the units of the rainbow plane's samples.
    """

    images: np.ndarray
    noise_powers: np.ndarray
    spectra: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """A choice of deconvolutions. A weight is one number, or one for each component."""

    spectral: str = "smooth"
    spatial: str = "wiener"
    spectral_weight: Weights = None
    spatial_weight: Weights = None
    iterations: int | None = None
    border: str = "black"

    def __post_init__(self) -> None:
        check_choice("spectral deconvolution", self.spectral, SPECTRAL)
        check_choice("spatial deconvolution", self.spatial, SPATIAL)
        check_choice("border", self.border, BORDERS)
        check_count("iterations", self.iterations)
        for name in ("spectral_weight", "spatial_weight"):
            for weight in np.atleast_1d(np.array(getattr(self, name), dtype=object)):
                check_weight(name, weight)

    @property
    def beyond(self) -> str:
        """The model's name for the border."""
        return BORDERS[self.border]

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Recipe":
        """From an estimator's keyword arguments, among which `eta` names the spectral weight."""
        if "surround" in options:  # the older name of `border`
            options = {"border" if name == "surround" else name: v for name, v in options.items()}
        known = [*cls.__dataclass_fields__, "eta"]
        if strangers := sorted(set(options) - set(known)):
            raise InputError(f"unknown option {strangers[0]!r}: use rank, {', '.join(known)}")
        chosen = {name: value for name, value in options.items() if value is not None}
        if "eta" in chosen:
            if "spectral_weight" in chosen or chosen.get("spectral") in ("wiener", "none"):
                raise InputError("eta is the spectral weight of 'smooth' and 'nonnegative' only")
            chosen["spectral_weight"] = chosen.pop("eta")
        return cls(**chosen)

    def cube(self, blurred: Components, optics: Optics) -> LowRankCube:
        """Deconvolve every vector, with one PSF for all wavelengths."""
        spectra = self.spectra(blurred, optics.spectral_blur)
        psfs = [mean_psf(optics, np.abs(spectra[0]))] * len(spectra)
        cube = self.result(self.images(blurred.images, blurred.noise_powers, psfs), spectra, optics)
        return replace(cube, warnings=self._oversmoothing(optics))

    def _oversmoothing(self, optics: Optics) -> tuple[str, ...]:
        """η counts in bands, so the paper's values smooth far more where bands are wider."""
        eta, blur = _for_each(self.spectral_weight, 1)[0], optics.spectral_blur
        if not eta or self.spectral not in ("smooth", "nonnegative") or not blur.any():
            return ()
        gain = np.linalg.norm(blur.sum(axis=1)) / np.abs(blur).max() / np.sqrt(optics.bands)
        span_nm = np.sqrt(2 * eta) / gain * np.ptp(optics.wavelengths_nm) / optics.bands
        if span_nm <= LONG_SMOOTHING_NM:
            return ()
        return (
            f"eta={eta:g} smooths the spectra over about {span_nm:.0f} nm on this instrument: "
            "leave it out, and the noise chooses it",
        )

    def spectra(self, blurred: Components, blur: np.ndarray) -> np.ndarray:
        """(k, B) each component's spectrum, with the blur (S, B) undone."""
        weights = _for_each(self.spectral_weight, len(blurred.spectra))
        bounds = [(0.0, np.inf)] * len(weights)
        if self.spectral == "nonnegative":
            bounds = _bounds_of_light(blurred, blur, weights[0])
        return np.array(
            [
                deconvolve_spectrum(y, blur, self.spectral, variance=v, weight=w, bounds=b)
                for y, v, w, b in zip(
                    blurred.spectra, blurred.variances, weights, bounds, strict=True
                )
            ]
        )

    def images(
        self, images: np.ndarray, noise_powers: np.ndarray, psfs: Sequence[np.ndarray]
    ) -> np.ndarray:
        """(k, rows, columns) each image with its PSF undone, given its mean variance."""
        weights = _for_each(self.spatial_weight, len(images))
        options: dict[str, Any] = {"iterations": self.iterations, "border": self.border}
        return np.array(
            [
                deconvolve_image(image, psf, self.spatial, variance=power, weight=w, **options)
                for image, psf, power, w in zip(images, psfs, noise_powers, weights, strict=True)
            ]
        )

    def result(self, images: np.ndarray, spectra: np.ndarray, optics: Optics) -> LowRankCube:
        """The cube of these factors, with the recipe in its provenance."""
        used = {
            name: np.asarray(value).tolist()
            for name, value in vars(self).items()
            if value is not None
        }
        return LowRankCube.from_factors(images, spectra, optics.wavelengths_nm, provenance=used)


def mean_psf(optics: Optics, light: np.ndarray) -> np.ndarray:
    """The PSF of a point with this much light (B,) in each band."""
    shares = (light if light.any() else np.ones(optics.bands)) @ optics.psf_weights()
    return np.tensordot(shares / shares.sum(), optics.psfs, axes=1)


def _for_each(weights: Weights, count: int) -> list[float | None]:
    """The last weight also serves any further components."""
    listed = np.atleast_1d(np.array(weights, dtype=object)).tolist() or [None]
    return (listed + listed[-1:] * count)[:count]


def _bounds_of_light(blurred: Components, blur: np.ndarray, weight: float | None) -> list[Any]:
    """What a non-negative scene implies for its singular spectra, which are signed.

    Each is the scene's spectrum under the mask u / ‖u‖², with u its image. So it lies between the
    scene's total spectrum times that mask's lowest value, and times its highest.
    """
    sums = blurred.images.sum(axis=(1, 2))
    total = deconvolve_spectrum(
        sums @ blurred.spectra,
        blur,
        "nonnegative",
        variance=sums**2 @ blurred.variances,
        weight=weight,
    )
    bounds = []
    for index, image in enumerate(blurred.images):
        mask = image / (np.vdot(image, image) or 1.0)
        # The first singular vectors of a non-negative matrix are themselves non-negative.
        lowest = min(mask.min(), 0) if index else 0
        bounds.append((lowest * total, max(mask.max(), 0) * total if index else np.inf))
    return bounds
