"""The resolution step: the calibrated instrument's resolution, in the spectrum and in space."""

import numpy as np
from scipy.signal import peak_widths

from krism.calibration import star, wavelength_axis
from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.rainbow import line_position, references
from krism.calibration.recording import Recording
from krism.deconvolution import deconvolve_image, deconvolve_spectrum
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design, Filter
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Shots
from krism.model.optics import Optics

_LEAST_MTF30 = 0.25
# Rows further from the star's centre than this many of its spokes hold nothing that is measured.
_ROWS_PER_SPOKE = 3.0


def lines_to_test(design: Design) -> list[Filter]:
    """Filters that the wavelength axis was not fitted to, if there are any. The last comes first,
    as the pinhole's step left it in the beam."""
    filters = design.calibration.filters[::-1]
    return [band_pass for band_pass in filters if not band_pass.reference] or list(filters)


def measure(recording: Recording) -> Shots[None]:
    like = recording.shot("line", path="spectrum")
    for band_pass in lines_to_test(recording.design):
        like = yield from recording.expose(like, "line", band_pass.centre_nm, filter=band_pass.name)
    # The filter stays in, so that one known PSF blurs the star.
    yield from recording.expose(like, "star", path="image", target="star")


def fit(recording: Recording) -> Fit:
    known, filters = recording.calibration, lines_to_test(recording.design)
    reducer, optics = Reducer(known), known.optics()
    findings, lines, blur = [], {}, optics.spectral_blur * optics.mask_colours[0]
    for band_pass in filters:
        values, variance = recording.reduced(reducer, "spectrum", "line", band_pass.centre_nm)
        line = deconvolve_spectrum(values, blur, "nonnegative", variance=variance)
        centre_nm, fwhm_nm = _centre_and_width(optics.wavelengths_nm, line)
        lines[band_pass.name] = (optics.wavelengths_nm - band_pass.centre_nm, line / line.max())
        widest_nm = np.hypot(
            1.2 * band_pass.fwhm_nm, max(known.aperture.bit_nm, 2.5 * known.band_nm)
        )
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
    return Fit(found, findings + spatial, {"lines": lines, **curves})


def _with_corrected_axis(recording: Recording) -> tuple[Calibration, float]:
    known, errors_nm = recording.calibration, {}
    for band_pass in recording.design.calibration.filters:
        if not band_pass.reference:
            frame = recording.lit("line", band_pass.centre_nm)
            try:
                seen_nm = line_position(frame, known, known.rainbow_to_camera)[1]
            except StepFailed:
                # The filter is too wide to draw the aperture's bars.
                return known, 0.0
            errors_nm[band_pass.name] = seen_nm - band_pass.centre_nm
    return wavelength_axis.corrected(known, errors_nm)


def _centre_and_width(bands_nm: np.ndarray, line: np.ndarray) -> tuple[float, float]:
    padded, peak = np.pad(line, 1), int(line.argmax())
    width = peak_widths(padded, [peak + 1])[0][0]
    near = np.abs(np.arange(len(line)) - peak) <= max(width, 1)
    centre_nm = np.average(bands_nm[near], weights=line[near] + 1e-30)
    return float(centre_nm), float(width * (bands_nm[1] - bands_nm[0]))


def _sharpness(
    image: np.ndarray, variance: np.ndarray, optics: Optics, at_nm: float, spokes: int
) -> tuple[list[Finding], dict[str, object]]:
    middle = star.find_centre(image, spokes)
    top = max(int(middle[0] - _ROWS_PER_SPOKE * spokes), 0)
    rows = slice(top, int(middle[0] + _ROWS_PER_SPOKE * spokes) + 2)
    image, middle = image[rows], middle - (top, 0)
    band = int(np.abs(optics.wavelengths_nm - at_nm).argmin())
    psf = np.tensordot(optics.psf_weights()[band], optics.psfs, axes=1)
    sharp = deconvolve_image(image, psf, variance=variance[rows], border="mirror")

    cycles = star.frequencies(image, middle, spokes)
    pictures = {"before": image, "after": sharp}
    spokes_seen = {
        (stage, direction): star.amplitudes(picture, middle, spokes, cycles, angle_rad)
        for stage, picture in pictures.items()
        for direction, angle_rad in star.DIRECTIONS.items()
    }
    # The aperture hardly blurs along its bars, so the coarsest spokes there show the true contrast.
    full = spokes_seen["after", "along the bars"][0]
    mtfs = {key: amplitude / full for key, amplitude in spokes_seen.items()}
    findings = [
        Finding(
            f"MTF30 {direction}, {stage} deconvolution",
            star.mtf30(cycles, mtf),
            "cycles a pixel",
            least=_LEAST_MTF30 if stage == "after" else None,
            advice="focus the star, and run the pinhole step again",
        )
        for (stage, direction), mtf in mtfs.items()
    ]
    return findings, {"stars": pictures, "middle": middle, "cycles": cycles, "mtfs": mtfs}
