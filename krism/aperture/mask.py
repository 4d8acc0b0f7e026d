"""The mask on a bench: how long and wide its code may be, its drawing, and its lines of a profile.

The rules of size are those of the paper's supplement (Saragadam and Sankaranarayanan, ACM TOG
38(5), 2019); docs/guides/aperture.md lists where they depart from its formulas.
"""

import json
import math
import re
from dataclasses import dataclass
from xml.sax.saxutils import escape

from krism.errors import InputError
from krism.instrument.design import OpticsDesign

_MARGIN_MM = 4.0
_CAPTION_WIDTH_MM = 62.0
_LINE_MM = 2.6
_SCALE_BAR_MM = 10.0
_RIM_MM = 2.0
_FIELD_SIZE = {"rows", "columns"}


@dataclass(frozen=True)
class Sizing:
    """What a design gives, and its limits. A lower limit above the upper means that none suits.

    resolution_nm: the waveband that one bit covers in the rainbow plane.
    resolved_bands: how many such fit in the design's waveband.
    rainbow_mm: the width of the dispersed light, the aperture's included.
    clear_mm: the largest pupil that the relays pass without vignetting.
    cutoff_per_mm: the spatial frequency across the slits at which the MTF ends, at `max_nm`.
    nyquist_per_mm: the highest spatial frequency that the camera samples.
    min_bits, max_bits: at the design's bit width, from `nyquist_per_mm` and from `clear_mm`.
    min_bit_width_um, max_bit_width_um: the same at the design's length. A bit must also cover
        two pixels.
    """

    dispersion_um_per_nm: float
    resolution_nm: float
    resolved_bands: int
    rainbow_mm: float
    clear_mm: float
    cutoff_per_mm: float
    nyquist_per_mm: float
    min_bits: int
    max_bits: int
    min_bit_width_um: float
    max_bit_width_um: float
    warnings: tuple[str, ...]


def size_aperture(
    optics: OpticsDesign, pixel_um: float, lens_aperture_mm: float, grating_mm: float
) -> Sizing:
    """`grating_mm` is the width of the image on the grating: at most the grating's own."""
    lengths = {"pixel pitch": pixel_um, "lens aperture": lens_aperture_mm, "grating": grating_mm}
    for name, length in lengths.items():
        if not 0 < length < math.inf:
            raise InputError(f"the size of the {name} must be a positive number, not {length!r}")
    if min(optics.bit_width_um, 1000 * optics.aperture_height_mm) < optics.max_nm / 1000:
        raise InputError(
            "an opening is smaller than the wavelength: give the bit width in um and the "
            "aperture's height in mm"
        )
    open_bits = len(optics.aperture_code.strip("0"))
    width_mm = open_bits * optics.bit_width_um / 1000
    spread_mm = _spread_mm(optics)
    clear_mm = max(lens_aperture_mm - grating_mm, 0.0)
    widest_mm = max(clear_mm - spread_mm, 0.0)
    mm_per_frequency = optics.max_nm * 1e-6 * optics.focal_length_mm
    nyquist_per_mm = 1000 / (2 * pixel_um)
    narrowest_mm = nyquist_per_mm * mm_per_frequency
    resolution_nm = optics.bit_width_um / optics.dispersion_um_per_nm
    return Sizing(
        dispersion_um_per_nm=optics.dispersion_um_per_nm,
        resolution_nm=resolution_nm,
        resolved_bands=math.floor(round((optics.max_nm - optics.min_nm) / resolution_nm, 9)),
        rainbow_mm=spread_mm + width_mm,
        clear_mm=clear_mm,
        cutoff_per_mm=width_mm / mm_per_frequency,
        nyquist_per_mm=nyquist_per_mm,
        min_bits=math.ceil(round(1000 * narrowest_mm / optics.bit_width_um, 9)),
        max_bits=math.floor(round(1000 * widest_mm / optics.bit_width_um, 9)),
        min_bit_width_um=max(1000 * narrowest_mm / open_bits, 2 * pixel_um),
        max_bit_width_um=1000 * widest_mm / open_bits,
        warnings=(
            *_vignetting(optics, width_mm, clear_mm),
            *_undersampling(optics, width_mm, narrowest_mm, pixel_um),
        ),
    )


def _spread_mm(optics: OpticsDesign) -> float:
    """The first order at normal incidence, behind a lens whose axis halves the fan of light."""
    sines = [nm * 1e-6 * optics.grooves_per_mm for nm in (optics.min_nm, optics.max_nm)]
    if sines[1] >= 1:
        raise InputError(
            f"a grating of {optics.grooves_per_mm:g} grooves/mm has no first order at "
            f"{optics.max_nm:g} nm: use fewer than {1e6 / optics.max_nm:.0f} grooves/mm"
        )
    fan = math.asin(sines[1]) - math.asin(sines[0])
    return 2 * optics.focal_length_mm * math.tan(fan / 2)


def _vignetting(optics: OpticsDesign, width_mm: float, clear_mm: float) -> list[str]:
    found, spread_mm = [], _spread_mm(optics)
    if spread_mm + width_mm > clear_mm:
        fewer_bits = "fewer or narrower bits, " if spread_mm < clear_mm else ""
        found.append(
            f"vignetting: the rainbow is {spread_mm + width_mm:.2f} mm wide and the relays pass "
            f"{clear_mm:.2f} mm; use {fewer_bits}a coarser grating or larger lenses"
        )
    if optics.aperture_height_mm > clear_mm:
        found.append(
            f"vignetting: the aperture is {optics.aperture_height_mm:.2f} mm tall and the relays "
            f"pass {clear_mm:.2f} mm; use a shorter aperture or larger lenses"
        )
    return found


def _undersampling(
    optics: OpticsDesign, width_mm: float, narrowest_mm: float, pixel_um: float
) -> list[str]:
    found = [
        f"the aperture is {size_mm:.2f} mm {way}, and {pixel_um:g} um pixels need "
        f"{narrowest_mm:.2f} mm at {optics.max_nm:g} nm to see their finest detail; "
        "enlarge it, or bin the pixels"
        for way, size_mm in (("wide", width_mm), ("tall", optics.aperture_height_mm))
        if round(size_mm - narrowest_mm, 9) < 0
    ]
    if optics.bit_width_um < 2 * pixel_um:
        found.append(
            f"a bit of {optics.bit_width_um:g} um covers fewer than two {pixel_um:g} um pixels, "
            "so the camera limits the spectral resolution; use wider bits"
        )
    return found


def profile_lines(optics: OpticsDesign) -> str:
    """The `[optics]` table of a profile. The field's size is left out where it is the default."""
    values = optics.model_dump(exclude=_FIELD_SIZE - set(optics.model_dump(exclude_defaults=True)))
    return "\n".join(["[optics]", *(f"{key} = {json.dumps(v)}" for key, v in values.items())])


def mask_svg(optics: OpticsDesign, beam_mm: float) -> str:
    """A square plate that stops a beam of `beam_mm`, with the code cut from its centre.

    One unit is a millimetre. The corner on the side of the first bit is cut off. That mark lies
    outside the beam, so it passes no light, and it shows from either face of the plate.
    """
    width_mm = len(optics.aperture_code) * optics.bit_width_um / 1000
    side_mm = max(beam_mm, math.hypot(width_mm, optics.aperture_height_mm) + 2 * _RIM_MM)
    caption = _caption(optics, side_mm)
    page_width_mm = _mm(max(side_mm, _CAPTION_WIDTH_MM) + 2 * _MARGIN_MM)
    page_height_mm = _mm(side_mm + (len(caption) + 2) * _LINE_MM + 2 * _MARGIN_MM)
    side, cut = _mm(side_mm), _mm(side_mm / 5)
    outline = f"M{cut},0 H{side} V{side} H0 V{cut} Z"
    corner = f"{-_MARGIN_MM:g} {-_MARGIN_MM:g}"
    texts = [
        f'<text x="0" y="{_mm(side_mm + (2.5 + n) * _LINE_MM)}">{escape(line)}</text>'
        for n, line in enumerate(caption)
    ]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{page_width_mm}mm" '
            f'height="{page_height_mm}mm" viewBox="{corner} {page_width_mm} {page_height_mm}">',
            f"<title>Coded aperture {optics.aperture_code}</title>",
            f'<path id="mask" fill="black" fill-rule="evenodd" d="{outline}',
            *_slots(optics, (side_mm - width_mm) / 2, (side_mm - optics.aperture_height_mm) / 2),
            '"/>',
            '<g id="caption" font-family="sans-serif" font-size="1.8">',
            f'<rect id="scale-bar" x="0" y="{_mm(side_mm + _LINE_MM)}" width="{_SCALE_BAR_MM:g}" '
            'height="0.5"/>',
            *texts,
            "</g>",
            "</svg>\n",
        ]
    )


def _slots(optics: OpticsDesign, left_mm: float, top_mm: float) -> list[str]:
    """Neighbouring open bits make one slot, so that no hairline is left between them."""
    top, bottom = _mm(top_mm), _mm(top_mm + optics.aperture_height_mm)
    edges = (
        [_mm(left_mm + bit * optics.bit_width_um / 1000) for bit in run.span()]
        for run in re.finditer("1+", optics.aperture_code)
    )
    return [f"M{left},{top} V{bottom} H{right} V{top} Z" for left, right in edges]


def _caption(optics: OpticsDesign, side_mm: float) -> list[str]:
    code = optics.aperture_code
    return [
        f"The bar is {_SCALE_BAR_MM:g} mm and the plate {side_mm:.4g} mm. Black is opaque.",
        f"{len(code)} bits of {optics.bit_width_um:g} µm, {optics.aperture_height_mm:g} mm tall; "
        "from left to right, 1 open:",
        *re.findall(".{1,32}", code),
        "The cut corner is on the side of the first bit.",
        "Mount it so that the IMAGE of that side lies towards",
        "the blue end of the rainbow. Each relay inverts the image.",
    ]


def _mm(value: float) -> str:
    """To the nanometre, and never with an exponent."""
    return f"{value:.6f}".rstrip("0").rstrip(".")
