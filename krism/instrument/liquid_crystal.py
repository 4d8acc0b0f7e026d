"""How the panel and the rotators depend on wavelength: as measured, and as designed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.instrument.design import Design, PanelDesign, RotatorDesign
from krism.model.frames import Product
from krism.model.panel_colour import PanelColour

REFERENCE_NM = 550.0


@dataclass(frozen=True, eq=False)
class PanelResponse:
    """The panel's transmission and phase, against level and wavelength.

    Only the product of the transmission and the calibration's `response` is ever seen, so each
    wavelength's column may have any scale, as long as `response` has its inverse.

    Attributes:
        wavelengths_nm: (n,) ascending. The tables are linear between them, and level beyond.
        transmission: (256, n) the intensity that each level passes.
        phase_rad: (256, n) the phase that each level adds, unwrapped; or None. A phase that rises
            towards the red end of the rainbow moves the image towards higher columns.
    """

    wavelengths_nm: np.ndarray
    transmission: np.ndarray
    phase_rad: np.ndarray | None = None

    @classmethod
    def nominal(cls, panel: PanelDesign, wavelengths_nm: np.ndarray) -> Self | None:
        """The panel of a design at (n,) wavelengths, or None if the design gives it no colour.

        The retardance δ goes as (1 + B / λ²) / λ. Between crossed polarizers the intensity is
        sin²(δ / 2) plus a leak, and the phase is δ / 2. At 550 nm the intensity is linear in level.
        """
        if panel.half_waves is None:
            return None
        at_band, at_reference = (
            (1 + panel.cauchy_b_nm2 / nm**2) / nm for nm in (wavelengths_nm, REFERENCE_NM)
        )
        brightest = np.sin(np.pi / 2 * panel.half_waves) ** 2
        reference_rad = np.arcsin(np.sqrt(np.linspace(0, brightest, 256)))
        phase_rad, leak = np.outer(reference_rad, at_band / at_reference), 1 / panel.contrast
        return cls(wavelengths_nm, leak + (1 - leak) * np.sin(phase_rad) ** 2, phase_rad)

    def at(self, wavelengths_nm: np.ndarray) -> "PanelResponse":
        """The tables at other wavelengths (n,)."""
        nodes = np.eye(len(self.wavelengths_nm))
        weights = np.array([np.interp(wavelengths_nm, self.wavelengths_nm, n) for n in nodes])
        phase_rad = None if self.phase_rad is None else self.phase_rad @ weights
        return PanelResponse(wavelengths_nm, np.maximum(self.transmission @ weights, 0), phase_rad)

    def first_peak_level(self, black_level: int = 0) -> int:
        """The level nearest to black at which some wavelength peaks.

        Up to there every wavelength brightens with the level, so it makes a good white.
        """
        order = np.arange(black_level, 256) if black_level < 128 else np.arange(black_level, -1, -1)
        table = self.transmission[order]
        highest = np.maximum.accumulate(table)
        # A wavelength has passed its first peak once it has fallen well below a substantial one.
        passed = (table < 0.9 * highest) & (highest > 0.5 * highest[-1])
        before = np.cumsum(passed, axis=0) == 0
        return int(order[np.where(before, table, 0).argmax(axis=0).min()])

    def colour(self, black_level: int, white_level: int) -> PanelColour:
        """The panel as `Optics` has it: by a pattern's value, and relative to white."""
        white = white_of(self.transmission, white_level)
        values = self.transmission.sum(axis=1) / white.sum()
        levels = rising_levels(values, black_level, white_level)
        # No level is wholly black, but a pattern may ask for that.
        start = int(values[levels[0]] > 0)
        ends = ((start, 0), (0, 0))
        return PanelColour(
            np.pad(values[levels], ends[0]),
            np.pad(self.transmission[levels] / white, ends),
            None if self.phase_rad is None else np.pad(self.phase_rad[levels], ends, "edge"),
        )


def white_of(transmission: np.ndarray, white_level: int) -> np.ndarray:
    """(n,) the white level's row of a table (256, n), kept from zero so that it can divide."""
    return np.maximum(transmission[white_level], 1e-3 * transmission.max(axis=0) + 1e-12)


def rising_levels(values: np.ndarray, black_level: int, white_level: int) -> np.ndarray:
    """The levels that patterns use: from black to white, each of a higher value than the last."""
    levels = np.arange(black_level, white_level, 1 if white_level >= black_level else -1)
    rises = np.diff(np.maximum.accumulate(values[levels]), prepend=-1) > 0
    return np.append(levels[rises & (values[levels] < values[white_level])], white_level)


def missed_share(rotator: RotatorDesign, product: Product, nm: np.ndarray) -> np.ndarray:
    """The share of each wavelength (n,) that a rotator's colour sends down the wrong path.

    Only the state of lower voltage turns the light, so only it has colour. A twisted cell follows
    Gooch and Tarry (1975) at its first minimum, and a variable retarder is a half-wave plate.
    """
    turning = "image" if rotator.image_volts < rotator.spectrum_volts else "spectrum"
    if rotator.exact_nm is None or product != turning:
        return np.zeros(len(nm))
    if rotator.cell == "retarder":
        return np.cos(np.pi / 2 * rotator.exact_nm / nm) ** 2
    twist = 1 + 3 * (rotator.exact_nm / nm) ** 2
    return np.sin(np.pi / 2 * np.sqrt(twist)) ** 2 / twist


def path_shares(design: Design, product: Product) -> tuple[np.ndarray, np.ndarray]:
    """By design, the share (B,) of each band that takes the chosen path, and the other path."""
    rotators, nm = (design.input_rotator, design.output_rotator), design.optics.wavelengths_nm
    first, second = (missed_share(rotator, product, nm) for rotator in rotators)
    passed = (1 - first) * (1 - second)
    return passed, first * second + passed / min(rotator.contrast for rotator in rotators)
