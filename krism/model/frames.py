"""What a method asks for, and what it gets back."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

Product = Literal["image", "spectrum"]
PRODUCTS: tuple[Product, ...] = ("image", "spectrum")

# Why a frame is taken. A question's method may name purposes of its own.
FOR_CUBE = "cube"
HELD_OUT = "held-out"  # never fitted, so that it can measure the cube's error
SURVEY = "survey"  # one mask over every place that may hold a small object
AIMED = "aimed"  # a mask on one small object


class Bench(Protocol):
    """Any instrument that has the two products. A call is one exposure.

    Values are dark-corrected and per unit of exposure. With P the blurred scene (pixels × bands),
    an image is ``P @ spectral_blur.T @ code`` and a spectrum is ``spectral_blur @ P.T @ mask``.
    `Optics` says what real parts add to that. A bench whose codes do not change its PSF may say so
    with an attribute ``diffracts = False``, and methods then plan for a clear pupil.
    """

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A code (S,) in 0..1 gives (values, variance), each (rows, columns)."""

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask (rows, columns) in 0..1 gives (values, variance), each (S,)."""


@dataclass(frozen=True, eq=False)
class Request:
    """One exposure that a method wants.

    Attributes:
        product: "image" or "spectrum".
        pattern: In 0..1. A code (S,) for an image; a mask (rows, columns) for a spectrum.
        light: The share, up to 1, of the exposure that fills the camera. To average, ask again.
        group: The frames of one group, summed under their weights, are one signed product.
        weight: This frame's weight in that sum.
        then: The product of the next request, if known, so that the light path can switch early.
        parts_left: How many more frames complete this product. A budget never parts them.
        then_pattern: The next request's pattern too, if known, so that the panel can change early.
        purpose: Why the frame is taken: "cube" to be fitted, "held-out" to test the fit, "survey"
            to look for small objects, or "aimed" to measure one. It is stored with the frame.
        frames_left: How many more frames the method expects to ask for, if it knows. A budget of
            light or of time is spread over them.
    """

    product: Product
    pattern: np.ndarray = field(repr=False)
    light: float = 1.0
    group: int = 0
    weight: float = 1.0
    then: Product | None = None
    parts_left: int = 0
    then_pattern: np.ndarray | None = field(default=None, repr=False)
    purpose: str = FOR_CUBE
    frames_left: int | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure, reduced to the units of `Bench`.

    Attributes:
        product: "image" or "spectrum".
        pattern: What was really shown. A panel's levels, contrast and edges make it differ from
            the request's.
        values: An image (rows, columns) or a spectrum (S,), dark-corrected, per unit of exposure.
        variance: That of each value. An unknown value (a hot or clipped pixel) has a huge one.
        group: As in the request.
        weight: As in the request.
        method: The name of the method that asked, from which `reconstruct` picks its estimator.
        exposure_s: The exposure, or None where the bench does not tell.
        colour_terms: (K, *pattern.shape) the amounts of the terms of `Optics.panel` that were
            really shown, or None if they follow from `pattern`. Read them through `Optics`.
        start: On a run's first frame, what an earlier cube hands on to this run, as
            `krism.methods.carried_over` gives it.
        purpose: As in the request.
        diffracts: Whether the code changed the PSF, as the bench says. None where it does not say.
        corrected: Whether the rotators' leak and the mask's scatter were taken out of `values`.
        region: The box (top, bottom, left, right) of the field that the run was spent on, if any.
        warnings: Doubts about the run, such as that it ended short. Its cube carries them.
        tolerance: On a run's first frame, the relative error that the run was asked to reach.
    """

    product: Product
    pattern: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    variance: np.ndarray = field(repr=False)
    group: int = 0
    weight: float = 1.0
    method: str = "lanczos"
    exposure_s: float | None = None
    colour_terms: np.ndarray | None = field(default=None, repr=False)
    start: Mapping[str, Any] | None = field(default=None, repr=False)
    purpose: str = FOR_CUBE
    diffracts: bool | None = None
    corrected: bool = False
    region: tuple[int, int, int, int] | None = None
    warnings: tuple[str, ...] = ()
    tolerance: float | None = None


Requests = Generator[Request, Frame, None]
"""A running method: it yields each request, and is sent the frame."""
