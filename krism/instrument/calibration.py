"""All that is known of one instrument: its design, and what calibration has found."""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from krism.diffraction import design_optics
from krism.errors import InputError
from krism.instrument.design import CameraDesign, Design
from krism.instrument.geometry import Affine, centre
from krism.instrument.shots import Drive, LightPath
from krism.optics import Optics

FORMAT_VERSION = 1
_STEPS_PER_BAND = 8

# Settings that can change under a calibration: nothing that it holds depends on them.
_FREE_SETTINGS = (
    "calibration.",
    "aux_camera.",
    "camera.min_exposure_s",
    "camera.max_exposure_s",
    "camera.readout_s",
    "panel.refresh_hz",
    "panel.snap_exposure",
)


def design_response(wavelengths_nm: ArrayLike) -> np.ndarray:
    """The response of a silicon sensor behind a grating blazed for green, with a peak near 1."""
    nm = np.asarray(wavelengths_nm, dtype=float)
    sensor = np.exp(-0.5 * ((nm - 560.0) / 190.0) ** 2)
    grating = np.sinc(540.0 / nm - 1) ** 2
    return sensor * grating


@dataclass(frozen=True, eq=False)
class Sensor:
    """A camera in the dark, and its noise. `hot_pixels` are flat indices into a frame."""

    electrons_per_count: float
    read_noise_counts: float
    black_counts: float
    dark_counts_per_s: float = 0.0
    hot_pixels: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int32))

    @classmethod
    def nominal(cls, camera: CameraDesign) -> Self:
        gain = camera.electrons_per_count
        rounding = np.sqrt(1 / 12)
        noise_counts = float(np.hypot(camera.read_noise_e / gain, rounding))
        return cls(gain, noise_counts, camera.black_level_counts)


@dataclass(frozen=True, eq=False)
class Aperture:
    """The aperture as a narrow line draws it in the rainbow plane.

    bits: each bit's transmission, from the blue side to the red.
    blur_nm: the standard deviation of the defocus of its edges.
    """

    bits: np.ndarray
    bit_nm: float
    blur_nm: float = 0.0

    @property
    def code(self) -> str:
        return "".join("1" if bit > 0.5 else "0" for bit in self.bits)

    def profile(self, offsets_nm: np.ndarray, boxes_nm: tuple[float, ...] = ()) -> np.ndarray:
        """A line's light per nm, of unit area, after averaging over boxes of the given widths."""
        step_nm, count = self.bit_nm / 64, 64 * 4 * (len(self.bits) + 4)
        per_nm = np.fft.rfftfreq(count, step_nm)
        comb = np.zeros(count)
        comb[count // 2 + 64 * np.arange(len(self.bits)) - 32 * (len(self.bits) - 1)] = self.bits
        transfer = np.fft.rfft(comb) * np.exp(-2 * (np.pi * self.blur_nm * per_nm) ** 2)
        for width_nm in (self.bit_nm, *boxes_nm):
            transfer *= np.sinc(per_nm * width_nm)
        fine = np.fft.irfft(transfer, count) / (self.bits.sum() * step_nm)
        fine[fine < 1e-5 * fine.max()] = 0
        return np.interp(offsets_nm, (np.arange(count) - count // 2) * step_nm, fine, 0, 0)


@dataclass(frozen=True, eq=False)
class SpatialBlur:
    """The PSF at wavelengths (n,): a spread over rows (n, h) times one over columns (n, w).

    tilt: the rows by which its long axis drops in each column, if the aperture is turned.
    """

    wavelengths_nm: np.ndarray
    down: np.ndarray
    across: np.ndarray
    tilt: float = 0.0

    def psfs(self) -> np.ndarray:
        """(n, h, w)"""
        rows = np.arange(self.down.shape[1])
        drop = self.tilt * (np.arange(self.across.shape[1]) - self.across.shape[1] // 2)
        down = np.array([np.interp(rows[:, None] - drop, rows, one, 0, 0) for one in self.down])
        return down * self.across[:, None, :]


@dataclass(frozen=True, eq=False)
class WhiteReference:
    """The white standard in the scene's light: a spectrum (B,) times a coarse grid of shading."""

    spectrum: np.ndarray
    shading: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An instrument's state. See `krism.instrument.geometry` for the coordinates of the maps.

    grey: (256,) the panel's transmission at each level, with a maximum of 1.
    field_to_panel: from an image's pixels to where the scene lies on the panel, for masks.
    rainbow_to_panel, rainbow_to_camera: where the rainbow lies, for codes and for spectra.
    response: (B,) counts for equal radiance in each band, with a peak near 1.
    flat: a coarse grid of the vignetting over the field, with a peak near 1.
    spectrum_gain: the light that the spectrum's path passes, over that of the image's path.
    steps: the calibration steps that it rests on. The rest is as designed.
    """

    design: Design
    drive: Drive
    sensor: Sensor
    aux_sensor: Sensor
    grey: np.ndarray
    panel_to_aux: Affine
    field_to_panel: Affine
    rainbow_to_panel: Affine
    rainbow_to_camera: Affine
    aperture: Aperture
    response: np.ndarray
    flat: np.ndarray
    spectrum_gain: float
    blur: SpatialBlur
    white: WhiteReference | None = None
    steps: tuple[str, ...] = ()

    @classmethod
    def nominal(cls, design: Design) -> Self:
        """The instrument exactly as designed."""
        optics, camera, panel, aux = design.optics, design.camera, design.panel, design.aux_camera
        ideal = design_optics(optics, camera.pixel_um)
        down, across = ideal.psfs.sum(axis=2), ideal.psfs.sum(axis=1)
        aux_scale = design.calibration.aux_fill * min(np.divide(aux.shape, panel.shape))
        field_centre = centre(camera.shape) - [part.start for part in design.field]
        panel_centre = centre(panel.shape)
        rainbow_um = np.diag([optics.aperture_height_mm * 1000, optics.dispersion_um_per_nm])
        middle = (0, (optics.min_nm + optics.max_nm) / 2)
        return cls(
            design=design,
            drive=Drive.nominal(design),
            sensor=Sensor.nominal(camera),
            aux_sensor=Sensor.nominal(aux),
            grey=np.linspace(1 / panel.contrast, 1, 256),
            panel_to_aux=Affine.through(aux_scale * np.eye(2), panel_centre, centre(aux.shape)),
            field_to_panel=Affine.through(
                camera.pixel_um / panel.pixel_um * np.eye(2), field_centre, panel_centre
            ),
            rainbow_to_panel=Affine.through(rainbow_um / panel.pixel_um, middle, panel_centre),
            rainbow_to_camera=Affine.through(
                rainbow_um / camera.pixel_um, middle, centre(camera.shape)
            ),
            aperture=Aperture(
                optics.code_bits.astype(float), optics.bit_width_um / optics.dispersion_um_per_nm
            ),
            response=design_response(optics.wavelengths_nm),
            flat=np.ones((2, 2)),
            spectrum_gain=1.0,
            blur=SpatialBlur(ideal.psf_nm, down / down.sum(axis=1, keepdims=True), across),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return (self.design.optics.rows, self.design.optics.columns)

    @property
    def band_nm(self) -> float:
        optics = self.design.optics
        return (optics.max_nm - optics.min_nm) / (optics.bands - 1)

    @property
    def pixel_nm(self) -> float:
        """The width of a camera pixel in the rainbow."""
        return float(np.linalg.norm(self.rainbow_to_camera.inverse().linear[1]))

    @property
    def samples_nm(self) -> np.ndarray:
        """(S,) the samples of a code or a spectrum: the bands, and half an aperture each side."""
        optics = self.design.optics
        half_nm = len(self.aperture.bits) * self.aperture.bit_nm / 2
        extra = int(np.ceil(half_nm / self.band_nm)) + 1
        return optics.min_nm + self.band_nm * np.arange(-extra, optics.bands + extra)

    def spectral_blur(self) -> np.ndarray:
        """(S, B): the share of each band's light that each sample gets, before the response."""
        # A spectrum is linear between the bands' centres, and ends half a band past the outer two.
        bands_nm, step_nm = self.design.optics.wavelengths_nm, self.band_nm / _STEPS_PER_BAND
        steps = np.arange(len(bands_nm) * _STEPS_PER_BAND) + 0.5
        fine_nm = bands_nm[0] - self.band_nm / 2 + step_nm * steps
        shares = np.array([np.interp(fine_nm, bands_nm, band) for band in np.eye(len(bands_nm))])
        # A sample has a width. A pixel gathers light over its own, and is shared out over it again.
        boxes_nm = (self.band_nm, self.pixel_nm, self.pixel_nm)
        return (
            self.aperture.profile(self.samples_nm[:, None] - fine_nm, boxes_nm) @ shares.T * step_nm
        )

    def optics(self) -> Optics:
        return Optics(
            shape=self.shape,
            wavelengths_nm=self.design.optics.wavelengths_nm,
            spectral_blur=self.spectral_blur() * self.response,
            psfs=self.blur.psfs(),
            psf_nm=self.blur.wavelengths_nm,
        )

    def conflicts(self, design: Design) -> list[str]:
        """The settings of another design that void this calibration, each as a phrase."""
        then, now = dict(_flatten(self.design.model_dump())), dict(_flatten(design.model_dump()))
        return [
            f"{name} was {value}, is {now[name]}"
            for name, value in then.items()
            if value != now[name] and not name.startswith(_FREE_SETTINGS)
        ]

    def to_bytes(self) -> bytes:
        """An .npz archive: each array under its dotted name, and the rest as JSON in `header`."""
        members = dict(_flatten(dataclasses.asdict(self)))
        members["design"] = self.design.model_dump(mode="json")
        arrays: dict[str, Any] = {k: v for k, v in members.items() if isinstance(v, np.ndarray)}
        header = {k: v for k, v in members.items() if k not in arrays}
        text = json.dumps({"format_version": FORMAT_VERSION, **header}, default=float)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        try:
            with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
                members = dict(archive)
            members |= json.loads(members.pop("header").tobytes())
            version = members.pop("format_version")
            if version <= FORMAT_VERSION:
                return cls._from_members(_nest(members))
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError("the stored calibration is damaged: calibrate again") from error
        raise InputError(
            f"the calibration has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade krism"
        )

    @classmethod
    def _from_members(cls, members: dict[str, Any]) -> Self:
        drive = members["drive"]
        drive |= {path: LightPath(**drive[path]) for path in ("image", "spectrum")}
        kinds = {member.name: member.type for member in dataclasses.fields(cls)}
        kinds["white"] = WhiteReference
        for name, value in members.items():
            if isinstance(value, dict):
                members[name] = kinds[name](**value)  # type: ignore[operator]
        members["steps"] = tuple(members["steps"])
        return cls(**members)

    def __repr__(self) -> str:
        return f"<Calibration: {', '.join(self.steps) or 'nominal'}>"


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _nest(members: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for dotted, value in members.items():
        *parents, name = dotted.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[name] = value
    return tree
