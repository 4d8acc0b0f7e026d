"""A last, small correction of the wavelength axis, from the filters that first only tested it.

A filter's centre is known to about a fifth of its width, so more filters make a better axis, and
narrow ones count for most.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from krism.calibration.broadband import with_model_error
from krism.calibration.smooth_spectra import fit_spline
from krism.instrument.calibration import Calibration
from krism.instrument.geometry import Affine

# A smaller correction is within the error of locating a line, and a larger one is a wrong filter.
_LEAST_NM, _MOST_NM = 0.1, 4.0


def corrected(known: Calibration, errors_nm: Mapping[str, float]) -> tuple[Calibration, float]:
    """A calibration whose axis best fits every filter, and the most by which it moved, in nm.

    Args:
        known: The calibration, whose axis was fitted to the reference filters.
        errors_nm: By name, how far beyond its stated centre each other filter's line was seen.
    """
    filters, bands_nm = known.design.calibration.filters, known.design.optics.wavelengths_nm
    slope, at_zero = np.polyfit(
        [f.centre_nm for f in filters],
        [0.0 if f.reference else errors_nm[f.name] for f in filters],
        1,
        w=[1 / f.fwhm_nm for f in filters],
    )
    moved_nm = float(np.abs(at_zero + slope * bands_nm).max())
    if not _LEAST_NM < moved_nm < _MOST_NM:
        return known, 0.0
    to_old = Affine.through(np.diag([1, 1 + slope]), (0, 0), (0, at_zero))
    found = dataclasses.replace(
        known,
        rainbow_to_camera=to_old.then(known.rainbow_to_camera),
        rainbow_to_panel=to_old.then(known.rainbow_to_panel),
        aperture=dataclasses.replace(known.aperture, bit_nm=known.aperture.bit_nm / (1 + slope)),
    )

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
    return dataclasses.replace(found, response=response / response.max()), moved_nm
