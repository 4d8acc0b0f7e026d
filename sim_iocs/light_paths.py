"""Parts that take time to move, and how the polarizer and the rotators share out the light."""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from krism.errors import InputError
from krism.instrument.design import Design
from sim_iocs.effects import Effects
from sim_iocs.hidden import HiddenErrors, TrueRotator

T = TypeVar("T")

# Older commands are forgotten, and the oldest that is kept counts as settled.
REMEMBERED = 12
TIME_CONSTANTS = 4.0

# A field pulls the molecules round faster than they relax without it.
RISE_OVER_RELAXATION = 0.6
USUAL_EXACT_NM = 550.0


@dataclass(frozen=True)
class Command(Generic[T]):
    """The part starts to follow at `start_s`, and is exactly there from `end_s`."""

    value: T
    start_s: float
    end_s: float

    def remaining(self, at_s: float) -> float:
        """The share of the way still to go: an exponential, lowered to reach zero."""
        if at_s >= self.end_s:
            return 0.0
        elapsed = (at_s - self.start_s) / (self.end_s - self.start_s)
        floor = math.exp(-TIME_CONSTANTS)
        return (math.exp(-TIME_CONSTANTS * elapsed) - floor) / (1 - floor)


class Timeline(Generic[T]):
    """A part's recent commands. One thread may add to it while others read."""

    def __init__(self, value: T) -> None:
        self._commands: tuple[Command[T], ...] = (Command(value, -math.inf, -math.inf),)

    @property
    def latest(self) -> T:
        """What the part was last told."""
        return self._commands[-1].value

    def command(self, value: T, at_s: float, settle_s: float = 0.0, delay_s: float = 0.0) -> None:
        """Tell it a value at `at_s`. It sets off `delay_s` later, and arrives `settle_s` later."""
        first, *rest = (*self._commands, Command(value, at_s + delay_s, at_s + settle_s))[
            -REMEMBERED:
        ]
        self._commands = (Command(first.value, -math.inf, -math.inf), *rest)

    def blend(self, at_s: float) -> list[tuple[T, float]]:
        """The part's state as a mixture of what it was told, newest first. The shares sum to 1."""
        mixture, unexplained = [], 1.0
        for command in reversed(self._commands):
            if command.start_s > at_s:
                continue
            remaining = command.remaining(at_s)
            mixture.append((command.value, unexplained * (1 - remaining)))
            if remaining == 0:
                break
            # An interrupted move set off from wherever the part was at that instant.
            unexplained *= remaining
            at_s = command.start_s
        return mixture

    def value(self, at_s: float) -> T:
        """What the part was last told, at an instant."""
        return self.blend(at_s)[0][0]

    def turning_points(self, start_s: float, end_s: float) -> set[float]:
        """The instants within a window at which a move starts or ends."""
        instants = (t for command in self._commands for t in (command.start_s, command.end_s))
        return {t for t in instants if start_s < t < end_s}


class Gates(NamedTuple):
    """The share of each path's light that reaches a camera: a number, or one for each band."""

    image: np.ndarray | float
    spectrum: np.ndarray | float


def _exact_nm(design: Design, effects: Effects, rotator: str) -> float:
    """The wavelength that a rotator turns by exactly 90°. The two cells are not quite alike."""
    mismatch = effects.stream("rotator_colour", rotator).uniform(0.8, 1.0)
    designed_nm = getattr(design, rotator).exact_nm or USUAL_EXACT_NM
    return max(designed_nm + mismatch * effects.size("rotator_colour"), 100.0)


class Rotator:
    """A nematic cell. Its retardance is 0 in the image's state and a half wave in the other.

    At the higher voltage the molecules stand along the beam, and no colour is turned. At the lower
    one the cell turns the polarization by 90°, exactly so at one wavelength.

    Args:
        truth: Its true voltages and pace.
        volts: The voltage at which it starts.
        colour: (bands,) its retardance over that at the exact wavelength, or None if it is ideal.
        twisted: Whether it is a twisted cell, and not a plain retarder.
    """

    def __init__(
        self, truth: TrueRotator, volts: float, colour: np.ndarray | None, twisted: bool
    ) -> None:
        if truth.image_volts == truth.spectrum_volts:
            raise InputError("a rotator's image_volts and spectrum_volts must differ")
        self._truth = truth
        self._colour: np.ndarray | float = 1.0
        self._missed: np.ndarray | float = 0.0
        if colour is not None and twisted:
            # Gooch and Tarry (1975), at their first minimum.
            squared = 1 + 3 * colour**2
            self._missed = np.sin(np.pi / 2 * np.sqrt(squared)) ** 2 / squared
        elif colour is not None:
            self._colour = colour
        self.volts = Timeline(volts)

    def set_voltage(self, volts: float, at_s: float) -> None:
        """Start to follow a new voltage."""
        if volts != self.volts.latest:
            pace = RISE_OVER_RELAXATION if volts > self.volts.latest else 1.0
            self.volts.command(volts, at_s, pace * self._truth.settle_s)

    def swing(self, at_s: float) -> np.ndarray | float:
        """1 if all the light takes the image's path, and -1 if all takes the spectrum's."""
        turns_spectrum = self._truth.spectrum_volts < self._truth.image_volts
        turn_rad = self._retardance_rad(at_s) - (0 if turns_spectrum else math.pi)
        turned = (1 - self._missed) * np.sin(turn_rad * self._colour / 2) ** 2
        return (1 - 2 * turned) * (1 if turns_spectrum else -1)

    def _retardance_rad(self, at_s: float) -> float:
        now = sum(share * self._birefringence(volts) for volts, share in self.volts.blend(at_s))
        image = self._birefringence(self._truth.image_volts)
        return math.pi * (now - image) / (self._birefringence(self._truth.spectrum_volts) - image)

    def _birefringence(self, volts: float) -> float:
        """Flat up to the Fréedericksz threshold, then falling as a power of the voltage."""
        low, high = sorted((self._truth.image_volts, self._truth.spectrum_volts))
        threshold_volts = max(0.8 * low, 0.1 * high)
        return (1 + (volts / threshold_volts) ** 4) ** (-self._truth.steepness / 4)


class LightPaths:
    """The polarizer and the rotators, each with the history of its commands."""

    def __init__(self, design: Design, errors: HiddenErrors) -> None:
        self._design = design
        self._best_deg = design.polarizer.angle_deg + errors.polarizer_zero_deg
        self.polarizer = Timeline(design.polarizer.angle_deg)
        self.rotators, effects = {}, errors.effects
        for name in ("input_rotator", "output_rotator"):
            colour = _exact_nm(design, effects, name) / design.optics.wavelengths_nm
            self.rotators[name] = Rotator(
                getattr(errors, name),
                getattr(design, name).image_volts,
                colour if "rotator_colour" in effects else None,
                twisted=getattr(design, name).cell == "twisted",
            )

    def to_aux(self, at_s: float) -> Gates:
        """The auxiliary camera looks at the panel, ahead of the output rotator."""
        alignment = math.cos(2 * math.radians(self.polarizer.value(at_s) - self._best_deg))
        return self._split("input_rotator", at_s, alignment)

    def to_camera(self, at_s: float) -> Gates:
        """The main camera looks through both rotators."""
        first, second = self.to_aux(at_s), self._split("output_rotator", at_s)
        image, spectrum = first.image * second.image, first.spectrum * second.spectrum
        # The rotators' contrasts are not credited with multiplying: the worse one sets the ghost.
        ghost = 1 / min(self._design.input_rotator.contrast, self._design.output_rotator.contrast)
        return Gates(image + ghost * spectrum, spectrum + ghost * image)

    def _split(self, name: str, at_s: float, alignment: float = 1.0) -> Gates:
        swing = alignment * self.rotators[name].swing(at_s)
        leak = 1 / getattr(self._design, name).contrast
        return Gates(leak + (1 - leak) * (1 + swing) / 2, leak + (1 - leak) * (1 - swing) / 2)
