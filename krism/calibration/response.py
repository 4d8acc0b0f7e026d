"""The response step: all that the white standard shows under the certified lamp.

That is the lamp's flicker, the pixels' gains, the glare, the panel's colour, each path's colour
and leak, the flat field and the spectral response.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from krism.calibration import transmission
from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import Recording
from krism.calibration.standard import (
    Broadband,
    Separation,
    fit_fringes,
    fit_polynomial,
    fit_spline,
    measure_standard,
    smooth_shading,
    with_model_error,
)
from krism.calibration.transmission import Transmission
from krism.instrument.calibration import Calibration
from krism.instrument.geometry import block_means, enlarge
from krism.instrument.sensor import Glare
from krism.instrument.shots import Capture, Shots

_FLATS, _MOST_FLATS = 6, 24
_FAINTEST_RESPONSE = 1e-3
# Of the field's light. It is under a half, so that a soft edge is taken to reach further.
_EDGE_SHARE = 0.25
# Below this a change from frame to frame is the camera's noise as much as the lamp's.
_LEAST_FLICKER = 6e-4
_WRONG_LIGHT = (
    "check that no filter is in the beam but one that passes just the waveband, "
    "and that the lamp is the certified one"
)

_WINDOWS = 8
_LEAK_WINDOWS = (1, 3, 4, 6)
_MOST_LENGTHENING = 30.0
# The least by which a code's light may be wrong, over and above the lamp's flicker.
_CODE_ERROR = 0.003
_COLOUR_SIZES = (10.0, 0.1, 0.1, 0.04, 0.02, 0.005)
_USUAL_COLOUR = 0.2
_IMAGE_LEAK_SIZES = (1.0, 0.004, 0.004)
_RIM_MARGIN = 0.03

_WINDOW_PX = 15
_LEAST_GAIN_SPREAD = 0.002
# The light around a speck is taken from this far, and a shadow stops at least this share of it.
_SPECK_PX, _LEAST_SHADOW, _DARKEST_SHADOW = 8.0, 0.025, 0.2
# A whole row or column that stands out by more than this is an edge of the light.
_MOST_LINE_GAIN = 0.01
_BLOCKS_DOWN = 64
_MARGIN_PX = 3.0
# Of the frame's shorter side.
_HALO_WIDTHS = (0.045, 0.07, 0.11, 0.17, 0.27, 0.45, 0.8)
_LEAST_HALO = 0.001
_FEWEST_BLOCKS = 50


def measure(recording: Recording) -> Shots[None]:
    # At a middle grey the panel's own ripple shows, as well as the lamp's flicker.
    grey = recording.calibration.grey
    middle = min(transmission.swept_levels(grey), key=lambda level: abs(grey[level] - 0.5))
    flat = yield from recording.expose(recording.shot("flat", levels=recording.uniform(middle)))
    yield from recording.repeat(flat, _FLATS)
    yield from recording.take_dark(flat)
    yield from recording.take_black(flat)
    if _pixel_gains(recording, recording.repeats("flat")) is not None:
        # A frame's photon noise is as large as the spread of the gains, so it takes many.
        yield from recording.repeat(flat, _MOST_FLATS)
    recording = recording.knowing(flicker=recording.flicker("flat"))
    yield from transmission.measure(recording)
    recording = recording.under(_with_glare_and_panel(recording)[0])
    yield from measure_standard(recording, "white")
    yield from _measure_paths(recording)


def fit(recording: Recording) -> Fit:
    if (lamp := recording.lamp) is None:
        raise StepFailed("the step has no lamp certificate: run it again with one")
    # Runs of format 1 have no sweep, and so describe a panel and paths without colour.
    swept = bool(recording.series("flat"))
    real = _real_parts(recording) if swept else Fit(recording.calibration, [], {})
    recording = recording.under(real.calibration).knowing(fringes=None)
    findings, curves = real.findings, {**real.curves}
    white = Broadband.of(recording)
    fringes = fit_fringes(recording.calibration, fit_light(recording, white)[0], white)
    recording = recording.knowing(fringes=fringes)
    parts = Separation(recording, "image")
    light, expected = fit_light(recording, white)
    bands_nm = recording.design.optics.wavelengths_nm
    if swept:
        found = Paths.of(recording, parts, light)
        recording = recording.knowing(
            spectrum_colour=found.spectrum_colour,
            image_leak=found.image_leak,
            spectrum_leak=found.spectrum_leak,
        )
        findings = findings + _path_findings(found)
        curves["paths"] = (bands_nm, found)
        white = Broadband.of(recording, parts)

    response = response_of(recording, light)
    flat, unevenness = smooth_shading(white.image)
    inner = slice(len(bands_nm) // 15, -(len(bands_nm) // 15) or None)
    findings = [
        Finding("certificate", lamp.description or "given as an array"),
        Finding(
            f"weakest response from {bands_nm[inner][0]:.0f} to {bands_nm[inner][-1]:.0f} nm",
            100 * response[inner].min(),
            "% of the peak",
            least=1,
            advice=_WRONG_LIGHT,
        ),
        Finding("weakest response of any band", 100 * response.min(), "% of the peak"),
        Finding("fringes", 0 if fringes is None else 100 * np.sqrt(2) * fringes.std(), "%"),
        Finding("peak response at", float(bands_nm[response.argmax()]), "nm"),
        Finding(
            "spectrum residual",
            100 * float(np.std(expected - white.spectrum) / white.spectrum.mean()),
            "%",
            most=5,
            warn_above=2,
            cost="may bend spectra by as much",
            advice=_WRONG_LIGHT,
        ),
        *shading_findings(flat, unevenness),
        Finding(
            "spectrum's path over image's",
            white.gain,
            least=0.1,
            most=10,
            advice="one path loses its light: look for an obstruction, and tune the polarisation",
        ),
        *findings,
    ]
    known = replace(
        recording.calibration,
        response=response,
        flat=flat / flat.max(),
        spectrum_gain=float(white.gain),
        field_stop_px=_field_stop_px(parts.image, recording.design.field),
        white=None,
    )
    curves |= {
        "lamp": (bands_nm, lamp),
        "samples": (known.samples_nm, white.spectrum, expected),
        "response": (bands_nm, response),
        "shading": known.flat,
    }
    return Fit(known, findings, curves, lamp.warnings)


def _field_stop_px(frame: np.ndarray, field: tuple[slice, slice]) -> float | None:
    """How far a white standard's light reaches past the field, on the side where that is most."""
    rows, columns = field
    reaches = []
    for profile, part in (
        (frame[:, columns].mean(axis=1), rows),
        (frame[rows].mean(axis=0), columns),
    ):
        lit = profile > _EDGE_SHARE * np.median(profile[part])
        for beyond in (lit[: part.start][::-1], lit[part.stop :]):
            if len(beyond):
                reaches.append(np.inf if beyond.all() else float(beyond.argmin()))
    return max(reaches, default=None)


def shading_findings(coarse: np.ndarray, unevenness: float) -> list[Finding]:
    advice = "check that the white standard is clean, evenly lit, and fills the field"
    return [
        Finding("dimmest of the field", 100 * coarse.min() / coarse.max(), "%", 20, advice=advice),
        Finding("flat field residual", 100 * unevenness, "%", most=3, advice=advice),
    ]


def fit_light(recording: Recording, white: Broadband) -> tuple[np.ndarray, np.ndarray]:
    """The lamp (B,) as the spectrum's path sees it, and the spectrum (S,) that this predicts."""
    assert recording.lamp is not None
    blur, radiance = recording.calibration.spectral_blur(), recording.lamp.radiance
    light = white.spectrum.sum() * radiance / radiance.sum()
    seen = fit_spline(blur * light, white.spectrum, white.variance)
    return light * np.maximum(seen, _FAINTEST_RESPONSE * seen.max()), blur @ (light * seen)


def response_of(recording: Recording, light: np.ndarray) -> np.ndarray:
    """The image path's response (B,) with a peak of 1, from what `fit_light` found."""
    assert recording.lamp is not None
    known = recording.calibration
    response = light / recording.lamp.radiance / known.white_transmission
    if known.spectrum_colour is not None:
        response = response / known.spectrum_colour
    return response / response.max()


def _with_glare_and_panel(
    recording: Recording, white_level: int | None = None
) -> tuple[Calibration, Transmission]:
    """By default, white is the level that the panel's table calls for."""
    parts = Separation(recording.knowing(glare=None), "flat")
    recording.lit("sweep")
    recording = recording.knowing(glare=_glare(parts, parts.rate(recording.find("sweep"))))
    panel = Transmission.of(recording, Separation(recording, "flat"))
    white_level = panel.white_level if white_level is None else white_level
    return panel.applied_to(recording.calibration, white_level), panel


def _real_parts(recording: Recording) -> Fit:
    """The lamp's flicker, the pixels' gains, the glare and the panel."""
    recording.lit("flat")
    white_level = int(recording.find("image").shot.levels[0, 0])
    even = [*recording.repeats("flat"), *recording.repeats("image")]
    shadows = _shadows(recording, even)
    coloured = [one for n in range(_WINDOWS) for one in recording.repeats(f"window {n}")]
    gains = _pixel_gains(recording, even + coloured, shadows)
    dust = _in_image_plane(recording, shadows)
    if np.any(dust != shadows):
        gains = np.ones(recording.design.camera.shape, np.float32) if gains is None else gains
        gains[recording.design.field] *= shadows / dust
    flicker = recording.flicker()
    recording = recording.with_sensor("camera", pixel_gain=gains).knowing(
        flicker=min(flicker, 0.5) if flicker > _LEAST_FLICKER else 0.0,
        dust=dust.astype(np.float16) if dust.min() < 1 else None,
    )
    known, panel = _with_glare_and_panel(recording, white_level)
    findings = [
        Finding(
            "flicker of the light",
            100 * flicker,
            "% RMS",
            most=8,
            warn_above=4,
            cost="bends the calibration's curves by 2% or more",
            advice="let the lamp warm up, and run it from a regulated DC supply; if it is the "
            "panel that ripples, set panel.snap_exposure or lengthen the exposures",
        ),
        Finding(
            "camera: spread of the pixels' gains",
            0 if gains is None else 100 * float(gains[recording.design.field].std()),
            "% RMS",
            warn_above=4,
            cost="leaves a fixed pattern that may cost 2 dB",
            advice="turn on the camera's own flat-field correction, and clean its window",
        ),
        Finding(
            "dust: share of the field",
            100 * float(np.mean(shadows < 1 - _LEAST_SHADOW)),
            "%",
            warn_above=5,
            cost="prints a pattern on every cube, if it lies on the white standard",
            advice="clean the white standard, the grating and the camera's window",
        ),
        Finding(
            "glare",
            100 * sum(known.glare.shares) if known.glare else 0,
            "%",
            warn_above=12,
            cost="may lift dark parts by 1% of the mean light",
            advice="clean the lenses, and baffle the camera against stray light",
        ),
        Finding("panel: difference between wavelengths", 100 * panel.colour, "% of white"),
        Finding("panel: white level", white_level),
        Finding(
            "panel: levels from black to white",
            len(known.pattern_levels),
            least=8,
            warn_below=32,
            cost="makes patterns coarse",
            advice="load a look-up table with which the panel's levels span about half a wave",
        ),
        Finding(
            "panel: residual",
            100 * panel.residual,
            "%",
            most=5,
            warn_above=2,
            cost="may bend spectra by as much",
            advice="keep the lamp and the panel steady, and turn off the display's dithering",
        ),
    ]
    return Fit(known, findings, {"panel": (panel, white_level)})


def _path_findings(found: "Paths") -> list[Finding]:
    leaks = {"rainbow in an image": found.image_leak, "image in a spectrum": found.spectrum_leak}
    return [
        Finding("paths: difference in colour", 100 * float(np.ptp(found.spectrum_colour)), "%"),
        Finding(
            "paths: residual",
            100 * found.residual,
            "%",
            most=15,
            warn_above=5,
            cost="may bend spectra by as much",
            advice="the panel is uneven, or the rainbow has moved: run the rainbow step again",
        ),
        *(
            Finding(f"paths: {name}, at worst", "not seen")
            if leak is None
            else Finding(f"paths: {name}, at worst", 100 * float(leak.max()), "%")
            for name, leak in leaks.items()
        ),
    ]


def _measure_paths(recording: Recording) -> Shots[None]:
    """Codes that each pass one colour. It starts on the path where `measure_standard` ended."""
    known, parts = recording.calibration, Separation(recording, "image")
    image, spectrum = (recording.find(role).shot for role in ("image", "spectrum"))
    light = parts.rainbow(parts.rate(recording.find("spectrum")))
    centres_nm = np.linspace(known.design.optics.min_nm, known.design.optics.max_nm, _WINDOWS)
    windows = []
    for centre_nm in centres_nm:
        # Soft edges, as sharp ones would diffract.
        offsets = (known.samples_nm - centre_nm) / (centres_nm[1] - centres_nm[0])
        code = np.clip(1.5 - np.abs(offsets) * 1.5, 0, 1)
        factor = np.clip(0.9 * light.sum() / max(code @ light, 1e-9), 1, _MOST_LENGTHENING)
        levels = parts.reducer.levels("image", code)
        windows.append(replace(image, levels=levels, exposure_s=factor * image.exposure_s))

    if parts.beside is not None:
        for index in _LEAK_WINDOWS:
            leak = replace(
                spectrum, levels=windows[index].levels, exposure_s=3 * spectrum.exposure_s
            )
            yield from recording.take_unclipped(leak, "window leak", index)
        # White above and below the rainbow lights the spectrum's path, and not the image's.
        height = known.rainbow_to_panel.inverse().grid(recording.design.panel.shape)[0]
        black, white = np.array(known.level_range, dtype=np.uint8)
        rim = np.where(np.abs(height) > 0.5 + _RIM_MARGIN, white, black)
        yield from recording.take(spectrum, "rim", levels=rim)
        longer_s = _MOST_LENGTHENING * spectrum.exposure_s
        yield from recording.take_unclipped(image, "rim leak", levels=rim, exposure_s=longer_s)
    for index, window in enumerate(windows):
        for number in range(recording.repeats_against_flicker):
            yield from recording.take_unclipped(window, f"window {index}", number)


@dataclass(frozen=True, eq=False)
class Paths:
    """What the codes found. Each curve is (B,).

    Attributes:
        spectrum_colour: The spectrum's path over the image's, with a mean of 1 under the lamp.
        image_leak: The share of the rainbow that an image holds, or None if it was not seen.
        spectrum_leak: The share of the image that a spectrum's frame holds, or None likewise.
        residual: The RMS share by which the codes' light missed the fit, beyond their flicker.
    """

    spectrum_colour: np.ndarray
    image_leak: np.ndarray | None
    spectrum_leak: np.ndarray | None
    residual: float

    @classmethod
    def of(cls, recording: Recording, parts: Separation, light: np.ndarray) -> "Paths":
        """`light` (B,) is the lamp as the spectrum's path sees it through a white panel."""
        known, bands_nm = parts.calibration, recording.design.optics.wavelengths_nm
        optics, blur = known.optics(), known.spectral_blur()
        white = optics.spectral_blur.sum(axis=0)
        passed, shares = [np.ones(len(light))], [1.0]
        for index in range(_WINDOWS):
            captures = recording.repeats(f"window {index}")
            first = captures[0]
            frame = parts.reducer.frame("image", first.shot.levels, first.counts, first.exposure_s)
            passed.append(optics.band_weights(frame) / white)
            shares.append(parts.image_share(parts.mean_rate(captures)))
        weights, seen = np.array(passed) * light / light.sum(), np.maximum(shares, 1e-6)
        doubt = np.hypot(known.flicker / np.sqrt(len(captures)), _CODE_ERROR)
        inverse = fit_polynomial(weights, seen, doubt * seen, bands_nm, _COLOUR_SIZES)
        # Half-wave retarders have far more colour than twisted cells, in every term.
        sizes = tuple(max(np.ptp(inverse) / _USUAL_COLOUR, 1) * size for size in _COLOUR_SIZES)
        inverse = fit_polynomial(weights, seen, doubt * seen, bands_nm, sizes)
        residual = np.sqrt(max(np.mean((weights @ inverse / seen - 1) ** 2) - doubt**2, 0))
        inverse = np.clip(inverse / np.average(inverse, weights=light), 0.2, 5)
        if parts.beside is None or not recording.series("rim"):
            return cls(1 / inverse, None, None, residual)

        rows = np.array([0, *np.add(_LEAK_WINDOWS, 1)])
        frames = [recording.find("spectrum")]
        frames += [recording.find("window leak", index) for index in _LEAK_WINDOWS]
        ghosts = np.array([parts.ghost_share(parts.rate(frame)) for frame in frames])
        # Glare from the rainbow is removed only so well, however dim the code's image is.
        doubts = 0.1 * ghosts + 5e-5
        # A leak varies with colour by about its own size.
        size = max(2 * float(ghosts[0]), 1e-3)
        sizes = (1.0, size, size)
        spectrum_leak = fit_polynomial(weights[rows] * inverse, ghosts, doubts, bands_nm, sizes)

        direct, ghost = (parts.spectrum([recording.find(role)]) for role in ("rim", "rim leak"))
        image_leak = spectrum_leak
        if direct[0].sum() > 0.01 * parts.rainbow(parts.rate(frames[0])).sum():
            model = blur * light * direct[0].sum() / light.sum()
            doubts = np.sqrt(with_model_error(*ghost)) + 0.5 * np.abs(ghost[0]).mean()
            image_leak = fit_polynomial(model, ghost[0], doubts, bands_nm, _IMAGE_LEAK_SIZES)
        return cls(1 / inverse, image_leak.clip(0, 0.5), spectrum_leak.clip(0, 0.5), residual)


def _shadows(recording: Recording, flats: list[Capture]) -> np.ndarray:
    """(rows, columns) the share of the light that specks of dust pass, from even images."""
    image = np.sum([recording.rate(flat)[recording.design.field] for flat in flats], axis=0)
    shadows = np.ones(image.shape)
    for _ in range(3):
        light = image / np.maximum(enlarge(smooth_shading(image / shadows)[0], image.shape), 1)
        clear = (shadows == 1).astype(float)
        weights, sums = (ndimage.gaussian_filter(x, _SPECK_PX) for x in (clear, light * clear))
        passed = light * weights / np.maximum(sums, 1e-9)
        # A shadow covers several pixels, where gains differ from one to the next.
        dimming = 1 - ndimage.gaussian_filter(passed, 1.0)
        dark = dimming > max(_LEAST_SHADOW, 8 * np.median(np.abs(dimming)))
        dark = ndimage.binary_dilation(dark, iterations=2)
        shadows = np.where(dark, np.clip(passed, _DARKEST_SHADOW, 1.1), 1)
    return shadows


def _in_image_plane(recording: Recording, shadows: np.ndarray) -> np.ndarray:
    """The shadows without those of specks on the camera, which darken its rainbow too."""
    reducer, field = recording.knowing(glare=None).reducer(), recording.design.field
    rainbow = recording.rate(recording.find("spectrum"))
    even = reducer.draw_rainbow(reducer.sum_along_tilt(rainbow))[field]
    specks, count = ndimage.label(shadows != 1)
    expected = even * (shadows - 1)
    seen, whole = (
        ndimage.sum_labels(expected * change, specks, np.arange(count + 1))
        for change in (rainbow[field] - even, expected)
    )
    return np.where((seen > whole / 2)[specks], 1, shadows)


def _pixel_gains(
    recording: Recording, flats: list[Capture], shadows: np.ndarray | float = 1.0
) -> np.ndarray | None:
    """Each pixel's gain over its neighbours', from two or more even images. It is 1 off the field.

    Only as much of the pattern is kept as two halves of the frames share. None if that is nothing.
    """
    field, halves = recording.design.field, []
    for half in (flats[::2], flats[1::2]):
        light = np.sum([recording.rate(flat)[field] * flat.exposure_s for flat in half], axis=0)
        light = light / shadows
        light = light / np.maximum(enlarge(smooth_shading(light)[0], light.shape), 1)
        around = ndimage.uniform_filter(light, _WINDOW_PX, mode="mirror")
        halves.append(np.clip(light / np.maximum(around, 0.1) - 1, -0.5, 0.5))
    pattern = (halves[0] + halves[1]) / 2
    # Rows and columns differ by chance too, and on some sensors each has an amplifier of its own.
    means = [np.abs(pattern.mean(axis=axis)) for axis in (1, 0)]
    rows, columns = (line < max(_MOST_LINE_GAIN, 8 * np.median(line)) for line in means)
    even = np.outer(*(ndimage.minimum_filter1d(line, 5) for line in (rows, columns)))
    shared = float(np.mean(halves[0] * halves[1] * even))
    if not shared > _LEAST_GAIN_SPREAD**2:
        return None
    gains = np.ones(recording.design.camera.shape, dtype=np.float32)
    gains[field] += min(shared / np.mean(pattern**2 * even), 1) * pattern * even
    return gains


def _glare(parts: Separation, rainbow: np.ndarray) -> Glare | None:
    """The halos that explain the light around a rainbow. `parts` must not yet remove any glare."""
    block_px = max(len(rainbow) // _BLOCKS_DOWN, 1)
    around = parts.off_rainbow(_MARGIN_PX)
    frame, image, dark = (block_means(x, block_px) for x in (rainbow, parts.image, around))
    if np.count_nonzero(dark == 1) < _FEWEST_BLOCKS:
        return None
    sigmas_px = min(rainbow.shape) * np.array(_HALO_WIDTHS)
    halos = [ndimage.gaussian_filter(frame, px / block_px, mode="constant") for px in sigmas_px]
    terms = np.column_stack([term[dark == 1] for term in (*halos, image)])
    # A small penalty on the total keeps a halo that is hardly seen from taking a large share.
    penalty = 0.02 * np.linalg.norm(terms[:, :-1], axis=0).mean()
    terms = np.vstack([terms, np.append(np.full(len(halos), penalty), 0)])
    shares = nnls(terms, np.append(frame[dark == 1], 0))[0][:-1]
    kept = shares > _LEAST_HALO
    if not kept.any():
        return None
    shares = shares[kept] * min(shares.sum(), 0.5) / shares[kept].sum()
    return Glare(tuple(shares), tuple(sigmas_px[kept]))
