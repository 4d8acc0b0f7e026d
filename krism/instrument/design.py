"""An instrument's design values, as its profile states them. The defaults are the paper's bench.

By design every axis is centred and upright: the field and the rainbow lie at the centres of the
panel and of the camera, at a magnification of 1, and wavelength rises with the column. In the
rainbow plane the aperture's first bit lies towards the blue. The auxiliary camera sees the whole
panel, centred, as large as `aux_fill` allows.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Settling = Annotated[float, Field(ge=0, le=10, strict=True)]
Count = Annotated[int, Field(gt=0, strict=True)]
Contrast = Annotated[float, Field(gt=1, strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Wavelength = Annotated[float, Field(ge=100, le=20_000, strict=True)]
Exposure = Annotated[float, Field(gt=0, le=3600, strict=True)]

# Far beyond any bench, and small enough that a slip of the finger cannot fill the memory.
MOST_PIXELS_A_SIDE = 8192
MOST_BANDS = 2048
MOST_APERTURE_BITS = 1024
Pixels = Annotated[int, Field(gt=0, le=MOST_PIXELS_A_SIDE, strict=True)]
PanelPixels = Annotated[int, Field(ge=16, le=MOST_PIXELS_A_SIDE, strict=True)]

OPEN_FILTER = "open"
SCENE_TARGET = "scene"


class Settings(BaseModel):
    """A table of a profile: an unknown key is an error, and nothing changes after loading."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class OpticsDesign(Settings):
    """The lenses, the grating, the coded aperture, and the grid of the result."""

    focal_length_mm: Positive = Field(
        default=100.0, description="The focal length of the relay lenses."
    )
    grooves_per_mm: Positive = Field(
        default=300.0, description="The density of the grating's grooves."
    )
    aperture_code: str = Field(
        default="11011011011000110001111000010101",
        pattern="^[01]*1[01]*$",
        max_length=MOST_APERTURE_BITS,
        description="The aperture's bits from the blue side to the red: 1 is open, 0 is opaque.",
    )
    bit_width_um: Positive = Field(
        default=100.0, description="The width of one bit of the aperture."
    )
    aperture_height_mm: Positive = Field(
        default=6.4, description="The length of the aperture's bars."
    )
    rows: Pixels = Field(default=550, description="The rows of the result, in the camera's pixels.")
    columns: Pixels = Field(
        default=560, description="The columns of the result, in the camera's pixels."
    )
    bands: Annotated[int, Field(ge=2, le=MOST_BANDS, strict=True)] = Field(
        default=256, description="The bands of the result, evenly spaced over the waveband."
    )
    min_nm: Positive = Field(default=400.0, description="The centre of the first band.")
    max_nm: Positive = Field(default=700.0, description="The centre of the last band.")

    @model_validator(mode="after")
    def _waveband_ascends(self) -> Self:
        if self.min_nm >= self.max_nm:
            raise ValueError("min_nm must be below max_nm")
        return self

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the result in pixels, as (rows, columns)."""
        return (self.rows, self.columns)

    @property
    def dispersion_um_per_nm(self) -> float:
        """How far the rainbow moves for each nanometre of wavelength."""
        return self.focal_length_mm * self.grooves_per_mm / 1000

    @property
    def wavelengths_nm(self) -> np.ndarray:
        """(bands,) the centres of the result's bands."""
        return np.linspace(self.min_nm, self.max_nm, self.bands)

    @property
    def code_bits(self) -> np.ndarray:
        """The aperture's code as an array of 0 and 1."""
        return np.array([int(bit) for bit in self.aperture_code])

    @property
    def rainbow_width_um(self) -> float:
        """The length of the rainbow, with the aperture's own width."""
        spread_um = (self.max_nm - self.min_nm) * self.dispersion_um_per_nm
        return spread_um + len(self.aperture_code) * self.bit_width_um


class CameraDesign(Settings):
    """Sizes are those of a frame: binned pixels, within the region that the driver reads."""

    rows: Pixels = Field(default=560, description="The rows of a frame.")
    columns: Pixels = Field(default=912, description="The columns of a frame.")
    pixel_um: Positive = Field(default=15.0, description="The width of a pixel, after binning.")
    bits: Annotated[int, Field(ge=8, le=16, strict=True)] = Field(
        default=12, description="The bits of each count."
    )
    full_well_e: Positive = Field(
        default=10_000.0, description="The electrons that give the top count."
    )
    read_noise_e: NonNegative = Field(
        default=10.0, description="The RMS noise of a pixel in the dark."
    )
    black_level_counts: NonNegative = Field(
        default=64.0, description="What a pixel reads in the dark."
    )
    min_exposure_s: Exposure = Field(default=1e-4, description="The shortest exposure to use.")
    max_exposure_s: Exposure = Field(default=2.0, description="The longest exposure to use.")
    readout_s: Annotated[float, Field(ge=0, le=60, strict=True)] = Field(
        default=0.03,
        description="The time from the end of an exposure until its frame has arrived.",
    )

    @model_validator(mode="after")
    def _ranges_hold(self) -> Self:
        if self.min_exposure_s > self.max_exposure_s:
            raise ValueError("min_exposure_s must not exceed max_exposure_s")
        if self.black_level_counts >= self.max_counts:
            raise ValueError(f"black_level_counts must be below {self.max_counts}")
        return self

    @property
    def shape(self) -> tuple[int, int]:
        """The size in pixels, as (rows, columns)."""
        return (self.rows, self.columns)

    @property
    def max_counts(self) -> int:
        """The highest count that the camera can give."""
        return 2**self.bits - 1

    @property
    def electrons_per_count(self) -> float:
        """The well is full at the top count."""
        return self.full_well_e / (self.max_counts - self.black_level_counts)


class PanelDesign(Settings):
    """The liquid-crystal panel (LCoS) that shows the patterns."""

    rows: PanelPixels = Field(default=1080, description="The rows of the panel.")
    columns: PanelPixels = Field(default=1920, description="The columns of the panel.")
    pixel_um: Positive = Field(default=8.0, description="The pitch of the panel's pixels.")
    refresh_hz: Positive = Field(default=60.0, description="How often the panel is redrawn.")
    snap_exposure: Flag = Field(
        default=False, description="Expose for whole refresh periods, for a panel that ripples."
    )
    settle_s: Settling = Field(
        default=0.05, description="The time until a new pattern stands still."
    )
    contrast: Contrast = Field(
        default=1000.0, description="The light at white, over that at black."
    )
    half_waves: Annotated[float, Field(ge=0.1, le=1, strict=True)] | None = Field(
        default=None,
        description="The retardance of level 255 at 550 nm, in half waves. It gives the nominal "
        "calibration the panel's colour. Left out, the panel passes all wavelengths alike.",
    )
    cauchy_b_nm2: Annotated[float, Field(ge=0, le=1e6, strict=True)] = Field(
        default=3e4,
        description="B in the birefringence, which goes as 1 + B / λ². Used with `half_waves`.",
    )
    masks_scatter: Flag | None = Field(
        default=None,
        description="Whether a mask's detail scatters the rainbow, as on any real bench. It is for "
        "the nominal calibration, since a real one measures it. Left out, the frames decide.",
    )

    @property
    def shape(self) -> tuple[int, int]:
        """The size in pixels, as (rows, columns)."""
        return (self.rows, self.columns)


class RotatorDesign(Settings):
    """Which state gives which product is a setting: the paper says it both ways."""

    image_volts: NonNegative = Field(
        default=8.0, description="The voltage that selects the image's path."
    )
    spectrum_volts: NonNegative = Field(
        default=1.5, description="The voltage for the spectrum's path."
    )
    min_volts: NonNegative = Field(
        default=0.0, description="The lowest voltage that may be applied."
    )
    max_volts: Positive = Field(
        default=10.0, description="The highest voltage that may be applied."
    )
    settle_s: Settling = Field(default=0.33, description="The time that a change of path takes.")
    contrast: Contrast = Field(
        default=400.0, description="The light passed over that leaked, at its best."
    )
    exact_nm: Wavelength | None = Field(
        default=None,
        description="The wavelength that the state of lower voltage turns by exactly 90°. It gives "
        "the nominal calibration the rotator's colour. Left out, all wavelengths are turned alike.",
    )
    cell: Literal["twisted", "retarder"] = Field(
        default="twisted",
        description="A twisted nematic cell, or a variable retarder. Used with `exact_nm`.",
    )

    @model_validator(mode="after")
    def _states_within_limits(self) -> Self:
        for name in ("image_volts", "spectrum_volts"):
            if not self.min_volts <= getattr(self, name) <= self.max_volts:
                raise ValueError(f"{name} must lie between min_volts and max_volts")
        return self


class PolarizerDesign(Settings):
    """The polarizer in front of the input rotator."""

    angle_deg: Annotated[float, Field(strict=True)] = Field(
        default=45.0, description="The angle at which it lines up with the rotators."
    )


class Filter(Settings):
    """A band-pass filter. Three of them are the references of the wavelength axis."""

    name: str = Field(description="What the filter is called in commands and records.")
    centre_nm: Positive = Field(description="The centre of its passband.")
    fwhm_nm: Positive = Field(description="The width of its passband at half the peak.")
    reference: Flag = Field(
        default=False, description="Whether it sets the wavelength axis. The others test that axis."
    )


class CalibrationDesign(Settings):
    """What calibration has to work with."""

    filters: tuple[Filter, ...] = Field(
        default=(
            Filter(name="488", centre_nm=488.0, fwhm_nm=1.0, reference=True),
            Filter(name="514.5", centre_nm=514.5, fwhm_nm=1.0, reference=True),
            Filter(name="670", centre_nm=670.0, fwhm_nm=3.0, reference=True),
            Filter(name="532", centre_nm=532.0, fwhm_nm=1.0),
            Filter(name="632.8", centre_nm=632.8, fwhm_nm=1.0),
        ),
        description="The filters in the wheel, in order from its second slot. The first is empty.",
    )
    targets: tuple[str, ...] = Field(
        default=(SCENE_TARGET, "white", "pattern", "pinhole", "star", "reference"),
        description="The targets in the holder's slots, in order.",
    )
    lamp_certificate: str | None = Field(
        default=None,
        description="A file with the calibrated lamp's spectrum, as `read_spectrum` reads it.",
    )
    pinhole_um: Positive = Field(default=10.0, description="The diameter of the pinhole's image.")
    star_spokes: Count = Field(default=36, description="The bright spokes of the Siemens star.")
    aux_fill: Annotated[float, Field(gt=0, le=1, strict=True)] = Field(
        default=0.88, description="The share of the auxiliary camera's frame that the panel spans."
    )
    max_age_days: Positive = Field(
        default=30.0, description="The age at which a calibration is stale."
    )

    @property
    def filter_names(self) -> tuple[str, ...]:
        """The names of the wheel's slots, in order."""
        return (OPEN_FILTER, *(band_pass.name for band_pass in self.filters))


class Design(Settings):
    """An instrument's design values: one table for each part."""

    optics: OpticsDesign = Field(
        default=OpticsDesign(), description="The optics, and the result's grid."
    )
    camera: CameraDesign = Field(
        default=CameraDesign(), description="The camera that takes both products."
    )
    aux_camera: CameraDesign = Field(
        default=CameraDesign(rows=600, columns=1024),
        description="The auxiliary camera, which looks at the panel.",
    )
    panel: PanelDesign = Field(
        default=PanelDesign(), description="The panel that shows the patterns."
    )
    input_rotator: RotatorDesign = Field(default=RotatorDesign(), description="The first rotator.")
    output_rotator: RotatorDesign = Field(
        default=RotatorDesign(), description="The second rotator."
    )
    polarizer: PolarizerDesign = Field(default=PolarizerDesign(), description="The polarizer.")
    calibration: CalibrationDesign = Field(
        default=CalibrationDesign(), description="The filters, targets and lamp for calibration."
    )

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
