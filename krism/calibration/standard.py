"""A white standard on both paths: its frames, its shading, and smooth fits to its spectrum.

The rotators never block a path wholly, so every frame has a faint ghost of the other path. The
rainbow is less tall than the field, and the rows of the field beside it show the image alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, orth

from krism.calibration.recording import Recording
from krism.instrument import geometry
from krism.instrument.calibration import Calibration
from krism.instrument.shots import Capture, Shots
from krism.model.frames import Product

_FEWEST_PIXELS = 100
# Pixels from the rainbow's edge, each with the share of the field that it must leave.
_MARGINS = ((12, 0.08), (6, 0.04), (3, 0.0))
_UNKNOWN = 1e20

# The optics are known no better than this share of a sample, however many photons it has.
_MODEL_ERROR = 0.002
_PX_PER_NODE = 24
_FEWEST_NODES = 9

_SPANS = 30
# The typical second difference of the spline's coefficients, for a function whose mean is 1.
_ROUGHNESS = 0.02
_EDGE = 0.3
_DIMMEST_EDGE = 0.3
# The periods of the fringes that are looked for. A spline follows any that are longer.
_SHORTEST_FRINGE_NM, _LONGEST_FRINGE_NM = 7.0, 25.0
# The likely size of their amplitude, of its slope over the waveband, and of its curve.
_FRINGE_SIZES = (0.03, 0.01, 0.005)
# The log of the odds by which the frames must favour fringes. They must also explain half of
# what the spline leaves, since errors of the aperture's model can pass for faint ones.
_FRINGE_EVIDENCE = 40.0


class Separation:
    """Reads a step's frames in counts a second, with no flat field or gain divided out.

    Args:
        recording: The step's frames, and the calibration to read them by.
        role: The role of the frames that show the standard's image under a uniform panel.
    """

    def __init__(self, recording: Recording, role: str) -> None:
        self._recording, self._role = recording, role
        self.reducer = recording.knowing(flat=np.ones((2, 2)), spectrum_gain=1.0).reducer()
        self.calibration = self.reducer.calibration

    def rate(self, capture: Capture) -> np.ndarray:
        """A whole frame, with the camera's faults, the glare and any infrared removed."""
        light = self.reducer.light(capture.counts, capture.exposure_s)
        light -= self.reducer.black(cast(Product, capture.shot.path), capture.exposure_s)
        return light / np.float32(capture.exposure_s)

    def mean_rate(self, captures: list[Capture]) -> np.ndarray:
        return np.mean([self.rate(capture) for capture in captures], axis=0)

    @cached_property
    def image(self) -> np.ndarray:
        """The whole frame of the standard's image."""
        self._recording.lit(self._role)
        return self.mean_rate(self._recording.repeats(self._role))

    def off_rainbow(self, margin_px: float) -> np.ndarray:
        """The pixels that are at least this far above, below or beyond the ends of the rainbow."""
        known = self.calibration
        height, nm = self._in_rainbow
        height_per_px, nm_per_px = np.linalg.norm(known.rainbow_to_camera.inverse().linear, axis=1)
        first_nm, last_nm = known.samples_nm[[0, -1]] + margin_px * nm_per_px * np.array([-1, 1])
        return (np.abs(height) > 0.5 + margin_px * height_per_px) | (nm < first_nm) | (nm > last_nm)

    @cached_property
    def beside(self) -> np.ndarray | None:
        """The pixels of the image on which no rainbow falls, or None if there are too few."""
        field = self.image[self._recording.design.field]
        lit = self.image > 0.5 * np.median(field)
        for margin_px, share in _MARGINS:
            beside = lit & self.off_rainbow(margin_px)
            if beside.sum() >= max(share * field.size, _FEWEST_PIXELS):
                return beside
        return None

    def image_share(self, rate: np.ndarray) -> float:
        """How much of `image` a frame holds."""
        pixels = self.reducer.lit_pixels("image") if self.beside is None else self.beside
        return float(rate[pixels].sum(dtype=float) / self.image[pixels].sum(dtype=float))

    def ghost_share(self, rate: np.ndarray) -> float:
        """As `image_share`, for a frame of the spectrum's path."""
        if self.beside is not None:
            return max(self.image_share(rate), 0.0)
        contrast = self._recording.design.output_rotator.contrast
        return float(rate.sum(dtype=float) / self.image.sum(dtype=float) / contrast)

    def rainbow(self, rate: np.ndarray) -> np.ndarray:
        """(S,) the rainbow in a frame, without the image."""
        return self.reducer.sum_along_tilt(rate) - self.ghost_share(rate) * self._image_sums

    def spectrum(self, captures: list[Capture]) -> tuple[np.ndarray, np.ndarray]:
        """The mean `rainbow` of repeats of one shot, and its variance."""
        first = captures[0]
        variance = self.reducer.reduce("spectrum", first.counts, first.exposure_s)[1]
        variance = np.where(variance > _UNKNOWN, np.inf, variance / len(captures))
        return self.rainbow(self.mean_rate(captures)), variance

    @cached_property
    def _image_sums(self) -> np.ndarray:
        return self.reducer.sum_along_tilt(self.image)

    @cached_property
    def _in_rainbow(self) -> tuple[np.ndarray, np.ndarray]:
        known = self.calibration
        return known.rainbow_to_camera.inverse().grid(known.design.camera.shape)


def measure_standard(recording: Recording, target: str) -> Shots[None]:
    repeats = 1 + recording.repeats_against_flicker
    image = yield from recording.expose(recording.shot("image", target=target))
    yield from recording.repeat(image, repeats)
    yield from recording.take_dark(image)
    yield from recording.take_black(image)
    spectrum = yield from recording.expose(image, "spectrum", path="spectrum")
    yield from recording.repeat(spectrum, 2)
    yield from recording.take_black(spectrum)
    # Light from beyond the field reaches a white panel, so the scale comes from the field alone.
    reducer = Separation(recording, "image").reducer
    levels = reducer.levels("spectrum", np.ones(recording.calibration.shape))
    for number in range(repeats):
        yield from recording.take(spectrum, "field", number, levels=levels)


@dataclass(frozen=True, eq=False)
class Broadband:
    """In counts a second, before any flat field, response or gain is divided out.

    Attributes:
        image: The standard over the field, (rows, columns).
        spectrum: Its rainbow (S,), scaled to hold the same light as `image`.
        variance: That of `spectrum`.
        gain: The light that the spectrum's path passed, over that of the image's path.
    """

    image: np.ndarray
    spectrum: np.ndarray
    variance: np.ndarray
    gain: float

    @classmethod
    def of(cls, recording: Recording, parts: Separation | None = None) -> Self:
        parts = parts or Separation(recording, "image")
        frame = parts.image
        recording.lit("spectrum")
        rainbows = recording.repeats("spectrum")
        spectrum, variance = parts.spectrum(rainbows)
        leak = recording.calibration.image_leak
        ghost = 1 / recording.design.output_rotator.contrast if leak is None else leak.mean()
        image = (frame - np.float32(ghost) * parts.mean_rate(rainbows))[recording.design.field]

        masked = recording.repeats("field")
        passed = parts.rainbow(parts.mean_rate(masked)).sum()
        gain = passed / np.sum(parts.reducer.shown("spectrum", masked[0].shot.levels) * image)
        if recording.calibration.dust is not None:
            image = image / recording.calibration.dust
        scale = image.sum(dtype=float) / spectrum.sum()
        return cls(image, scale * spectrum, scale**2 * with_model_error(spectrum, variance), gain)


def with_model_error(spectrum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A spectrum's variance, with an allowance for what is not known of the aperture."""
    level = np.maximum(spectrum, 0.05 * abs(spectrum.mean()))
    return np.minimum(variance, 1e30) + (_MODEL_ERROR * level) ** 2


def smooth_shading(image: np.ndarray) -> tuple[np.ndarray, float]:
    """The coarse grid that best fits an image, and the share of the image that it leaves out."""
    down, across = (
        np.linalg.pinv(geometry.hat_weights(min(max(n // _PX_PER_NODE, _FEWEST_NODES), n), n))
        for n in image.shape
    )
    coarse = down @ image @ across.T
    residual = image - geometry.enlarge(coarse, image.shape)
    # Noise and the pixels' own gains differ from one pixel to the next. Dirt and print do not.
    structure = max(np.mean(residual[1:, 1:] * residual[:-1, :-1]), 0)
    return coarse, float(np.sqrt(structure) / image.mean())


def fit_spline(model: np.ndarray, spectrum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The smooth x (B,), with a mean near 1, for which ``model @ x`` is nearest to a spectrum."""
    spline, terms, wanted = _spline_terms(model, spectrum, variance)
    fitted = spline @ np.linalg.lstsq(terms, wanted)[0]
    # A band that seems to have no light would have its noise multiplied without limit.
    fitted[[0, -1]] = np.maximum(fitted[[0, -1]], _DIMMEST_EDGE * fitted[[1, -2]])
    return fitted


def _spline_terms(
    model: np.ndarray, spectrum: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spline's basis, and a least-squares problem: a row for each sample, then the prior's."""
    bands = model.shape[1]
    spans = max(min(_SPANS, (bands - 1) // 2), 1)
    knots = np.arange(-3.0, spans + 4)
    spline = BSpline.design_matrix(np.linspace(0, spans, bands), knots, 3).toarray()
    bends = np.diff(np.eye(spline.shape[1]), 2, axis=0) / _ROUGHNESS
    # The light may end a little before or after the waveband does, so the outer bands are free.
    spline = np.hstack([spline, np.eye(bands)[:, [0, -1]]])
    weights, bends = variance**-0.5, block_diag(bends, np.eye(2) / _EDGE)
    terms = np.vstack([weights[:, None] * (model @ spline), bends])
    return spline, terms, np.pad(weights * spectrum, (0, len(bends)))


def fit_fringes(known: Calibration, light: np.ndarray, white: Broadband) -> np.ndarray | None:
    """An etalon's ripple at `known.fine_nm`, or None if a white standard's rainbow shows none.

    Args:
        known: The calibration, without fringes.
        light: (B,) the smooth spectrum that best explains the rainbow.
        white: The standard.
    """
    bands_nm, fine_nm = known.design.optics.wavelengths_nm, known.fine_nm
    model, weights = known.spectral_blur() * light, white.variance[:, None] ** -0.5
    _, terms, wanted = _spline_terms(model, white.spectrum, white.variance)
    # The light's sharp ends are never quite where or as the model has them.
    slopes = np.gradient(model[:, [0, -1]], axis=0)
    ends = weights * np.hstack([slopes, np.gradient(slopes, axis=0)])
    fine = weights * known.fine_blur() * np.interp(fine_nm, bands_nm, light)
    ends, fine = (np.pad(x, ((0, len(terms) - len(x)), (0, 0))) for x in (ends, fine))
    smooth = orth(np.hstack([terms, ends]))
    fine -= smooth @ (smooth.T @ fine)

    left = wanted @ wanted - np.sum((wanted @ smooth) ** 2)
    best, fringes, span_nm = max(_FRINGE_EVIDENCE, left / 4), None, np.ptp(fine_nm)
    envelopes = polynomials(fine_nm, len(_FRINGE_SIZES) - 1) * _FRINGE_SIZES
    # One plate's fringes are even in wavenumber. A coating's may be more nearly so in wavelength.
    for place in (polynomials(fine_nm, 1)[:, 1] / 2, fine_nm / span_nm):
        for cycles in np.arange(span_nm / _LONGEST_FRINGE_NM, span_nm / _SHORTEST_FRINGE_NM, 0.25):
            phase = 2 * np.pi * cycles * place[:, None]
            waves = np.hstack([envelopes * np.cos(phase), envelopes * np.sin(phase)])
            seen = fine @ waves
            normal = seen.T @ seen + np.eye(waves.shape[1])
            sizes = np.linalg.solve(normal, wanted @ seen)
            if (evidence := (wanted @ seen @ sizes - np.linalg.slogdet(normal)[1]) / 2) > best:
                best, fringes = evidence, np.clip(1 + waves @ sizes, 0.5, 1.5)
    return fringes


def polynomials(wavelengths_nm: np.ndarray, degree: int) -> np.ndarray:
    """(n, degree + 1) Legendre's polynomials in wavenumber, which retardance nearly follows."""
    place = np.interp(-1 / wavelengths_nm, -1 / wavelengths_nm[[0, -1]], (-1, 1))
    return np.polynomial.legendre.legvander(place, degree)


def fit_polynomial(
    weights: np.ndarray,
    values: np.ndarray,
    doubts: np.ndarray,
    bands_nm: np.ndarray,
    sizes: tuple[float, ...],
) -> np.ndarray:
    """The polynomial x (B,) for which ``weights @ x`` is nearest to some values.

    Args:
        weights: (n, B) how much of each band each value holds.
        values: (n,) what was measured.
        doubts: (n,) the standard deviation of each value.
        bands_nm: (B,) the bands.
        sizes: The likely size of each coefficient. Those that the values cannot tell stay near 0.
    """
    basis = polynomials(bands_nm, len(sizes) - 1)
    terms = np.vstack([weights @ basis / doubts[:, None], np.diag(1 / np.array(sizes))])
    return basis @ np.linalg.lstsq(terms, np.append(values / doubts, np.zeros(len(sizes))))[0]
