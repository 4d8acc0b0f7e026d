"""From spectra to the colours that a person would see."""

import warnings
from functools import cache

import numpy as np

from krism.errors import InputError

# IEC 61966-2-1.
_XYZ_TO_LINEAR_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]
)
_SECOND_RADIATION_NM_K = 1.438776877e7
_LAMPS_K = (2400.0, 10_000.0)
_MOST_TINT = 0.12
# Further than this from every lamp's colour, in natural logarithms, is no white at all.
_WHITE_TINT = 0.5
_BRIGHT_PERCENTILES = (98.0, 99.8)
_VISIBLE_NM = (400.0, 700.0)
# A few glints or hot pixels must not darken the whole picture.
_WHITE_PERCENTILE = 99.5


def band_widths_nm(wavelengths_nm: np.ndarray) -> np.ndarray:
    """How much of the axis each band stands for. A lone band is 1 nm wide."""
    if len(wavelengths_nm) < 2:
        return np.ones(1)
    return np.abs(np.gradient(wavelengths_nm))


def is_visible(wavelengths_nm: np.ndarray) -> bool:
    """Whether any band can be seen. If none can, pictures are in false colour."""
    return bool(np.any((wavelengths_nm >= _VISIBLE_NM[0]) & (wavelengths_nm < _VISIBLE_NM[1])))


def linear_rgb_weights(wavelengths_nm: np.ndarray) -> np.ndarray:
    """(bands, 3): a spectral radiance times this is linear sRGB."""
    if not is_visible(wavelengths_nm):
        wavelengths_nm = np.linspace(*_VISIBLE_NM, len(wavelengths_nm))
    return xyz_weights(wavelengths_nm) @ _XYZ_TO_LINEAR_SRGB.T


def xyz_weights(wavelengths_nm: np.ndarray) -> np.ndarray:
    """(bands, 3): a spectral radiance times this is CIE 1931 XYZ."""
    table_nm, table = _matching_functions()
    xyz = np.stack([np.interp(wavelengths_nm, table_nm, f, left=0, right=0) for f in table.T], 1)
    return xyz * band_widths_nm(wavelengths_nm)[:, None]


def balanced_weights(wavelengths_nm: np.ndarray, white: np.ndarray) -> np.ndarray:
    """`linear_rgb_weights`, with each channel scaled so that the spectrum `white` looks white."""
    weights = linear_rgb_weights(wavelengths_nm)
    if np.shape(white) != (len(weights),) or not (white @ weights > 0).all():
        raise InputError(f"white must be a broad spectrum of {len(weights)} values, one a band")
    return weights / (white @ weights)


def log_black_body(wavelengths_nm: np.ndarray, temperature_k: float) -> np.ndarray:
    """The logarithm of Planck's energy per nanometre, up to a constant."""
    x = _SECOND_RADIATION_NM_K / (wavelengths_nm * temperature_k)
    return -5 * np.log(wavelengths_nm) - x - np.log(-np.expm1(-x))


def black_body(wavelengths_nm: np.ndarray, temperature_k: float) -> np.ndarray:
    """Planck's energy per nanometre, over its largest value at these wavelengths."""
    logs = log_black_body(wavelengths_nm, temperature_k)
    return np.exp(logs - logs.max())


def lamp_colour(wavelengths_nm: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """An estimate of the colour (3,) of the light on a linear (..., 3) picture.

    It is that of the brightest pixels, but kept close to a black body's, as lamps' colours are.
    A scene with nothing near white in it, such as one of leaves, gives ones and is left as it is.
    """
    pixels = np.nan_to_num(linear.reshape(-1, 3), posinf=0, neginf=0)
    # The product ranks pixels alike under any lamp, and puts white above a bright yellow.
    brightness = np.maximum(pixels, np.abs(pixels).max() / 1000).prod(axis=1)
    # The very brightest may be glints.
    low, high = np.percentile(brightness, _BRIGHT_PERCENTILES, method="nearest")
    seen = pixels[(brightness >= low) & (brightness <= high)].mean(axis=0)
    lamps = np.array([black_body(wavelengths_nm, k) for k in np.geomspace(*_LAMPS_K, 60)])
    lamps = lamps @ linear_rgb_weights(wavelengths_nm)
    # A narrow waveband has no white.
    if seen.max() <= 0 or lamps.min() <= 0:
        return np.ones(3)
    tints = np.log(np.maximum(seen, seen.max() / 100) / lamps)
    tints -= tints.mean(axis=1, keepdims=True)
    nearest = np.argmin(np.linalg.norm(tints, axis=1))
    if np.abs(tints[nearest]).max() > _WHITE_TINT:
        return np.ones(3)
    colour = lamps[nearest] * np.exp(tints[nearest].clip(-_MOST_TINT, _MOST_TINT))
    # An orange spot can pass for white under tungsten, but the grey around it would turn blue.
    logs = np.log(np.maximum(pixels, seen.max() / 100))
    before, after = (np.median(np.ptp(logs - shift, axis=1)) for shift in (0, np.log(colour)))
    return colour / colour.max() if after < before + 2 * _WHITE_TINT else np.ones(3)


def encode_srgb(linear: np.ndarray, glints: np.ndarray | None = None) -> np.ndarray:
    """Expose a linear (..., 3) picture for its highlights but any `glints`, and encode it."""
    linear = np.nan_to_num(linear, posinf=0, neginf=0)
    brightest = linear.max(axis=-1) * (True if glints is None else ~glints)
    # A small source on a black field lies wholly above the percentile.
    white = max(np.percentile(brightest, _WHITE_PERCENTILE), brightest.max() / 20)
    exposed = np.clip(linear / white, 0, 1) if white > 0 else np.zeros_like(linear)
    return np.where(exposed <= 0.0031308, 12.92 * exposed, 1.055 * exposed ** (1 / 2.4) - 0.055)


@cache
def _matching_functions() -> tuple[np.ndarray, np.ndarray]:
    # Importing colour changes how NumPy prints, and warns of optional packages.
    with np.printoptions(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import colour

    observer = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"]
    return observer.wavelengths, observer.values
