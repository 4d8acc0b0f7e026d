"""The resolution step: the calibrated instrument's resolution, in the spectrum and in space.

It also finds what the lenses add: soft corners, and a size that changes with colour.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.signal import peak_widths

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.rainbow import line_position, references
from krism.calibration.recording import Recording
from krism.calibration.registration import Picture, refine
from krism.calibration.standard import fit_spline, with_model_error
from krism.deconvolution import deconvolve_image, deconvolve_spectrum
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design, Filter
from krism.instrument.geometry import Affine
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots
from krism.model.lens import Lens
from krism.model.optics import Optics
from krism.model.stray import LEAST_SCATTER, scatter_matrix

_LEAST_MTF30 = 0.25
_SCATTERED_BITS = 2.0
# Rows further from the star's centre than this many of its spokes hold nothing that is measured.
_ROWS_PER_SPOKE = 3.0

# A smaller correction is within the error of locating a line, and a larger one is a wrong filter.
_LEAST_NM, _MOST_NM = 0.1, 4.0

_DIRECTIONS = {"across the bars": np.pi / 2, "along the bars": 0.0}
"""The angle from the rows at which the spokes test each direction."""

_HALF_SECTOR_RAD = np.pi / 8
_FREQUENCY_STEP = 0.025
_NO_STAR = (
    "the camera sees no Siemens star: check that it is centred, in focus and as large as the "
    "field allows, and that calibration.star_spokes is its number of dark spokes"
)

# The middle of each colour's window, along the waveband, and how far it reaches to each side.
_PLACES, _REACH = (0.2, 0.85), 0.2
# An edge is read this far to each side, and must span this share of the picture's range.
_EDGE_PX, _LEAST_STEP = 2, 0.25
_FEWEST_EDGES, _MOST_EDGES = 100, 1500
# Smaller flaws cost a cube next to nothing. The colour's is the shift of a corner.
_LEAST_BLUR_PX, _LEAST_FRINGE_PX = 0.5, 0.1


def lines_to_test(design: Design) -> list[Filter]:
    """Filters that the wavelength axis was not fitted to, if there are any. The last comes first,
    as the pinhole's step left it in the beam."""
    filters = design.calibration.filters[::-1]
    return [band_pass for band_pass in filters if not band_pass.reference] or list(filters)


def measure(recording: Recording) -> Shots[None]:
    like = recording.shot("line", path="spectrum")
    for band_pass in lines_to_test(recording.design):
        like = yield from recording.through(band_pass, like, "line")
    # Stripes in the image plane are a grating, which scatters the line along the rainbow.
    known, columns = recording.calibration, np.arange(recording.design.optics.columns)
    stripes = np.broadcast_to(columns // (_stripe_period_px(known) / 2) % 2, known.shape)
    levels = Reducer(known).levels("spectrum", stripes)
    yield from recording.take(like, "striped line", levels=levels)
    # The filter stays in, so that one known PSF blurs the star.
    yield from recording.expose(like, "star", path="image", target="star")
    white = yield from recording.expose(recording.shot("pattern", target="pattern"))
    yield from recording.take_black(white)
    for number, code in enumerate(_windows(known)):
        levels = Reducer(known).levels("image", code)
        yield from recording.expose(white, "coloured pattern", number, levels=levels)


def fit(recording: Recording) -> Fit:
    known, filters = recording.calibration, lines_to_test(recording.design)
    reducer, optics = Reducer(known), known.optics()
    findings, lines, blur = [], {}, optics.spectral_blur * optics.mask_colours[0]
    sharpest_nm = max(known.aperture.bit_nm, 2.5 * known.band_nm)
    for band_pass in filters:
        values, variance = recording.reduced(reducer, "spectrum", "line", band_pass.centre_nm)
        line = deconvolve_spectrum(values, blur, "nonnegative", variance=variance)
        centre_nm, fwhm_nm = _centre_and_width(optics.wavelengths_nm, line)
        lines[band_pass.name] = (optics.wavelengths_nm - band_pass.centre_nm, line / line.max())
        widest_nm = np.hypot(1.2 * band_pass.fwhm_nm, sharpest_nm)
        # This filter and the references may each be off by a fifth of their width.
        filters_nm = 0.2 * (band_pass.fwhm_nm + max(f.fwhm_nm for f in references(known.design)))
        error_nm = filters_nm + max(0.7, known.band_nm / 4)
        findings += [
            Finding(
                f"{band_pass.name} filter: FWHM",
                fwhm_nm,
                "nm",
                most=2 * widest_nm,
                warn_above=widest_nm,
                cost="broadens narrow features of spectra",
                advice="check that the right filter is in, and that the rainbow is in focus",
            ),
            Finding(
                f"{band_pass.name} filter: wavelength error",
                abs(centre_nm - band_pass.centre_nm),
                "nm",
                most=3 * error_nm,
                warn_above=error_nm,
                cost="shifts spectra by as much",
                advice="check that the right filter is in; if so, run the rainbow step again",
            ),
        ]
    image, variance = recording.reduced(reducer, "image", "star")
    spokes = recording.design.calibration.star_spokes
    spatial, curves = _sharpness(image, variance, optics, filters[-1].centre_nm, spokes)
    found, moved_nm = _with_corrected_axis(recording)
    findings.append(Finding("wavelength axis: last correction", moved_nm, "nm"))
    # Runs of formats 1 and 2 have no stripes and no pattern.
    if recording.series("striped line"):
        share = _scatter_share(recording, reducer, filters[-1])
        found = replace(found, mask_scatter=float(share > LEAST_SCATTER))
        findings.append(Finding("scatter by a mask", 100 * share, "% of what diffraction predicts"))
        blur_px, growth = _corner_blur_px(recording), _lateral_colour(recording)
        found = replace(found, corner_blur_px=blur_px, lateral_colour=growth)
        fringe_px = abs(growth) * np.hypot(*found.shape) / 2
        advice = "use lenses that are corrected over the field and the waveband, or a smaller field"
        blurs: dict[str, Any] = {"unit": "pixels", "cost": "blurs the corners", "advice": advice}
        spatial.append(Finding("blur at the corners", blur_px, warn_above=1.45, **blurs))
        spatial.append(Finding("lateral colour at the corners", fringe_px, warn_above=3, **blurs))
    return Fit(found, findings + spatial, {"lines": lines, **curves})


def _stripe_period_px(known: Calibration) -> float:
    """That of stripes which send their first orders a few bits of the aperture to each side."""
    optics = known.design.optics
    shift_um = _SCATTERED_BITS * optics.bit_width_um
    period_um = (optics.min_nm + optics.max_nm) / 2 * optics.focal_length_mm / shift_um
    return float(np.clip(period_um / known.design.camera.pixel_um, 6, max(optics.columns / 4, 6)))


def _scatter_share(recording: Recording, reducer: Reducer, band_pass: Filter) -> float:
    """How much of the predicted scatter tells the striped line from the plain one."""
    plain = recording.reduced(reducer, "spectrum", "line", band_pass.centre_nm)[0]
    capture, optics = recording.find("striped line"), recording.calibration.optics()
    striped = reducer.frame("spectrum", capture.shot.levels, capture.counts, capture.exposure_s)
    assert optics.scatter is not None
    optics = replace(optics, scatter=replace(optics.scatter, share=1.0))
    scattered = scatter_matrix(optics, striped.pattern, np.ones(optics.shape)) @ plain
    terms = np.column_stack([plain, scattered - plain])
    light, scatter = np.linalg.lstsq(terms, striped.values)[0]
    return float(scatter / light)


def _centre_and_width(bands_nm: np.ndarray, line: np.ndarray) -> tuple[float, float]:
    padded, peak = np.pad(line, 1), int(line.argmax())
    width = peak_widths(padded, [peak + 1])[0][0]
    near = np.abs(np.arange(len(line)) - peak) <= max(width, 1)
    centre_nm = np.average(bands_nm[near], weights=line[near] + 1e-30)
    return float(centre_nm), float(width * (bands_nm[1] - bands_nm[0]))


def _sharpness(
    image: np.ndarray, variance: np.ndarray, optics: Optics, at_nm: float, spokes: int
) -> tuple[list[Finding], dict[str, object]]:
    middle = _find_centre(image, spokes)
    top = max(int(middle[0] - _ROWS_PER_SPOKE * spokes), 0)
    rows = slice(top, int(middle[0] + _ROWS_PER_SPOKE * spokes) + 2)
    image, middle = image[rows], middle - (top, 0)
    band = int(np.abs(optics.wavelengths_nm - at_nm).argmin())
    psf = np.tensordot(optics.psf_weights()[band], optics.psfs, axes=1)
    sharp = deconvolve_image(image, psf, variance=variance[rows], border="mirror")

    cycles = _frequencies(image, middle, spokes)
    pictures = {"before": image, "after": sharp}
    spokes_seen = {
        (stage, direction): _amplitudes(picture, middle, spokes, cycles, angle_rad)
        for stage, picture in pictures.items()
        for direction, angle_rad in _DIRECTIONS.items()
    }
    # The aperture hardly blurs along its bars, so the coarsest spokes there show the true contrast.
    full = spokes_seen["after", "along the bars"][0]
    mtfs = {key: amplitude / full for key, amplitude in spokes_seen.items()}
    findings = [
        Finding(
            f"MTF30 {direction}, {stage} deconvolution",
            _mtf30(cycles, mtf),
            "cycles a pixel",
            least=_LEAST_MTF30 if stage == "after" else None,
            advice="focus the star, and run the pinhole step again",
            lower_bound=bool(mtf.min() >= 0.3),
        )
        for (stage, direction), mtf in mtfs.items()
    ]
    return findings, {"stars": pictures, "middle": middle, "cycles": cycles, "mtfs": mtfs}


def _with_corrected_axis(recording: Recording) -> tuple[Calibration, float]:
    """A calibration whose axis best fits every filter, and the most by which it moved, in nm.

    So far it was fitted to the references alone. A filter's centre is known to about a fifth of
    its width, so more filters make a better axis, and narrow ones count for most.
    """
    known, bands_nm = recording.calibration, recording.design.optics.wavelengths_nm
    filters = recording.design.calibration.filters
    centres_nm, widths_nm = np.array([(f.centre_nm, f.fwhm_nm) for f in filters]).T
    misses_nm = np.zeros(len(filters))
    for index in np.flatnonzero([not band_pass.reference for band_pass in filters]):
        frame = recording.lit("line", centres_nm[index])
        try:
            seen_nm = line_position(frame, known, known.rainbow_to_camera)[1]
        except StepFailed:
            # The filter is too wide to draw the aperture's bars.
            return known, 0.0
        misses_nm[index] = seen_nm - centres_nm[index]
    slope, at_zero = np.polyfit(centres_nm, misses_nm, 1, w=1 / widths_nm)
    left_nm = np.sqrt(np.mean((misses_nm - at_zero - slope * centres_nm) ** 2))
    known = replace(known, wavelength_error_nm=float(max(known.wavelength_error_nm, left_nm)))
    moved_nm = float(np.abs(at_zero + slope * bands_nm).max())
    if not _LEAST_NM < moved_nm < _MOST_NM:
        return known, 0.0
    to_old = Affine.through(np.diag([1, 1 + slope]), (0, 0), (0, at_zero))
    found = replace(
        known,
        rainbow_to_camera=to_old.then(known.rainbow_to_camera),
        rainbow_to_panel=to_old.then(known.rainbow_to_panel),
        aperture=replace(known.aperture, bit_nm=known.aperture.bit_nm / (1 + slope)),
    )

    if known.fringes is not None:
        fringes = np.interp(at_zero + (1 + slope) * known.fine_nm, known.fine_nm, known.fringes)
        found = replace(found, fringes=fringes)

    # The response made up for the old axis where the light ends. It must predict the same rainbow.
    light = known.response * known.white_transmission
    even = np.pad(known.response[1:-1], 1, "edge") if len(bands_nm) > 2 else known.response
    old_edges, new_edges = (
        np.append(one.samples_nm, one.samples_nm[-1] + one.band_nm) - one.band_nm / 2
        for one in (known, found)
    )
    so_far = CubicSpline(old_edges, np.append(0, np.cumsum(known.spectral_blur() @ light)))
    rainbow = np.diff(so_far(np.clip(at_zero + (1 + slope) * new_edges, *old_edges[[0, -1]])))
    variance = with_model_error(rainbow, np.zeros(len(rainbow)))
    change = fit_spline(found.spectral_blur() * even * known.white_transmission, rainbow, variance)
    response = even * np.clip(change, 0.2, 5)
    return replace(found, response=response / response.max()), moved_nm


def _find_centre(image: np.ndarray, spokes: int) -> np.ndarray:
    """Edges point at the centre, roughly. Then it is moved until the spokes are most regular."""
    slopes = np.reshape(np.gradient(ndimage.gaussian_filter(image, 1.0)), (2, -1))
    points = np.indices(image.shape).reshape(2, -1)
    along = np.sum(slopes * points, axis=0)
    weights, middle = np.ones(image.size), (np.array(image.shape) - 1) / 2
    for _ in range(4):
        weighted = slopes * weights
        middle = np.linalg.lstsq(weighted @ slopes.T, weighted @ along, rcond=None)[0]
        miss_px = (along - middle @ slopes) / (np.hypot(*slopes) + 1e-9)
        weights = 1 / (1 + (miss_px / 4) ** 2) ** 2
    if _reach_px(image, middle) < _radius_px(spokes, 0.15):
        raise StepFailed(_NO_STAR)

    radii = np.hypot(*(points - middle[:, None]))
    ring = (radii > _radius_px(spokes, 0.25)) & (radii < _radius_px(spokes, 0.15))
    values = image.ravel()[ring] - image.ravel()[ring].mean()

    def irregularity(at: np.ndarray) -> float:
        angles = np.arctan2(*(points[:, ring] - at[:, None]))
        return -abs(np.mean(values * np.exp(1j * spokes * angles))) / (values.std() + 1e-12)

    simplex = middle + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 1.0}
    best = minimize(irregularity, middle, method="Nelder-Mead", options=options)
    if -best.fun < 0.3:
        raise StepFailed(_NO_STAR)
    return best.x


def _frequencies(image: np.ndarray, middle: np.ndarray, spokes: int) -> np.ndarray:
    """In cycles a pixel, up to Nyquist's, from the coarsest that lies well inside the picture."""
    lowest = max(spokes / (2 * np.pi * 0.75 * _reach_px(image, middle)), 3 * _FREQUENCY_STEP)
    return np.arange(np.ceil(lowest / _FREQUENCY_STEP), 0.5 / _FREQUENCY_STEP + 1) * _FREQUENCY_STEP


def _amplitudes(
    image: np.ndarray, middle: np.ndarray, spokes: int, cycles_per_px: np.ndarray, angle_rad: float
) -> np.ndarray:
    """The spokes' fundamental at each frequency, fitted to the pixels of two opposite sectors."""
    rows, columns = np.indices(image.shape) - middle[:, None, None]
    angles = np.arctan2(rows, columns)
    sector = np.abs(np.sin(angles - angle_rad)) < np.sin(_HALF_SECTOR_RAD)
    radii, angles, values = np.hypot(rows, columns)[sector], angles[sector], image[sector]
    found = []
    for radius in _radius_px(spokes, cycles_per_px):
        ring = np.abs(radii - radius) <= max(0.05 * radius, 1.0)
        phases = spokes * angles[ring]
        terms = np.column_stack([np.cos(phases), np.sin(phases), np.ones(len(phases))])
        cosine, sine, _ = np.linalg.lstsq(terms, values[ring], rcond=None)[0]
        found.append(np.hypot(cosine, sine))
    return np.array(found)


def _mtf30(cycles_per_px: np.ndarray, mtf: np.ndarray) -> float:
    """Where the curve first falls to 30%; its last frequency if it never does."""
    below = np.flatnonzero(mtf < 0.3)
    if not len(below) or below[0] == 0:
        return float(cycles_per_px[0 if len(below) else -1])
    pair = [below[0], below[0] - 1]
    return float(np.interp(0.3, mtf[pair], cycles_per_px[pair]))


def _radius_px(spokes: int, cycles_per_px: np.ndarray | float) -> np.ndarray:
    return spokes / (2 * np.pi * np.asarray(cycles_per_px))


def _reach_px(image: np.ndarray, middle: np.ndarray) -> float:
    return float(min(middle.min(), (np.array(image.shape) - 1 - middle).min()))


def _corner_blur_px(recording: Recording) -> float:
    """Variances add, so that of an edge's slope rises from the middle by the blur's own.

    The target's picture is not known. It is taken only to have edges that are as sharp everywhere.
    """
    image = recording.reduced(recording.reducer(), "image", "pattern")[0]
    # Edges that lie along the rows are the ones that the aperture leaves sharp.
    down, across = np.diff(image, axis=0), np.gradient(image[1:] + image[:-1], axis=1) / 2
    inner, offsets = np.s_[_EDGE_PX:-_EDGE_PX], np.arange(-_EDGE_PX, _EDGE_PX + 1)
    slopes = sliding_window_view(down, len(offsets), axis=0)
    steps = slopes.sum(axis=2)
    is_edge = np.abs(slopes).argmax(axis=2) == _EDGE_PX
    is_edge &= np.abs(steps) > _LEAST_STEP * np.ptp(np.percentile(image, (2, 98)))
    is_edge &= np.abs(across[inner]) < np.abs(down[inner]) / 2
    if np.count_nonzero(is_edge) < _FEWEST_EDGES:
        return 0.0
    profiles = slopes[is_edge] / steps[is_edge, None]
    variances = profiles @ offsets**2 - (profiles @ offsets) ** 2
    far = Lens.centred(down.shape, 0.0).share[inner][is_edge]
    some = slice(None, None, len(far) // _MOST_EDGES + 1)
    # Medians, as an edge with another close beside it has any width.
    rise, _, least, _ = stats.theilslopes(variances[some], far[some], alpha=0.999)
    return float(np.sqrt(rise)) if least > 0 and rise > _LEAST_BLUR_PX**2 else 0.0


def _lateral_colour(recording: Recording) -> float:
    """The share by which the image grows from the waveband's blue end to its red."""
    known, reducer = recording.calibration, recording.reducer()
    images = [recording.reduced(reducer, "image", "coloured pattern", n)[0] for n in range(2)]
    blue, red = (Picture(image, np.ones(image.shape, dtype=bool)) for image in images)
    to_red, correlation = refine(blue, red, Affine(np.eye(2, 3)), sigma_px=1.5)
    weights = known.optics().band_weights(_windows(known))
    along = weights @ np.linspace(0, 1, weights.shape[1]) / weights.sum(axis=1)
    # Along the rows the aperture's blur differs too much between the colours.
    growth = float((to_red.linear[0, 0] - 1) / np.ptp(along))
    is_seen = abs(growth) * np.hypot(*known.shape) / 2 > _LEAST_FRINGE_PX
    return growth if is_seen and correlation > 0.9 else 0.0


def _windows(known: Calibration) -> np.ndarray:
    """(2, S) a blue code and a red one."""
    along = (known.samples_nm - known.design.optics.min_nm) / np.ptp(known.fine_nm)
    return np.clip(2 - 2 * np.abs(along - np.array(_PLACES)[:, None]) / _REACH, 0, 1)
