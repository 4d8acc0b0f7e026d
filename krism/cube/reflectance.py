"""Reflectance: a cube's radiance over that of a standard in the same light."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.cube.maps import pixel_power
from krism.cube.selection import edited, mask_of
from krism.errors import InputError, KrismWarning
from krism.files.spectra import MOST_REFLECTANCE, SpectrumLike, as_spectrum, on_bands

if TYPE_CHECKING:
    from krism.cube import LowRankCube

# Of the light's mean. Dividing by less would give little but noise.
_DARKEST_BAND = 0.02
# Of a tile's mean spectrum: how far its pixels may spread about it, beyond their error bars.
_MOST_SPREAD = 0.2
_MOST_DOUBTFUL = 0.1


def standard_reflectance(standard: float | SpectrumLike, wavelengths_nm: np.ndarray) -> np.ndarray:
    """A standard's reflectance in each band, from a share, a spectrum or a certificate's file."""
    if isinstance(standard, Real):
        values = np.full(len(wavelengths_nm), float(standard))
    else:
        spectrum = as_spectrum(standard, wavelengths_nm)  # type: ignore[arg-type]
        values = on_bands(spectrum, wavelengths_nm)
        # Many certificates are bare percentages. Values given by hand must be shares.
        by_hand = isinstance(standard, np.ndarray | list | tuple)
        if spectrum.in_percent and values.max() <= MOST_REFLECTANCE:
            raise InputError(
                f"the standard's file says percent, but its values reach only {values.max():g}; "
                "correct its heading, or give the reflectance as a number"
            )
        if not by_hand and values.max() > MOST_REFLECTANCE:
            values = values / 100
    if not ((values > 0) & (values <= MOST_REFLECTANCE)).all():
        raise InputError(
            "a standard's reflectance must be a share above 0, such as 0.5 for 50%; this one runs "
            f"from {values.min():g} to {values.max():g}"
        )
    return values


def by_tile(cube: LowRankCube, region: Any, standard: float | SpectrumLike) -> LowRankCube:
    mask, variance = mask_of(region, cube.shape[:2]), np.zeros(cube.shape[2])
    shares, tile = standard_reflectance(standard, cube.wavelengths_nm), cube.region(mask)
    if not tile.mean.mean() > 0:
        raise InputError("the region holds no lit tile; give a mask that is True on the tile")
    if cube.error_images is not None and cube.error_spectra is not None:
        variance = cube.error_images[:, mask].mean(axis=1) @ cube.error_spectra
    doubts = []
    spread = np.sqrt(max(np.sum(tile.std**2 - variance), 0)) / np.linalg.norm(tile.mean)
    if spread > _MOST_SPREAD:
        doubts.append(
            f"the tile's pixels differ by {spread:.0%}, and the reflectance may be off by as much; "
            "keep the region inside the tile"
        )
    if cube.unexplained is not None and (share := cube.unexplained[mask].mean()) > _MOST_DOUBTFUL:
        doubts.append(f"{share:.0%} of the tile's pixels are doubtful, and so is the reflectance")
    record = {"reflectance": {"tile_pixels": tile.pixels, "standard": shares.round(4).tolist()}}
    lamp_variance = variance / tile.pixels / shares**2
    result = in_light(cube, tile.mean / shares, 1.0, lamp_variance, tuple(doubts), record)
    for doubt in result.warnings[len(cube.warnings) :]:
        warnings.warn(doubt, KrismWarning, stacklevel=3)
    return result


def in_light(
    cube: LowRankCube,
    lamp: np.ndarray,
    shading: np.ndarray | float,
    lamp_variance: np.ndarray | None = None,
    doubts: tuple[str, ...] = (),
    record: dict[str, Any] | None = None,
) -> LowRankCube:
    """The radiance over that of a perfect white, which is `shading` times `lamp`.

    Bands in which the lamp has almost no light are set to zero, with a warning on the cube.
    """
    if cube.units == "reflectance":
        raise InputError("the cube is reflectance already")
    if not (lit := lit_bands(lamp)).all():
        doubts += (
            f"the white reference has almost no light in {np.count_nonzero(~lit)} bands, from "
            f"{cube.wavelengths_nm[~lit][0]:.0f} nm: their reflectance is given as zero",
        )
    lamp = np.where(lit, lamp, np.inf)
    images, spectra = cube.images / shading, cube.weighted_spectra / lamp
    changes: dict[str, Any] = {"warnings": (*cube.warnings, *doubts), "estimated_rmse": None}
    if cube.error_images is not None and cube.error_spectra is not None:
        where, colours = cube.error_images / shading**2, cube.error_spectra / lamp**2
        if lamp_variance is not None:
            # The lamp's relative error becomes each pixel's, in step with that pixel's RMS.
            where = np.concatenate([where, pixel_power(images, spectra)[None] / lit.sum()])
            colours = np.vstack([colours, lamp_variance / lamp**2])
        rmse = float(np.sqrt(where.mean(axis=(1, 2)) @ colours.mean(axis=1)))
        changes |= {"error_images": where.astype(np.float32), "error_spectra": colours}
        changes["estimated_rmse"] = rmse
    return edited(cube, images, spectra, record, units="reflectance", **changes)


def lit_bands(spectrum: np.ndarray) -> np.ndarray:
    return spectrum > _DARKEST_BAND * spectrum.mean()
