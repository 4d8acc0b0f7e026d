"""All that is known of one instrument: its design, and what calibration has found."""

import zipfile
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from krism.diffraction import design_pupil
from krism.errors import InputError
from krism.instrument import archive, geometry
from krism.instrument.blurs import Aperture, SpatialBlur
from krism.instrument.design import Design
from krism.instrument.geometry import Affine, SmoothMap
from krism.instrument.liquid_crystal import PanelResponse, rising_levels, white_of
from krism.instrument.nominal import design_response, nominal_values
from krism.instrument.sensor import Glare, Sensor
from krism.instrument.shots import LightPath, Setpoints
from krism.model.lens import Lens
from krism.model.optics import Optics
from krism.model.panel_colour import PanelColour
from krism.model.pupil import Pupil
from krism.model.stray_terms import Leak, Scatter, Strips

__all__ = ["Aperture", "Calibration", "Sensor", "SpatialBlur", "WhiteReference", "design_response"]

FORMAT_VERSION = 3
_STEPS_PER_BAND = 8
# Evening out deeper vignetting than this would cost the whole field too much light.
_DIMMEST_FLAT = 0.4
# A spectrum's frame is summed this far above and below the rainbow.
RAINBOW_MARGIN_PX = 4.0

# Settings that can change under a calibration: nothing that it holds depends on them.
_FREE_SETTINGS = (
    "calibration.",
    "aux_camera.",
    "camera.min_exposure_s",
    "camera.max_exposure_s",
    "camera.readout_s",
    "panel.refresh_hz",
    "panel.snap_exposure",
    "panel.half_waves",
    "panel.masks_scatter",
    "panel.cauchy_b_nm2",
    "input_rotator.exact_nm",
    "input_rotator.cell",
    "output_rotator.exact_nm",
    "output_rotator.cell",
)


@dataclass(frozen=True, eq=False)
class WhiteReference:
    """The white standard in the scene's light: a spectrum (B,) times a coarse grid of shading."""

    spectrum: np.ndarray
    shading: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An instrument's state. See `krism.instrument.geometry` for the coordinates of the maps.

    The attributes from `panel` on describe real parts. Left out, each stands for an ideal one.

    Attributes:
        design: The design values of the profile.
        drive: The settings of each light path, and how long the parts take to settle.
        sensor: The camera.
        aux_sensor: The auxiliary camera.
        grey: (256,) the panel's transmission at each level, with a maximum of 1. Where `panel` is
            known, that takes its place.
        panel_to_aux: From the panel's pixels to the auxiliary camera's.
        field_to_panel: From an image's pixels to where the scene lies on the panel, for masks.
        rainbow_to_panel: Where the rainbow lies on the panel, for codes.
        rainbow_to_camera: Where the rainbow lies on the camera, for spectra.
        aperture: The aperture as it appears in the rainbow.
        response: (B,) counts on the image's path for equal radiance in each band, with a peak near
            1. The panel's transmission multiplies it.
        flat: A coarse grid of the vignetting over the field, with a peak near 1.
        spectrum_gain: The light that the spectrum's path passes, over that of the image's path.
        blur: The PSF.
        white: The white standard in the scene's light, for reflectance.
        steps: The calibration steps that it rests on. The rest is as designed.
        panel: The panel's transmission and phase against level and wavelength.
        white_level: The level for a pattern's 1. By default the brightest of `grey`; or, with
            `panel`, the first at which any wavelength peaks.
        black_level: The level for a pattern's 0. By default the darkest.
        panel_flat: A coarse grid over the whole panel, near 1, that multiplies its transmission.
        spectrum_colour: (B,) near 1. It multiplies `spectrum_gain` in each band.
        image_leak: (B,) the rainbow that an image holds, as a share of what the same levels would
            give on the spectrum's path.
        spectrum_leak: (B,) likewise, the image that a spectrum's frame holds.
        glare: The veiling glare on the camera.
        flicker: The RMS by which the lamp wanders between frames, as a share of its light.
        warnings: Doubts as (step, text). Every cube made with this calibration carries the texts.
        mask_scatter: 1 if masks scatter the rainbow as diffraction predicts, and 0 if they do
            not. With None it is not known, and each run's frames decide.
        infrared: The light that passes whatever the panel shows, over that of a white standard's
            image. If there is any, every frame has a black panel's taken from it, and the panel's
            transmission is that above black.
        corner_blur_px: The standard deviation of the further blur at the field's corners.
        lateral_colour: The share by which the image grows from the waveband's blue end to its red.
        field_stop_px: How far beyond the field light still comes from, if that was measured. It is
            infinite if the light reaches the camera's edge.
        dust: (rows, columns) what the specks in an image plane pass, with 1 where there is none.
        fringes: Near 1, at each of `fine_nm`: a ripple that multiplies the response.
        wavelength_error_nm: The RMS by which the filters' lines miss the wavelength axis.
    """

    design: Design
    drive: Setpoints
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
    panel: PanelResponse | None = None
    white_level: int | None = None
    black_level: int | None = None
    panel_flat: np.ndarray | None = None
    spectrum_colour: np.ndarray | None = None
    image_leak: np.ndarray | None = None
    spectrum_leak: np.ndarray | None = None
    glare: Glare | None = None
    flicker: float = 0.0
    warnings: tuple[tuple[str, str], ...] = ()
    mask_scatter: float | None = None
    infrared: float = 0.0
    corner_blur_px: float = 0.0
    lateral_colour: float = 0.0
    field_stop_px: float | None = None
    dust: np.ndarray | None = None
    fringes: np.ndarray | None = None
    wavelength_error_nm: float = 0.0

    @classmethod
    def nominal(cls, design: Design) -> Self:
        """The instrument exactly as designed."""
        return cls(design=design, **nominal_values(design))

    @property
    def shape(self) -> tuple[int, int]:
        """The (rows, columns) of an image."""
        return (self.design.optics.rows, self.design.optics.columns)

    @property
    def band_nm(self) -> float:
        """The width of a band, and of a sample of the rainbow."""
        optics = self.design.optics
        return (optics.max_nm - optics.min_nm) / (optics.bands - 1)

    @property
    def pixel_nm(self) -> float:
        """The width of a camera pixel in the rainbow."""
        return float(np.linalg.norm(self.rainbow_to_camera.inverse().linear[1]))

    @property
    def code_edge_nm(self) -> float:
        """The width over which the panel blends one sample of a code into the next.

        It is as much as the camera's pixels soften a spectrum, which keeps the products adjoint.
        """
        panel_pixel_nm = np.linalg.norm(self.rainbow_to_panel.inverse().linear[1])
        return float(np.sqrt(max(2 * self.pixel_nm**2 - panel_pixel_nm**2, 1e-6)))

    @property
    def samples_nm(self) -> np.ndarray:
        """(S,) the samples of a code or a spectrum: the bands, and half an aperture each side."""
        optics = self.design.optics
        half_nm = len(self.aperture.bits) * self.aperture.bit_nm / 2
        extra = int(np.ceil(half_nm / self.band_nm)) + 1
        return optics.min_nm + self.band_nm * np.arange(-extra, optics.bands + extra)

    @property
    def ceiling_counts(self) -> float:
        """The reading from which a pixel of the camera counts as saturated."""
        return min(self.sensor.ceiling_counts or np.inf, self.design.camera.max_counts)

    @cached_property
    def level_range(self) -> tuple[int, int]:
        """The panel's levels for a pattern's 0 and its 1: (black, white)."""
        black, white = self.black_level, self.white_level
        if black is None:
            black = int(self.transmission.sum(axis=1).argmin())
        if white is None:
            white = self.panel.first_peak_level(black) if self.panel else int(self.grey.argmax())
        return int(black), int(white)

    @cached_property
    def transmission(self) -> np.ndarray:
        """(256, B) what each level of the panel passes in each band."""
        if self.panel is None:
            return np.repeat(self.grey[:, None], self.design.optics.bands, axis=1)
        return self.panel.at(self.design.optics.wavelengths_nm).transmission

    @property
    def white_transmission(self) -> np.ndarray:
        """(B,) what the white level passes in each band."""
        return white_of(self.transmission, self.level_range[1])

    @property
    def level_values(self) -> np.ndarray:
        """(256,) the value in a pattern that each level stands for. White's is 1."""
        return self.transmission.sum(axis=1) / self.white_transmission.sum()

    @property
    def pattern_levels(self) -> np.ndarray:
        """The levels that patterns use: from black to white, each brighter than the one before."""
        return rising_levels(self.level_values, *self.level_range)

    @cached_property
    def panel_colour(self) -> PanelColour | None:
        """The panel as `Optics` has it: by a pattern's value, and relative to white."""
        if self.panel is None:
            return None
        return self.panel.at(self.design.optics.wavelengths_nm).colour(*self.level_range)

    @property
    def fine_nm(self) -> np.ndarray:
        """Several wavelengths to each band. The light ends half a band past the outer two."""
        optics = self.design.optics
        steps = (np.arange(optics.bands * _STEPS_PER_BAND) + 0.5) / _STEPS_PER_BAND
        return optics.min_nm + self.band_nm * (steps - 0.5)

    def fine_blur(self) -> np.ndarray:
        """(S, fine): as `spectral_blur`, for each of `fine_nm` and without the fringes."""
        # A sample has a width. A pixel gathers light over its own, and is shared out over it again.
        boxes_nm = (self.band_nm, self.pixel_nm, self.pixel_nm)
        profiles = self.aperture.profile(self.samples_nm[:, None] - self.fine_nm, boxes_nm)
        return profiles * (self.band_nm / _STEPS_PER_BAND)

    def spectral_blur(self) -> np.ndarray:
        """(S, B): the share of each band's light that each sample gets, before the response."""
        # A spectrum is linear between the bands' centres.
        bands_nm, fine_nm = self.design.optics.wavelengths_nm, self.fine_nm
        shares = np.array([np.interp(fine_nm, bands_nm, band) for band in np.eye(len(bands_nm))])
        return self.fine_blur() @ (shares if self.fringes is None else shares * self.fringes).T

    def optics(self) -> Optics:
        """The model that methods and estimators use, which the `Reducer`'s frames obey."""
        return self._optics

    @cached_property
    def _optics(self) -> Optics:
        glare, flaws = self.glare or Glare((), ()), (self.corner_blur_px, self.lateral_colour)
        return Optics(
            shape=self.shape,
            wavelengths_nm=self.design.optics.wavelengths_nm,
            spectral_blur=self.spectral_blur() * self.response * self.white_transmission,
            psfs=self.blur.psfs(),
            psf_nm=self.blur.wavelengths_nm,
            panel=self.panel_colour,
            spectrum_gain=self.spectrum_colour,
            pupil=self._pupil(),
            leak=self._leak(),
            scatter=self._scatter(),
            flicker=self.flicker,
            wavelength_error_nm=self.wavelength_error_nm,
            glare=tuple(zip(glare.shares, glare.sigmas_px, strict=True)),
            field_stop_px=self.field_stop_px,
            lens=Lens.centred(self.shape, *flaws) if any(flaws) else None,
            removed_black=float(self.grey.min()) if self.infrared else 0.0,
            warnings=tuple(text for _, text in self.warnings),
        )

    @cached_property
    def mask_dimming(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Masks are dimmed where the field is bright, so that spectra see the images' even scene.

        Returns:
            The vignetting (rows, columns); a mask's value over the panel's own (rows, columns);
            and the share of the light that a mask of ones then passes.
        """
        lit = flat = geometry.enlarge(self.flat, self.shape).astype(np.float32)
        if self.panel_flat is not None:
            nodes = np.meshgrid(*(np.linspace(0, n - 1, 33) for n in lit.shape), indexing="ij")
            points = self.field_to_panel(np.stack(nodes, axis=-1))
            gains = geometry.sample(self.panel_flat, self.design.panel.shape, points)
            lit = lit * geometry.enlarge(gains, lit.shape).astype(np.float32)
        scale = max(float(lit.min()), _DIMMEST_FLAT)
        return flat, lit / np.float32(scale), scale

    def _scatter(self) -> Scatter:
        optics = self.design.optics
        sample_um = self.band_nm * optics.dispersion_um_per_nm
        pixel_um = self.field_to_panel.scale * self.design.panel.pixel_um
        lag_px_per_nm = optics.focal_length_mm / (sample_um * pixel_um)
        return Scatter(self.samples_nm, lag_px_per_nm, self.mask_dimming[1], self.mask_scatter)

    def _leak(self) -> Leak | None:
        if self.image_leak is None and self.spectrum_leak is None:
            return None
        none, (flat, mask_gain, mask_scale) = np.zeros(self.design.optics.bands), self.mask_dimming
        to_camera = Affine.through(np.eye(2), (0, 0), [part.start for part in self.design.field])
        return Leak(
            into_image=none if self.image_leak is None else self.image_leak,
            into_spectrum=none if self.spectrum_leak is None else self.spectrum_leak,
            samples=len(self.samples_nm),
            on_panel=self._strips(self.field_to_panel.then(self.rainbow_to_panel.inverse())),
            on_camera=self._strips(to_camera.then(self.rainbow_to_camera.inverse())),
            margin_px=RAINBOW_MARGIN_PX,
            pixel_gain=flat / np.float32(self.spectrum_gain * mask_scale),
            mask_gain=mask_gain,
            black=float(self.level_values[self.level_range[0]]),
        )

    def _strips(self, to_rainbow: Affine) -> Strips:
        rows, columns = (np.arange(size, dtype=np.float32) for size in self.shape)
        height, nm = (to_rainbow.coordinate(axis, rows, columns) for axis in (0, 1))
        return Strips(
            samples=(nm - float(self.samples_nm[0])) / self.band_nm,
            beyond_px=(np.abs(height) - 0.5) / float(np.linalg.norm(to_rainbow.linear[0])),
            area_px=self.band_nm / to_rainbow.scale**2,
        )

    def _pupil(self) -> Pupil:
        optics, aperture, blur = self.design.optics, self.aperture, self.blur
        focus_um = blur.defocus_um
        if focus_um is not None:
            focus_um = np.interp(optics.wavelengths_nm, blur.wavelengths_nm, focus_um)
        return replace(
            design_pupil(optics, self.design.camera.pixel_um, self.samples_nm),
            bits=(aperture.bits > 0.5).astype(int),
            bit_nm=aperture.bit_nm,
            edge_nm=self.code_edge_nm,
            opaque_share=aperture.opaque_share if blur.opaque_share is None else blur.opaque_share,
            focus_um=focus_um,
            shift_px=blur.slide_px * np.linspace(-0.5, 0.5, optics.bands)
            if blur.slide_px
            else None,
        )

    def conflicts(self, design: Design) -> list[str]:
        """The settings of another design that void this calibration, each as a phrase."""
        then, now = (dict(archive.flatten(one.model_dump())) for one in (self.design, design))
        return [
            f"{name} was {value}, is {now[name]}"
            for name, value in then.items()
            if value != now.get(name, value) and not name.startswith(_FREE_SETTINGS)
        ]

    def to_bytes(self) -> bytes:
        """An .npz archive: each array under its dotted name, and the rest as JSON in `header`."""
        return self._stored

    @cached_property
    def _stored(self) -> bytes:
        tree = asdict(self) | {"design": self.design.model_dump(mode="json")}
        return archive.pack({"format_version": FORMAT_VERSION, **tree})

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        """The calibration that `to_bytes` of this release, or of an earlier one, stored."""
        try:
            members = archive.unpack(stored)
            version = members.pop("format_version")
            if version <= FORMAT_VERSION:
                found = cls(**{name: _restored(name, value) for name, value in members.items()})
                if version == FORMAT_VERSION:
                    found.__dict__["_stored"] = bytes(stored)  # spares packing it for each run
                return found
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError("the stored calibration is damaged: calibrate again") from error
        raise InputError(
            f"the calibration has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade krism"
        )

    def __repr__(self) -> str:
        return f"<Calibration: {', '.join(self.steps) or 'nominal'}>"


_KINDS: dict[str, Any] = {
    "drive": Setpoints,
    "image": LightPath,
    "spectrum": LightPath,
    "sensor": Sensor,
    "aux_sensor": Sensor,
    "aperture": Aperture,
    "blur": SpatialBlur,
    "white": WhiteReference,
    "panel": PanelResponse,
    "glare": Glare,
}


def _restored(name: str, stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(_restored(name, item) for item in stored)
    if not isinstance(stored, dict):
        return stored
    if name == "design":
        return Design(**stored)
    kind = _KINDS[name] if "matrix" not in stored else SmoothMap if "bends" in stored else Affine
    return kind(**{member: _restored(member, value) for member, value in stored.items()})
