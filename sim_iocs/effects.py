"""The ways in which real liquid crystal, glass and silicon differ from ideal parts."""

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from krism.errors import InputError
from krism.instrument.design import Design
from krism.plugins import suggestion


class Range(NamedTuple):
    """The sizes that a seed may draw, and the size on seed 0, which is built to design."""

    low: float
    high: float
    designed: float = 0.0


# An effect with no range is a law of physics: it is on or off.
RANGES: dict[str, Range | None] = {
    "pattern_diffraction": None,
    "psf_tails": None,
    "panel_colour": Range(2 / 3, 4 / 3, 1.0),  # Cauchy's B, over the design's
    "panel_phase": None,
    "panel_unevenness": Range(0.015, 0.05),  # the largest relative error of the retardance
    "panel_latency": Range(0.1, 0.3),  # seconds until a new picture is wholly shown
    "panel_ripple": Range(0.002, 0.01, 0.005),  # the relative amplitude of the retardance
    "panel_crosstalk": Range(0.05, 0.15, 0.1),  # the share of a level that each neighbour takes
    "panel_drift": Range(0.001, 0.003),  # the relative amplitude of the retardance
    "rotator_colour": Range(-50.0, 50.0),  # nm from the design's exact wavelength
    "lamp_flicker": Range(0.001, 0.01, 0.003),  # relative RMS, in the middle of the visible
    "pixel_gain": Range(0.003, 0.015),  # relative RMS
    "nonlinearity": Range(0.003, 0.01),  # the share by which a full well reads low
    "filter_tolerance": Range(0.2, 0.2),  # errors of centre and width, as a share of the width
    "printed_mask": Range(1.0, 5.0),  # µm by which each open bar is narrow
    "pinhole_offset": Range(0.25, 0.5),  # pixels, along each axis
    "glare": Range(0.01, 0.03, 0.01),  # the share of the light in the halo
    "mask_diffraction": None,
    "row_column_offsets": Range(1.0, 4.0, 2.0),  # electrons RMS
    "pixel_offsets": Range(1.0, 4.0),  # electrons RMS
    "rainbow_curvature": Range(0.3, 1.0),  # nm
    "distortion": Range(1.0, 3.0),  # pixels at the corners of the paper's field
    "chromatic_focus": Range(150.0, 500.0),  # µm from one end of the waveband to the other
    "wide_field_stop": Range(10.0, 30.0),  # pixels on each side of the paper's field
    "infrared": Range(0.005, 0.03),  # over the light of an image under a white panel
    "fringes": Range(0.02, 0.06),  # the amplitude of the response's ripple
    "field_blur": Range(0.4, 1.0),  # the standard deviation in pixels, at the field's corners
    "colour_slide": Range(0.5, 2.0),  # pixels along the rows, from blue to red
    "lateral_colour": Range(0.001, 0.005),  # the change of magnification from blue to red
    "dust": Range(0.2, 0.6),  # the share of the light that the darkest speck may stop
    "ghost": Range(0.005, 0.02),  # the share of the light in a second, displaced image
}
EFFECTS = tuple(RANGES)
# "basic" stands for these: all but the further flaws of glass.
BASIC_EFFECTS = EFFECTS[: EFFECTS.index("wide_field_stop") + 1]
MAX_SCALE = 10.0
# Sizes in pixels and seconds are those of the paper's bench, and shrink with a smaller design.
PAPER_ROWS = 550
PAPER_SETTLE_S = 0.05


@dataclass(frozen=True)
class Effects:
    """The effects that are on, each with its size in the unit that `RANGES` notes.

    Each effect draws from a random stream of its own, so turning one on changes no other.

    Attributes:
        sizes: By name, the size of each effect that is on.
        seed: The bench's seed, from which the effects' signs and shapes are drawn.
        panel_half_waves: Multiplies the panel's retardance: 2 reaches a full wave at 550 nm.
    """

    sizes: Mapping[str, float] = field(default_factory=dict)
    seed: int = 0
    panel_half_waves: float = 1.0

    @classmethod
    def draw(
        cls, seed: int, names: bool | Iterable[str], scales: Mapping[str, float] | None = None
    ) -> Self:
        """Draw the sizes of some effects.

        Args:
            seed: The bench's seed.
            names: The effects to turn on, or True for all. "basic" stands for `BASIC_EFFECTS`.
            scales: By name, a factor on an effect's size. An effect named here is turned on.
        """
        scales = scales or {}
        if isinstance(names, bool):
            names = EFFECTS if names else ()
        named = [names] if isinstance(names, str) else list(names)
        if "basic" in named:
            named = [*BASIC_EFFECTS, *(name for name in named if name != "basic")]
        sizes = {}
        for name in (*named, *scales):
            if name not in RANGES:
                raise InputError(
                    f"no effect is named {name!r}{suggestion(name, ('basic', *EFFECTS))}; "
                    f"use basic, or any of {', '.join(EFFECTS)}"
                )
            if not 0 <= (scale := scales.get(name, 1.0)) <= MAX_SCALE:
                raise InputError(f"the scale of {name} must be 0 to {MAX_SCALE:g}, not {scale}")
            low, high, designed = RANGES[name] or Range(1.0, 1.0, 1.0)
            if scale:
                sizes[name] = scale * (_stream(seed, name).uniform(low, high) if seed else designed)
        return cls(sizes, seed)

    def with_stated(self, design: Design, pattern_diffraction: bool) -> Self:
        """With the colour that a design states for its parts, and diffraction if asked for."""
        stated = {
            "pattern_diffraction": pattern_diffraction,
            "panel_colour": design.panel.half_waves,
            "rotator_colour": design.input_rotator.exact_nm or design.output_rotator.exact_nm,
        }
        drawn = self.draw(self.seed, [name for name, value in stated.items() if value])
        return replace(self, sizes={**drawn.sizes, **self.sizes})

    def __contains__(self, name: str) -> bool:
        return name in self.sizes

    def size(self, name: str) -> float:
        """An effect's size, which is 0 if it is off."""
        if name not in RANGES:
            raise KeyError(name)
        return self.sizes.get(name, 0.0)

    def stream(self, name: str, part: str = "") -> np.random.Generator:
        """Random numbers for the shape of an effect in one part, the same on every call."""
        return _stream(self.seed, f"{name} in {part}")

    def signed(self, name: str, part: str = "") -> float:
        """An effect's size, with a sign that the seed draws. It is positive on seed 0."""
        sign = self.stream(name, part).uniform(-1, 1) if self.seed else 1.0
        return math.copysign(self.size(name), sign)


def _stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode())])
