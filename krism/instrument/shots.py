"""One exposure in the hardware's terms. Acquisition and calibration both speak in these."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from krism.instrument.design import OPEN_FILTER, SCENE_TARGET, Design
from krism.model.frames import Product


@dataclass(frozen=True)
class LightPath:
    """The settings that select a path: the polarizer's angle, and each rotator's voltage."""

    polarizer_deg: float
    input_volts: float
    output_volts: float


@dataclass(frozen=True)
class Setpoints:
    """How to run the parts: the settings of each light path, and how long to wait."""

    image: LightPath
    spectrum: LightPath
    panel_settle_s: float
    rotator_settle_s: float

    @classmethod
    def nominal(cls, design: Design) -> "Setpoints":
        """The settings and waits that a design states."""
        first, second = design.input_rotator, design.output_rotator
        angle_deg = design.polarizer.angle_deg
        return cls(
            image=LightPath(angle_deg, first.image_volts, second.image_volts),
            spectrum=LightPath(angle_deg, first.spectrum_volts, second.spectrum_volts),
            panel_settle_s=design.panel.settle_s,
            rotator_settle_s=max(first.settle_s, second.settle_s),
        )

    def light_path(self, path: Product | LightPath) -> LightPath:
        """The settings for a product. Explicit settings are passed through."""
        return path if isinstance(path, LightPath) else getattr(self, path)


Drive = Setpoints
"""The released name of `Setpoints`."""


@dataclass(frozen=True, eq=False)
class Shot:
    """The whole state of the instrument for one exposure. Only what differs is moved.

    Attributes:
        path: A product, which takes its settings from the `Setpoints`, or explicit settings.
        levels: uint8, of the panel's shape.
        exposure_s: The exposure to ask of the camera.
        stream: Where a run stores it. A stream's shots share one camera.
        camera: The camera that takes it.
        shutter_open: False for a dark frame.
        filter: The name of the filter in the beam.
        target: The name of the target in the holder.
        settle_s: Replaces the wait after whatever this shot moves, to measure settling.
        then: The next shot's path, if known, so that it can start to switch after this exposure.
        then_levels: Likewise, the next shot's levels.
        tags: JSON values that are stored with the frame.

    A shot with the shutter closed moves the path and the panel, but need not wait for them.
    """

    path: Product | LightPath
    levels: np.ndarray = field(repr=False)
    exposure_s: float
    stream: str = "primary"
    camera: Literal["camera", "aux_camera"] = "camera"
    shutter_open: bool = True
    filter: str = OPEN_FILTER
    target: str = SCENE_TARGET
    settle_s: float | None = None
    then: Product | None = None
    then_levels: np.ndarray | None = field(default=None, repr=False)
    tags: Mapping[str, float | int | str | bool] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Capture:
    """A shot and its raw frame. A stored run gives the same captures back.

    Attributes:
        shot: What was asked for.
        counts: (rows, columns) the camera's raw frame.
        exposure_s: As the camera set it, which may differ from the shot's.
        panel_age_s: From the panel's last acknowledged change to the start of the exposure.
        rotator_age_s: The same for the rotators.
        open_s: How long the shutter was open for this shot, if it opened for it alone.
    """

    shot: Shot
    counts: np.ndarray = field(repr=False)
    exposure_s: float
    panel_age_s: float
    rotator_age_s: float
    open_s: float | None = None


T = TypeVar("T")
Shots = Generator[Shot, Capture, T]
"""A procedure: it yields each shot, is sent the capture, and returns what it found."""
