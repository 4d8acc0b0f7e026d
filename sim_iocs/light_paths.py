"""How the polarizer and the two rotators share the light between the two paths."""

import math
from typing import NamedTuple

from krism.errors import InputError
from krism.instrument.design import Design
from sim_iocs.dynamics import Timeline
from sim_iocs.hidden import HiddenErrors, TrueRotator

# A field pulls the molecules round faster than they relax without it.
RISE_OVER_RELAXATION = 0.6


class Gates(NamedTuple):
    """The share of each path's light that reaches a camera."""

    image: float
    spectrum: float


class Rotator:
    """A nematic cell. Its retardance is 0 in the image's state and a half wave in the other."""

    def __init__(self, truth: TrueRotator, volts: float) -> None:
        if truth.image_volts == truth.spectrum_volts:
            raise InputError("a rotator's image_volts and spectrum_volts must differ")
        self._truth = truth
        self.volts = Timeline(volts)

    def set_voltage(self, volts: float, at_s: float) -> None:
        if volts != self.volts.latest:
            pace = RISE_OVER_RELAXATION if volts > self.volts.latest else 1.0
            self.volts.command(volts, at_s, pace * self._truth.settle_s)

    def retardance_rad(self, at_s: float) -> float:
        now = sum(share * self._birefringence(volts) for volts, share in self.volts.blend(at_s))
        image = self._birefringence(self._truth.image_volts)
        return math.pi * (now - image) / (self._birefringence(self._truth.spectrum_volts) - image)

    def _birefringence(self, volts: float) -> float:
        """Flat up to the Fréedericksz threshold, then falling as a power of the voltage."""
        low, high = sorted((self._truth.image_volts, self._truth.spectrum_volts))
        threshold_volts = max(0.8 * low, 0.1 * high)
        return (1 + (volts / threshold_volts) ** 4) ** (-self._truth.steepness / 4)


class LightPaths:
    def __init__(self, design: Design, errors: HiddenErrors) -> None:
        self._design = design
        self._best_deg = design.polarizer.angle_deg + errors.polarizer_zero_deg
        self.polarizer = Timeline(design.polarizer.angle_deg)
        self.rotators = {
            name: Rotator(getattr(errors, name), getattr(design, name).image_volts)
            for name in ("input_rotator", "output_rotator")
        }

    def to_aux(self, at_s: float) -> Gates:
        """The auxiliary camera looks at the panel, ahead of the output rotator."""
        alignment = math.cos(2 * math.radians(self.polarizer.value(at_s) - self._best_deg))
        return self._split("input_rotator", at_s, alignment)

    def to_camera(self, at_s: float) -> Gates:
        first, second = self.to_aux(at_s), self._split("output_rotator", at_s)
        image, spectrum = first.image * second.image, first.spectrum * second.spectrum
        # The rotators' contrasts are not credited with multiplying: the worse one sets the ghost.
        ghost = 1 / min(self._design.input_rotator.contrast, self._design.output_rotator.contrast)
        return Gates(image + ghost * spectrum, spectrum + ghost * image)

    def _split(self, name: str, at_s: float, alignment: float = 1.0) -> Gates:
        swing = alignment * math.cos(self.rotators[name].retardance_rad(at_s))
        leak = 1 / getattr(self._design, name).contrast
        return Gates(leak + (1 - leak) * (1 + swing) / 2, leak + (1 - leak) * (1 - swing) / 2)
