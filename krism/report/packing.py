"""A cube's factors, packed small enough for a page to carry."""

import base64
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from krism.cube.factors import Factors

# What a browser unpacks in about a second.
_MOST_VALUES = 12_000_000
_MOST_SPECTRAL_VALUES = 150_000
_MOST_ERROR_TERMS = 16
_MOST_ERROR_VALUES = 2_500_000
_TOP_LEVEL = 2**15 - 1


@dataclass(frozen=True)
class PackedFactors:
    """payload: what the page's script reads. rms_error: against the cube, in its units."""

    payload: dict[str, Any]
    rank: int
    rms_error: float


def pack_factors(cube: Factors, budget_bytes: int) -> PackedFactors:
    """Sixteen bits a value where that fits, and otherwise the finest common step that does."""
    rows, columns, bands = cube.shape
    rank = min(
        cube.rank, max(1, min(_MOST_VALUES // (rows * columns), _MOST_SPECTRAL_VALUES // bands))
    )
    images = np.nan_to_num(cube.images[:rank].reshape(rank, rows * columns).astype(np.float32))
    weights = np.where(cube.singular_values[:rank] > 0, cube.singular_values[:rank], 1.0)
    finest = np.maximum(np.abs(images).max(axis=1) / _TOP_LEVEL, 1e-30)
    steps, common_step = finest, (finest * weights).min(initial=np.inf)
    # A sample finds the step cheaply, and the whole then confirms it.
    for stride in (16, 1):
        while True:
            levels = np.round(images[:, ::stride] / steps[:, None]).astype("<i2")
            packed = _deflate(levels)
            excess_bits = 8 * (len(packed) - budget_bytes * 3 / 4 / stride) / max(1, levels.size)
            if excess_bits <= 0 or not levels.any():
                break
            # The spectra are orthonormal, so one step in the cube's units spreads the error best.
            common_step *= 2 ** max(excess_bits, 0.25)
            steps = np.maximum(finest, common_step / weights)
    rounding = [np.sum((i - q * s) ** 2) for i, q, s in zip(images, levels, steps, strict=True)]
    lost = cube.singular_values[:rank] ** 2 @ rounding + np.sum(cube.singular_values[rank:] ** 2)
    spectra = np.nan_to_num(cube.weighted_spectra[:rank] * steps[:, None]).astype("<f8")
    payload = {
        "rows": rows,
        "columns": columns,
        "rank": rank,
        "wavelengths": cube.wavelengths_nm.tolist(),
        "spectra": base64.b64encode(spectra.tobytes()).decode(),
        "images": base64.b64encode(packed).decode(),
    }
    return PackedFactors(payload, rank, float(np.sqrt(lost / (rows * columns * bands))))


def pack_errors(cube: Factors) -> dict[str, Any] | None:
    """The factors of the variance, to within 5%, and for many terms at fewer pixels."""
    if cube.error_images is None or cube.error_spectra is None or not len(cube.error_images):
        return None
    images, spectra = cube.error_images, cube.error_spectra
    if len(images) > _MOST_ERROR_TERMS:
        # The weakest terms become one, with their sum's means over pixels and over bands.
        means = images.mean(axis=(1, 2))
        order = np.argsort(-means * spectra.mean(axis=1))
        kept, rest = np.split(order, [_MOST_ERROR_TERMS - 1])
        image = np.tensordot(spectra[rest].mean(axis=1), images[rest], 1)
        spectrum = means[rest] @ spectra[rest] / (image.mean() or 1)
        images, spectra = np.vstack([images[kept], [image]]), np.vstack([spectra[kept], spectrum])
    stride = math.ceil(math.sqrt(images.size / _MOST_ERROR_VALUES))
    images = np.nan_to_num(images[:, ::stride, ::stride])
    peaks = np.maximum(images.max(axis=(1, 2)), np.finfo(np.float32).tiny)
    levels = np.append(0, 2 ** (np.arange(-254, 1) / 8))
    codes = np.searchsorted((levels[1:] + levels[:-1]) / 2, images / peaks[:, None, None])
    spectra = np.nan_to_num(spectra * peaks[:, None]).astype("<f8")
    return {
        "rank": len(images),
        "stride": stride,
        "levels": levels.tolist(),
        "images": base64.b64encode(zlib.compress(codes.astype(np.uint8).tobytes(), 3)).decode(),
        "spectra": base64.b64encode(spectra.tobytes()).decode(),
    }


def _deflate(levels: np.ndarray) -> bytes:
    """All the low bytes and then all the high ones, with the sign in the lowest bit."""
    folded = ((levels << 1) ^ (levels >> 15)).astype("<i2").reshape(-1).view(np.uint8)
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return packer.compress(folded.reshape(-1, 2).T.tobytes()) + packer.flush()
