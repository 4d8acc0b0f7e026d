"""What a lab takes away from a design: the drawing of the mask, and the lines for its profile."""

import json
import math
import re
from xml.sax.saxutils import escape

from krism.instrument.design import OpticsDesign

_MARGIN_MM = 4.0
_CAPTION_WIDTH_MM = 62.0
_LINE_MM = 2.6
_SCALE_BAR_MM = 10.0
_RIM_MM = 2.0
_FIELD_SIZE = {"rows", "columns"}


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
            f'<path id="mask" fill="black" fill-rule="evenodd" d="{_outline(side_mm)}',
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


def _outline(side_mm: float) -> str:
    side, cut = _mm(side_mm), _mm(side_mm / 5)
    return f"M{cut},0 H{side} V{side} H0 V{cut} Z"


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
