"""What a page's explorer is given: the factors of its cubes, packed small enough to carry."""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from krism.colourimetry import is_visible
from krism.cube import LowRankCube, White
from krism.report.page import render
from krism.report.pictures import colour_picture, lit_pixels, lit_points

MAX_PAGE_BYTES = 15_000_000
# The spectra, the wavelengths, and some to spare.
_RESERVED_BYTES = 2_200_000
# What a browser unpacks in about a second. The cubes of a page share each of these.
_MOST_VALUES = 12_000_000
_MOST_SPECTRAL_VALUES = 150_000
_MOST_ERROR_VALUES = 4_000_000
_MOST_ERROR_TERMS = 16
_TOP_LEVEL = 2**15 - 1
# A variance is stored as one byte: 0, or its logarithm in eighths of an octave below the peak.
_ERROR_LEVELS = np.append(0, 2 ** (np.arange(-254, 1) / 8))


def render_explorer(
    template: str,
    cubes: Sequence[LowRankCube],
    white: White,
    *,
    truth: LowRankCube | None = None,
    axes: Sequence[Mapping[str, Any]] = (),
    **context: Any,
) -> str:
    """A page that includes explorer.html, with the factors in the room that the rest leaves.

    Args:
        template: The page's template.
        cubes: One cube, or those of a series, on the same pixels and bands.
        white: The white balance to open with.
        truth: The true scene of a lone cube, in its units.
        axes: For each slider, its "name", its "labels", and the index of each cube as "places".
        **context: The rest of what the template needs.
    """
    pixels = math.prod(cubes[0].shape[:2])
    balances = _balances(cubes[0], white)
    # A series gives up pixels before components, which are what tells its runs apart.
    binning = math.ceil(math.sqrt(sum(c.rank for c in cubes) * pixels / _MOST_VALUES))
    binning = max(1, min(binning, *cubes[0].shape[:2])) if len(cubes) > 1 else 1
    cubes = [cube.bin(binning) for cube in cubes] if binning > 1 else cubes
    first, carried = cubes[0], [*cubes, truth] if truth else cubes
    rgb, lit = first.rgb(white), lit_pixels(first)
    centre = (first.shape[0] // 2, first.shape[1] // 2)
    scene = {
        "rows": first.shape[0],
        "columns": first.shape[1],
        "units": first.units,
        "start": centre if lit[centre] or not lit.any() else lit_points(rgb, lit, 1)[0],
        "field": _place_in_field(first),
        "flags": " --nominal" if first.provenance.get("calibration") == "nominal" else "",
        "balances": balances,
        "axes": axes,
        "errorLevels": _ERROR_LEVELS.tolist(),
        "errors": [_pack_errors(cube, 1 / len(cubes)) for cube in cubes],
        "runs": [str(cube.provenance.get("uid", "")) for cube in cubes],
    }
    context |= {
        "scene": scene,
        "shown": first,
        "binning": binning,
        "has_truth": truth is not None,
        "picture": colour_picture(rgb, 800),
        "visible": is_visible(first.wavelengths_nm),
    }
    used_bytes = len(render(template, factors=None, **context).encode(errors="replace"))
    room_bytes = MAX_PAGE_BYTES - _RESERVED_BYTES - used_bytes
    factors = [_pack_factors(cube, 1 / len(carried), room_bytes) for cube in carried]
    return render(template, factors=factors, **context)


def _balances(cube: LowRankCube, white: White) -> dict[str, list[list[float]]]:
    """The colour of each band under each white balance on offer, with the chosen one first."""
    automatic, plain = cube.rgb_weights("auto").tolist(), cube.rgb_weights(None).tolist()
    has_none = automatic == plain and cube.units != "reflectance"
    offered = {"automatic (no white found)" if has_none else "automatic": automatic, "none": plain}
    if isinstance(white, str):
        return offered
    return {"none" if white is None else "as given": cube.rgb_weights(white).tolist()} | offered


def _place_in_field(cube: LowRankCube) -> dict[str, list[int]]:
    """For rows and for columns, the field's pixel at which the cube's first lies, and the step."""
    top, _, left, _ = cube.provenance.get("region") or (0, 0, 0, 0)
    place = {"rows": [top, 1], "columns": [left, 1]}
    for edit in cube.provenance.get("edits", ()):
        for axis, (first, step) in place.items():
            start, _, stride = edit.get("crop", {}).get(axis, (0, 0, 1))
            stride *= edit.get("bin", {}).get("pixels", 1)
            place[axis] = [int(first + start * step), int(step * stride)]
    return place


def _pack_factors(cube: LowRankCube, share: float, room_bytes: int) -> dict[str, Any]:
    """Sixteen bits a value where that fits, and otherwise the finest common step that does."""
    rows, columns, bands = cube.shape
    fitting = int(share * min(_MOST_VALUES / (rows * columns), _MOST_SPECTRAL_VALUES / bands))
    rank, budget_bytes = min(cube.rank, max(1, fitting)), share * room_bytes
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
    return {
        "rank": rank,
        "wavelengths": cube.wavelengths_nm.tolist(),
        "spectra": _as_text(cube.weighted_spectra[:rank] * steps[:, None]),
        "images": base64.b64encode(packed).decode(),
        "droppedComponents": cube.rank - rank,
        "rmsError": float(np.sqrt(lost / (rows * columns * bands))),
    }


def _pack_errors(cube: LowRankCube, share: float) -> dict[str, Any] | None:
    """The factors of the variance, to within 5% at every pixel, since one alone may be marked."""
    if cube.error_images is None or cube.error_spectra is None or not len(cube.error_images):
        return None
    images, spectra = np.nan_to_num(cube.error_images), cube.error_spectra
    fitting = share * min(
        _MOST_ERROR_VALUES / images[0].size, _MOST_SPECTRAL_VALUES / cube.shape[2]
    )
    if len(images) > (terms := int(np.clip(fitting, 1, _MOST_ERROR_TERMS))):
        # The weakest terms become one, with their sum's means over pixels and over bands.
        means = images.mean(axis=(1, 2))
        order = np.argsort(-means * spectra.mean(axis=1))
        kept, rest = np.split(order, [terms - 1])
        image = np.tensordot(spectra[rest].mean(axis=1), images[rest], 1)
        spectrum = means[rest] @ spectra[rest] / (image.mean() or 1)
        images, spectra = np.vstack([images[kept], [image]]), np.vstack([spectra[kept], spectrum])
    peaks = np.maximum(images.max(axis=(1, 2)), np.finfo(np.float32).tiny)
    limits = (_ERROR_LEVELS[1:] + _ERROR_LEVELS[:-1]) / 2
    codes = np.searchsorted(limits, images / peaks[:, None, None]).astype(np.uint8)
    return {
        "rank": len(images),
        "images": base64.b64encode(zlib.compress(codes.tobytes(), 3)).decode(),
        "spectra": _as_text(spectra * peaks[:, None]),
    }


def _as_text(values: np.ndarray) -> str:
    return base64.b64encode(np.nan_to_num(values).astype("<f8").tobytes()).decode()


def _deflate(levels: np.ndarray) -> bytes:
    """All the low bytes and then all the high ones, with the sign in the lowest bit."""
    folded = ((levels << 1) ^ (levels >> 15)).astype("<i2").reshape(-1).view(np.uint8)
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return packer.compress(folded.reshape(-1, 2).T.tobytes()) + packer.flush()
