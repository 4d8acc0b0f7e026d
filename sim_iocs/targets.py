"""The calibration targets: grey pictures under the calibrated lamp."""

from collections.abc import Callable

import numpy as np

import krism
from krism.instrument.design import Design
from sim_iocs.hidden import HiddenErrors
from sim_iocs.scenes import Scene

# The white standard again, but in the scene's own light.
REFERENCE_TARGET = "reference"
INK = 0.04
SUBPIXELS = 4
STAR_RADIUS_SHARE = 0.45
PATTERN_SHAPES = 160
# A pinhole is lit from behind through a condenser, where the other targets only scatter.
PINHOLE_BRIGHTNESS = 50.0
# The CIE's illuminant A is Planck's law with this second radiation constant over its temperature.
TUNGSTEN_NM = 1.435e7 / 2848


def lamp_spectrum(design: Design) -> np.ndarray:
    """The lamp's radiance in each band, with a peak of 1: its certificate's, or tungsten's."""
    bands_nm = design.optics.wavelengths_nm
    spectrum = bands_nm**-5 / np.expm1(TUNGSTEN_NM / bands_nm)
    if path := design.calibration.lamp_certificate:
        lamp = krism.inspect_certificate(path, bands_nm, band_means=True)
        spectrum = np.maximum(lamp.energy_per_nm, 0)
    return spectrum / (spectrum.max() or 1)


def target(
    name: str, lamp: np.ndarray, design: Design, errors: HiddenErrors, margin_px: int
) -> Scene:
    """A target that overfills the field by a margin. A slot of any other name is empty."""
    optics, stop_px = design.optics, errors.field_margin_px(design)
    rows, columns = optics.rows + 2 * stop_px, optics.columns + 2 * stop_px
    shape = (rows + 2 * margin_px, columns + 2 * margin_px)
    pictures: dict[str, Callable[[], np.ndarray]] = {
        "white": lambda: np.ones(shape),
        REFERENCE_TARGET: lambda: np.ones(shape),
        "pattern": lambda: _pattern(shape, min(optics.rows, optics.columns)),
        "pinhole": lambda: _pinhole(shape, design, errors),
        "star": lambda: _star(shape, design),
    }
    picture = pictures[name]() if name in pictures else np.zeros(shape)
    images = picture.astype(np.float32)[None]
    return Scene(images, lamp[None], (rows, columns), lamp)


def _pattern(shape: tuple[int, int], field_px: int) -> np.ndarray:
    """Overlapping discs of many sizes and greys: nothing repeats, and no mirror image fits."""
    rng = np.random.default_rng(0)
    picture = np.full(shape, 0.5, dtype=np.float32)
    count = round(PATTERN_SHAPES * picture.size / field_px**2)
    for radius in np.sort(field_px * 0.015 * 7 ** rng.random(count) ** 2)[::-1]:
        centre = rng.random(2) * shape
        window = tuple(
            slice(max(0, int(middle - radius - 1)), min(size, int(middle + radius + 2)))
            for middle, size in zip(centre, shape, strict=True)
        )
        row, column = np.ogrid[window]
        covered = np.clip(radius + 0.5 - np.hypot(row - centre[0], column - centre[1]), 0, 1)
        picture[window] += covered * (rng.choice([INK, INK, 0.35, 0.7, 1, 1]) - picture[window])
    return picture


def _pinhole(shape: tuple[int, int], design: Design, errors: HiddenErrors) -> np.ndarray:
    radius_px = design.calibration.pinhole_um / design.camera.pixel_um / 2
    row, column = (
        size // 2 + offset + errors.effects.signed("pinhole_offset", axis)
        for size, offset, axis in zip(shape, errors.pinhole_offset_px, "yx", strict=True)
    )
    # The nearest subpixels always pass light, however small the hole.
    reach_px = max(radius_px, 1 / SUBPIXELS)
    hole = _supersampled(shape, (row, column), lambda y, x: np.hypot(y, x) <= reach_px)
    return hole * (PINHOLE_BRIGHTNESS * np.pi * radius_px**2 / hole.sum())


def _star(shape: tuple[int, int], design: Design) -> np.ndarray:
    """`star_spokes` dark and as many bright sectors, on a grey card."""
    radius_px = STAR_RADIUS_SHARE * min(design.optics.rows, design.optics.columns)

    def reflectance(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        bright = np.sin(design.calibration.star_spokes * np.arctan2(y, x)) > 0
        return np.where(np.hypot(y, x) < radius_px, np.where(bright, 1.0, INK), (1 + INK) / 2)

    return _supersampled(shape, ((shape[0] - 1) / 2, (shape[1] - 1) / 2), reflectance)


def _supersampled(
    shape: tuple[int, int],
    centre: tuple[float, float],
    picture: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    y, x = (
        np.arange(n, dtype=np.float32) - middle for n, middle in zip(shape, centre, strict=True)
    )
    offsets = ((np.arange(SUBPIXELS) + 0.5) / SUBPIXELS - 0.5).tolist()
    total = np.zeros(shape)
    for down in offsets:
        for across in offsets:
            total += picture(y[:, None] + down, x + across)
    return total / SUBPIXELS**2
