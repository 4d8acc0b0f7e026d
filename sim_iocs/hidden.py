"""The ways in which a seeded bench departs from its design. Only tests and benchmarks read them."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from krism.errors import InputError
from krism.instrument.calibration import design_response
from krism.instrument.design import (
    CameraDesign,
    Design,
    Filter,
    OpticsDesign,
    PanelDesign,
    RotatorDesign,
)
from krism.instrument.geometry import Affine, centre
from sim_iocs.effects import PAPER_ROWS, RANGES, Effects

MAX_ROTATION_DEG = 2.0
MAX_SCALE_ERROR = 0.03
# Of the field's height: 20 pixels on the paper's bench.
MAX_SHIFT_SHARE = 20 / PAPER_ROWS
USUAL_HALF_WAVES = 0.97
# What the black of a printed mask lets through, at ordinary sizes of that effect.
PRINTED_BLACK = 0.005


@dataclass(frozen=True)
class Misalignment:
    """About the optical axis: flip, then scale and turn, then shift. Pairs are (row, column)."""

    rotation_deg: float = 0.0
    scale: float = 1.0
    shift_um: tuple[float, float] = (0.0, 0.0)
    flips: tuple[bool, bool] = (False, False)

    @classmethod
    def draw(cls, rng: np.random.Generator, max_shift_um: float) -> Self:
        """Any flips, a small turn and scale, and a shift of up to `max_shift_um` on each axis."""
        return cls(
            rotation_deg=_within(rng, MAX_ROTATION_DEG),
            scale=1 + _within(rng, MAX_SCALE_ERROR),
            shift_um=(_within(rng, max_shift_um), _within(rng, max_shift_um)),
            flips=(rng.random() < 0.5, rng.random() < 0.5),
        )

    @property
    def affine(self) -> Affine:
        """On micrometres off the axis."""
        turn = self.scale * np.exp(1j * np.radians(self.rotation_deg))
        linear = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        return Affine.through(linear * np.where(self.flips, -1, 1), (0, 0), self.shift_um)


@dataclass(frozen=True)
class TrueRotator:
    """The voltages of best extinction, the power of the curve's tail, and the time to relax."""

    image_volts: float
    spectrum_volts: float
    settle_s: float
    steepness: float = 1.1

    @classmethod
    def draw(cls, rng: np.random.Generator, design: RotatorDesign) -> Self:
        """A rotator near its design."""
        designed = np.array([design.image_volts, design.spectrum_volts])
        volts = np.clip(designed * rng.uniform(0.8, 1.2, 2), design.min_volts, design.max_volts)
        settle_s = design.settle_s * rng.uniform(0.6, 1.4)
        return cls(float(volts[0]), float(volts[1]), settle_s, rng.uniform(0.9, 1.4))


@dataclass(frozen=True)
class TrueSensor:
    """`hot_share` of the pixels have a dark current hundreds of times the others'."""

    electrons_per_count: float
    read_noise_e: float
    black_level_counts: float
    dark_e_per_s: float = 0.0
    hot_share: float = 0.0

    @classmethod
    def draw(cls, rng: np.random.Generator, design: CameraDesign) -> Self:
        """A camera near its design, with dark current and hot pixels."""
        return cls(
            design.electrons_per_count * rng.uniform(0.9, 1.1),
            design.read_noise_e * rng.uniform(0.8, 1.2),
            design.black_level_counts * rng.uniform(0.85, 1.15),
            dark_e_per_s=rng.uniform(20, 100),
            hot_share=rng.uniform(2e-4, 6e-4),
        )


@dataclass(frozen=True)
class HiddenErrors:
    """Every default is the design's.

    field_on_panel: from the image on the camera to the image on the panel.
    rainbow_on_panel: the rainbow's tilt and offset.
    rainbow_on_camera, panel_on_aux: from the panel to each camera.
    grey_curve: (gamma, reach) of sin²(π/2 × reach × level^gamma). None is linear.
    response_ripple: amplitudes of cosines over the waveband, in the logarithm of the response.
    vignetting: the light lost at the field's corners; its centre is a share of the half-diagonal.
    rainbow_throughput: of the spectrum's path, over the image's.
    defocus_um: from the image's focus to the sensor.
    rainbow_blur_um: the standard deviation of the rainbow's defocus.
    effects: how its parts differ from ideal ones.
    """

    input_rotator: TrueRotator
    output_rotator: TrueRotator
    camera: TrueSensor
    aux_camera: TrueSensor
    panel_settle_s: float
    field_on_panel: Misalignment = Misalignment()
    rainbow_on_panel: Misalignment = Misalignment()
    rainbow_on_camera: Misalignment = Misalignment()
    panel_on_aux: Misalignment = Misalignment()
    dispersion_ratio: float = 1.0
    aperture_reversed: bool = False
    grey_curve: tuple[float, float] | None = None
    polarizer_zero_deg: float = 0.0
    response_ripple: tuple[float, ...] = ()
    vignetting: float = 0.0
    vignetting_centre: tuple[float, float] = (0.0, 0.0)
    rainbow_throughput: float = 1.0
    defocus_um: float = 0.0
    rainbow_blur_um: float = 0.0
    pinhole_offset_px: tuple[int, int] = (0, 0)
    effects: Effects = field(default_factory=Effects)

    @classmethod
    def draw(cls, design: Design, seed: int) -> Self:
        """The errors of one seed's bench, with ideal parts. Seed 0 has none."""
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"the seed must be a whole number, 0 or more, not {seed!r}")
        return cls._seeded(design, np.random.default_rng(seed)) if seed else cls._none(design)

    @classmethod
    def _none(cls, design: Design) -> Self:
        first, second = (
            TrueRotator(part.image_volts, part.spectrum_volts, part.settle_s)
            for part in (design.input_rotator, design.output_rotator)
        )
        camera, aux_camera = (
            TrueSensor(part.electrons_per_count, part.read_noise_e, part.black_level_counts)
            for part in (design.camera, design.aux_camera)
        )
        return cls(first, second, camera, aux_camera, design.panel.settle_s)

    @classmethod
    def _seeded(cls, design: Design, rng: np.random.Generator) -> Self:
        shift_px = MAX_SHIFT_SHARE * design.optics.rows
        shift_um = shift_px * design.camera.pixel_um
        offset_um = (_within(rng, 0.3 * shift_um), _within(rng, 0.3 * shift_um))
        return cls(
            input_rotator=TrueRotator.draw(rng, design.input_rotator),
            output_rotator=TrueRotator.draw(rng, design.output_rotator),
            camera=TrueSensor.draw(rng, design.camera),
            aux_camera=TrueSensor.draw(rng, design.aux_camera),
            panel_settle_s=design.panel.settle_s * rng.uniform(0.6, 1.4),
            field_on_panel=Misalignment.draw(rng, shift_um),
            rainbow_on_panel=Misalignment(_within(rng, 1.0), shift_um=offset_um),
            rainbow_on_camera=Misalignment.draw(rng, shift_um),
            panel_on_aux=Misalignment.draw(rng, shift_px * design.aux_camera.pixel_um),
            dispersion_ratio=1 + _within(rng, 0.02),
            aperture_reversed=rng.random() < 0.5,
            grey_curve=(rng.uniform(0.75, 1.3), rng.uniform(0.85, 1.08)),
            polarizer_zero_deg=_within(rng, 8.0),
            response_ripple=tuple(_within(rng, 0.3 / order) for order in range(1, 7)),
            vignetting=rng.uniform(0.1, 0.3),
            vignetting_centre=(_within(rng, 0.15), _within(rng, 0.15)),
            rainbow_throughput=rng.uniform(0.8, 1.0),
            defocus_um=_quarter_wave_um(design.optics) * rng.uniform(0.3, 1.0),
            rainbow_blur_um=design.camera.pixel_um * rng.uniform(0.2, 0.6),
            pinhole_offset_px=(
                round(_within(rng, shift_px / 2)),
                round(_within(rng, shift_px / 2)),
            ),
        )

    def response(self, design: Design, wavelengths_nm: np.ndarray) -> np.ndarray:
        """The true spectral response, on the scale of the design's."""
        optics = design.optics
        phase = np.pi * (wavelengths_nm - optics.min_nm) / (optics.max_nm - optics.min_nm)
        ripple = sum(a * np.cos(n * phase) for n, a in enumerate(self.response_ripple, start=1))
        return design_response(wavelengths_nm) * np.exp(ripple)

    def fringes(self, design: Design, wavelengths_nm: np.ndarray) -> np.ndarray:
        """What the panel's cover passes. It is an etalon, whose fringes are even in wavenumber."""
        period_nm, phase = self.effects.stream("fringes").uniform((8, 0), (20, 2 * np.pi))
        middle_nm = (design.optics.min_nm + design.optics.max_nm) / 2
        fringes = np.cos(2 * np.pi * middle_nm**2 / period_nm / wavelengths_nm + phase)
        return 1 + self.effects.size("fringes") * fringes

    def half_waves(self, design: Design) -> np.ndarray:
        """(256,) the panel's retardance at each level, in half waves at 550 nm."""
        drive, designed = np.linspace(0, 1, 256), design.panel.half_waves or USUAL_HALF_WAVES
        if self.grey_curve is None:
            retardance = np.arcsin(np.sqrt(drive) * np.sin(np.pi / 2 * designed)) / (np.pi / 2)
        else:
            gamma, reach = self.grey_curve
            retardance = reach * drive**gamma * designed / USUAL_HALF_WAVES
        return self.effects.panel_half_waves * retardance

    def transmission(self, design: Design) -> np.ndarray:
        """(256,) the share of the light that an ideal panel passes at each level."""
        drive = np.sin(np.pi / 2 * self.half_waves(design)) ** 2
        black = 1 / design.panel.contrast
        return black + (1 - black) * drive / drive.max()

    def flat_field(self, design: Design, margin_px: int = 0) -> np.ndarray:
        """The share of the light that vignetting leaves, over the field and a margin around it."""
        shape = (design.optics.rows, design.optics.columns)
        y, x = (
            (np.arange(-margin_px, size + margin_px) - (size - 1) / 2) / (np.hypot(*shape) / 2)
            - off
            for size, off in zip(shape, self.vignetting_centre, strict=True)
        )
        # The cos⁴ law, scaled to lose `vignetting` at the corners.
        tan_squared = (1 - self.vignetting) ** -0.5 - 1
        return (1 + tan_squared * (x**2 + y[:, None] ** 2)) ** -2

    def field_margin_px(self, design: Design) -> int:
        """By how much the field stop is wider than the result, on each side."""
        return round(self.effects.size("wide_field_stop") * min(design.optics.rows / PAPER_ROWS, 1))

    def focus_um(self, design: Design, wavelengths_nm: np.ndarray) -> np.ndarray:
        """From each wavelength's focus to the sensor."""
        optics = design.optics
        along = (wavelengths_nm - optics.min_nm) / (optics.max_nm - optics.min_nm) - 0.5
        return self.defocus_um + self.effects.signed("chromatic_focus") * along

    def slide_px(self, design: Design, wavelengths_nm: np.ndarray) -> np.ndarray:
        """How far along the rows each wavelength's image lies from that of the middle one."""
        ends_nm = design.optics.wavelengths_nm[[0, -1]]
        along = (wavelengths_nm - ends_nm.mean()) / np.ptp(ends_nm)
        return self.effects.signed("colour_slide") * along

    def aperture_profile(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """The edges (n + 1,) of the aperture's bars, in µm, and their transmissions (n,)."""
        optics = self.optics(design)
        bits, narrow_um = optics.code_bits, self.effects.size("printed_mask")
        edges_um = (np.arange(len(bits) + 1) - len(bits) / 2) * optics.bit_width_um
        opening = np.diff(bits, prepend=0, append=0)
        edges_um += opening * min(narrow_um, 0.9 * optics.bit_width_um) / 2
        ordinary = RANGES["printed_mask"]
        assert ordinary is not None
        black = PRINTED_BLACK * max(narrow_um / ordinary.high, 1) if narrow_um else 0.0
        return edges_um, np.where(bits, 1.0, black)

    def filters(self, design: Design) -> list[Filter]:
        """The band-pass filters as they were made."""
        made = []
        for ordered in design.calibration.filters:
            centre, width = (
                self.effects.signed("filter_tolerance", f"{ordered.name} {which}") * ordered.fwhm_nm
                for which in ("centre", "width")
            )
            fwhm_nm = max(ordered.fwhm_nm + width, 0.2 * ordered.fwhm_nm)
            update = {"centre_nm": ordered.centre_nm + centre, "fwhm_nm": fwhm_nm}
            made.append(ordered.model_copy(update=update))
        return made

    def optics(self, design: Design) -> OpticsDesign:
        """The design's optics, with the aperture as it is mounted and the true dispersion."""
        code = design.optics.aperture_code
        return design.optics.model_copy(
            update={
                "aperture_code": code[::-1] if self.aperture_reversed else code,
                "grooves_per_mm": design.optics.grooves_per_mm * self.dispersion_ratio,
            }
        )


def _quarter_wave_um(optics: OpticsDesign) -> float:
    """The defocus that Rayleigh allows, across the aperture's longer side."""
    side_mm = max(optics.aperture_height_mm, len(optics.aperture_code) * optics.bit_width_um / 1000)
    return (optics.min_nm + optics.max_nm) / 1000 * (optics.focal_length_mm / side_mm) ** 2


def _within(rng: np.random.Generator, limit: float) -> float:
    return rng.uniform(-limit, limit)


@dataclass(frozen=True, eq=False)
class _Distorted(Affine):
    """An affine map, after radial distortion about the centre of an array."""

    per_px2: float = 0.0

    def grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        middle = centre(shape)
        mapped = self(_distort(np.moveaxis(np.indices(shape), 0, -1), middle, self.per_px2))
        return mapped[..., 0], mapped[..., 1]


@dataclass(frozen=True)
class TrueMaps:
    """`knock_px` moves the panel along its rows, by so many camera pixels."""

    design: Design
    errors: HiddenErrors
    knock_px: float = 0.0

    @property
    def field_to_panel(self) -> Affine:
        """From the result's pixels to the panel's, near the axis, where nothing distorts."""
        corner = [part.start for part in self.design.field]
        in_camera = Affine.through(np.eye(2), (0, 0), corner)
        from_axis = in_camera.then(_from_axis(self.design.camera).inverse())
        return from_axis.then(self.errors.field_on_panel.affine).then(self._panel)

    @property
    def stop_to_panel(self) -> Affine:
        """From the pixels within the field stop to the panel's. Its `grid` has the distortion."""
        margin = self.errors.field_margin_px(self.design)
        affine = Affine.through(np.eye(2), (margin, margin), (0, 0)).then(self.field_to_panel)
        return _Distorted(affine.matrix, self._per_px2) if self._per_px2 else affine

    def distorted(self, points: np.ndarray) -> np.ndarray:
        """Where pixels (..., 2) of the result really lie on the panel."""
        middle = centre((self.design.optics.rows, self.design.optics.columns))
        return self.field_to_panel(_distort(points, middle, self._per_px2))

    def straightened(self, height: np.ndarray, nm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wavelength that falls where a straight rainbow has `nm`, and its rate of change.

        A line is bowed over the rainbow's height, and the dispersion changes along its length.
        """
        optics, effects = self.design.optics, self.errors.effects
        bow_nm, curve_nm = (effects.signed("rainbow_curvature", part) for part in ("bow", "curve"))
        half_nm = (optics.max_nm - optics.min_nm) / 2
        along = (nm - optics.min_nm) / half_nm - 1
        shift_nm = bow_nm * (4 * height**2 - 1 / 3) + curve_nm * (along**2 - 1 / 3)
        return nm + shift_nm, 1 + 2 * curve_nm * along / half_nm

    @property
    def rainbow_to_panel(self) -> Affine:
        """From (height, nm) to the panel's pixels."""
        optics = self.design.optics
        size_um = np.diag([1000 * optics.aperture_height_mm, self.dispersion_um_per_nm])
        from_axis = Affine.through(size_um, (0, (optics.min_nm + optics.max_nm) / 2), (0, 0))
        return from_axis.then(self.errors.rainbow_on_panel.affine).then(self._panel)

    @property
    def rainbow_to_camera(self) -> Affine:
        """From (height, nm) to the main camera's pixels."""
        from_axis = self.rainbow_to_panel.then(self._panel.inverse())
        camera = _from_axis(self.design.camera)
        return from_axis.then(self.errors.rainbow_on_camera.affine).then(camera)

    @property
    def panel_to_aux(self) -> Affine:
        """From the panel's pixels to the auxiliary camera's."""
        aux, panel = self.design.aux_camera, self.design.panel
        zoom = self.design.calibration.aux_fill * min(np.divide(aux.shape, panel.shape))
        lens = Affine.through(zoom * aux.pixel_um / panel.pixel_um * np.eye(2), (0, 0), (0, 0))
        from_axis = self._panel.inverse().then(lens)
        return from_axis.then(self.errors.panel_on_aux.affine).then(_from_axis(aux))

    @property
    def dispersion_um_per_nm(self) -> float:
        """The true dispersion in the rainbow plane."""
        return self.errors.optics(self.design).dispersion_um_per_nm

    @property
    def _per_px2(self) -> float:
        optics = self.design.optics
        corner_px = self.errors.effects.signed("distortion") * min(optics.rows / PAPER_ROWS, 1)
        return corner_px / (np.hypot(optics.rows, optics.columns) / 2) ** 3

    @property
    def _panel(self) -> Affine:
        return _from_axis(self.design.panel, self.knock_px * self.design.camera.pixel_um)


def _distort(points: np.ndarray, middle: np.ndarray, per_px2: float) -> np.ndarray:
    offsets = points - middle
    return points + offsets * per_px2 * np.sum(offsets**2, axis=-1, keepdims=True)


def _from_axis(part: CameraDesign | PanelDesign, moved_um: float = 0.0) -> Affine:
    """From micrometres off the optical axis to a part's pixels."""
    return Affine.through(np.eye(2) / part.pixel_um, (0, moved_um), centre(part.shape))
