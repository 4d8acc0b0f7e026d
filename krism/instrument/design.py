"""An instrument's design values, as its profile states them. The defaults are the paper's bench.

By design every axis is centred and upright: the field and the rainbow lie at the centres of the
panel and of the camera, at a magnification of 1, and wavelength rises with the column. In the
rainbow plane the aperture's first bit lies towards the blue. The auxiliary camera sees the whole
panel, centred, as large as `aux_fill` allows.
"""

from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Settling = Annotated[float, Field(ge=0, le=10, strict=True)]
Count = Annotated[int, Field(gt=0, strict=True)]

OPEN_FILTER = "open"
SCENE_TARGET = "scene"


class Settings(BaseModel):
    """A table of a profile: an unknown key is an error, and nothing changes after loading."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class OpticsDesign(Settings):
    focal_length_mm: Positive = 100.0
    grooves_per_mm: Positive = 300.0
    aperture_code: str = Field(default="11011011011000110001111000010101", pattern="^[01]*1[01]*$")
    bit_width_um: Positive = 100.0
    aperture_height_mm: Positive = 6.4
    rows: Count = 550
    columns: Count = 560
    bands: Annotated[int, Field(ge=2, strict=True)] = 256
    min_nm: Positive = 400.0
    max_nm: Positive = 700.0

    @model_validator(mode="after")
    def _waveband_ascends(self) -> Self:
        if self.min_nm >= self.max_nm:
            raise ValueError("min_nm must be below max_nm")
        return self

    @property
    def dispersion_um_per_nm(self) -> float:
        return self.focal_length_mm * self.grooves_per_mm / 1000

    @property
    def wavelengths_nm(self) -> np.ndarray:
        return np.linspace(self.min_nm, self.max_nm, self.bands)

    @property
    def code_bits(self) -> np.ndarray:
        return np.array([int(bit) for bit in self.aperture_code])

    @property
    def rainbow_width_um(self) -> float:
        spread_um = (self.max_nm - self.min_nm) * self.dispersion_um_per_nm
        return spread_um + len(self.aperture_code) * self.bit_width_um


class CameraDesign(Settings):
    """Sizes are those of a frame: binned pixels, within the region that the driver reads."""

    rows: Count = 560
    columns: Count = 912
    pixel_um: Positive = 15.0
    bits: Annotated[int, Field(ge=8, le=16, strict=True)] = 12
    full_well_e: Positive = 10_000.0
    read_noise_e: NonNegative = 10.0
    black_level_counts: NonNegative = 64.0
    min_exposure_s: Positive = 1e-4
    max_exposure_s: Positive = 2.0
    readout_s: NonNegative = 0.03

    @model_validator(mode="after")
    def _ranges_hold(self) -> Self:
        if self.min_exposure_s > self.max_exposure_s:
            raise ValueError("min_exposure_s must not exceed max_exposure_s")
        if self.black_level_counts >= self.max_counts:
            raise ValueError(f"black_level_counts must be below {self.max_counts}")
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return (self.rows, self.columns)

    @property
    def max_counts(self) -> int:
        return 2**self.bits - 1

    @property
    def electrons_per_count(self) -> float:
        """The well is full at the top count."""
        return self.full_well_e / (self.max_counts - self.black_level_counts)


class PanelDesign(Settings):
    rows: Count = 1080
    columns: Count = 1920
    pixel_um: Positive = 8.0
    refresh_hz: Positive = 60.0
    snap_exposure: Annotated[bool, Field(strict=True)] = False
    settle_s: Settling = 0.05
    contrast: Annotated[float, Field(gt=1, strict=True)] = 1000.0

    @property
    def shape(self) -> tuple[int, int]:
        return (self.rows, self.columns)


class RotatorDesign(Settings):
    """Which state gives which product is a setting: the paper says it both ways."""

    image_volts: NonNegative = 8.0
    spectrum_volts: NonNegative = 1.5
    min_volts: NonNegative = 0.0
    max_volts: Positive = 10.0
    settle_s: Settling = 0.33
    contrast: Annotated[float, Field(gt=1, strict=True)] = 400.0

    @model_validator(mode="after")
    def _states_within_limits(self) -> Self:
        for name in ("image_volts", "spectrum_volts"):
            if not self.min_volts <= getattr(self, name) <= self.max_volts:
                raise ValueError(f"{name} must lie between min_volts and max_volts")
        return self


class PolarizerDesign(Settings):
    angle_deg: Annotated[float, Field(strict=True)] = 45.0


class Filter(Settings):
    """A band-pass filter. Three of them are the references of the wavelength axis."""

    name: str
    centre_nm: Positive
    fwhm_nm: Positive
    reference: Annotated[bool, Field(strict=True)] = False


class CalibrationDesign(Settings):
    """What calibration has to work with.

    The wheel's first slot is empty and `filters` fill the rest, in order. `targets` are the
    holder's slots, in order. `lamp_certificate` is a file that `read_spectrum` can read.
    """

    filters: tuple[Filter, ...] = (
        Filter(name="488", centre_nm=488.0, fwhm_nm=1.0, reference=True),
        Filter(name="514.5", centre_nm=514.5, fwhm_nm=1.0, reference=True),
        Filter(name="670", centre_nm=670.0, fwhm_nm=3.0, reference=True),
        Filter(name="532", centre_nm=532.0, fwhm_nm=1.0),
        Filter(name="632.8", centre_nm=632.8, fwhm_nm=1.0),
    )
    targets: tuple[str, ...] = (SCENE_TARGET, "white", "pattern", "pinhole", "star", "reference")
    lamp_certificate: str | None = None
    pinhole_um: Positive = 10.0
    star_spokes: Count = 36
    aux_fill: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.88
    max_age_days: Positive = 30.0

    @property
    def filter_names(self) -> tuple[str, ...]:
        return (OPEN_FILTER, *(band_pass.name for band_pass in self.filters))


class Design(Settings):
    optics: OpticsDesign = OpticsDesign()
    camera: CameraDesign = CameraDesign()
    aux_camera: CameraDesign = CameraDesign(rows=600, columns=1024)
    panel: PanelDesign = PanelDesign()
    input_rotator: RotatorDesign = RotatorDesign()
    output_rotator: RotatorDesign = RotatorDesign()
    polarizer: PolarizerDesign = PolarizerDesign()
    calibration: CalibrationDesign = CalibrationDesign()

    @model_validator(mode="after")
    def _light_fits(self) -> Self:
        optics = self.optics
        if optics.rows > self.camera.rows or optics.columns > self.camera.columns:
            raise ValueError("optics.rows and optics.columns must fit within the camera's frame")
        for name, part in (("camera", self.camera), ("panel", self.panel)):
            if optics.rainbow_width_um > part.columns * part.pixel_um:
                raise ValueError(
                    f"the rainbow is {optics.rainbow_width_um / 1000:.2f} mm wide, more than the "
                    f"{name}'s {part.columns * part.pixel_um / 1000:.2f} mm"
                )
        return self

    @property
    def field(self) -> tuple[slice, slice]:
        """The camera pixels that an image keeps."""
        top = (self.camera.rows - self.optics.rows) // 2
        left = (self.camera.columns - self.optics.columns) // 2
        return slice(top, top + self.optics.rows), slice(left, left + self.optics.columns)
