"""The calibration that a perfect procedure would find. Only tests and benchmarks read it."""

from dataclasses import replace
from typing import Any

import numpy as np

from krism.instrument.calibration import Aperture, Calibration, SpatialBlur
from krism.instrument.geometry import Affine, SmoothMap
from krism.instrument.liquid_crystal import PanelResponse
from krism.instrument.sensor import Glare, Sensor
from krism.instrument.shots import LightPath, Setpoints
from sim_iocs import glass
from sim_iocs.bench import OpticalBench
from sim_iocs.image_plane import Pupil
from sim_iocs.light_paths import LightPaths
from sim_iocs.scenes import centred
from sim_iocs.sensor import HALO_WIDTH

FLAT_NODES = 17
PANEL_NODES = 49


def true_calibration(bench: OpticalBench) -> Calibration:
    """A bench's hidden errors and effects, as far as a `Calibration` can hold them."""
    design, errors, maps, effects = bench.design, bench.errors, bench.maps, bench.errors.effects
    nominal = Calibration.nominal(design)
    spreads = Pupil(design, errors, nominal.blur.wavelengths_nm).spreads
    edges_um, passed = errors.aperture_profile(design)
    glare = Glare((effects.size("glare"),), (HALO_WIDTH * min(design.camera.shape),))
    plain = replace(
        nominal,
        drive=_setpoints(bench),
        sensor=_sensor(bench, "camera"),
        aux_sensor=_sensor(bench, "aux_camera"),
        grey=errors.transmission(design),
        panel_to_aux=maps.panel_to_aux,
        field_to_panel=maps.field_to_panel,
        rainbow_to_panel=_curved(bench, maps.rainbow_to_panel),
        rainbow_to_camera=_curved(bench, maps.rainbow_to_camera),
        aperture=Aperture(
            passed * np.diff(edges_um) / design.optics.bit_width_um
            if "printed_mask" in effects
            else passed,
            design.optics.bit_width_um / maps.dispersion_um_per_nm,
            errors.rainbow_blur_um / maps.dispersion_um_per_nm,
        ),
        response=errors.response(design, design.optics.wavelengths_nm),
        fringes=errors.fringes(design, nominal.fine_nm) if effects.size("fringes") else None,
        flat=_coarse(errors.flat_field(design)),
        spectrum_gain=errors.rainbow_throughput,
        blur=SpatialBlur(
            nominal.blur.wavelengths_nm,
            spreads.down.astype(float),
            spreads.across.astype(float),
            defocus_um=errors.focus_um(design, nominal.blur.wavelengths_nm)
            if "colour_slide" in effects
            else None,
            slide_px=effects.signed("colour_slide"),
        ),
        glare=glare if "glare" in effects else None,
        flicker=effects.size("lamp_flicker"),
        mask_scatter=float("mask_diffraction" in effects),
        dust=_dust(bench) if "dust" in effects else None,
        field_stop_px=float(errors.field_margin_px(design)),
        corner_blur_px=effects.size("field_blur"),
        lateral_colour=effects.signed("lateral_colour"),
        infrared=effects.size("infrared"),
    )
    changes = _rotators(bench, plain) | _panel(bench, plain)
    if effects.size("distortion"):
        changes["field_to_panel"] = SmoothMap.of(maps.distorted, [(0, 0), plain.shape], degree=3)
    return replace(plain, **changes)


def _dust(bench: OpticalBench) -> np.ndarray:
    design, margin_px = bench.design, bench.errors.field_margin_px(bench.design)
    stop = tuple(size + 2 * margin_px for size in design.optics.shape)
    passed = glass.dust(bench.errors.effects, "grating", stop, design.camera.pixel_um)
    return centred(passed, design.optics.shape)


def _setpoints(bench: OpticalBench) -> Setpoints:
    errors = bench.errors
    first, second = errors.input_rotator, errors.output_rotator
    angle_deg = bench.design.polarizer.angle_deg + errors.polarizer_zero_deg
    return Setpoints(
        image=LightPath(angle_deg, first.image_volts, second.image_volts),
        spectrum=LightPath(angle_deg, first.spectrum_volts, second.spectrum_volts),
        panel_settle_s=errors.panel_settle_s,
        rotator_settle_s=max(first.settle_s, second.settle_s),
    )


def _sensor(bench: OpticalBench, name: str) -> Sensor:
    sensor, effects = bench.sensors[name], bench.errors.effects
    gain, design = sensor.truth.electrons_per_count, sensor.design
    bend = effects.size("nonlinearity") * design.max_counts * gain / design.full_well_e
    return Sensor(
        electrons_per_count=gain,
        read_noise_counts=float(np.hypot(sensor.truth.read_noise_e / gain, np.sqrt(1 / 12))),
        black_counts=sensor.truth.black_level_counts,
        dark_counts_per_s=float(sensor.dark_e_per_s[~sensor.hot_pixels].mean()) / gain,
        hot_pixels=np.flatnonzero(sensor.hot_pixels),
        offset_counts=sensor.offsets_e / gain if effects.size("pixel_offsets") else None,
        pixel_gain=sensor.gain if effects.size("pixel_gain") else None,
        bend=(bend, 2 * bend**2) if bend else (),
        ceiling_counts=sensor.ceiling if sensor.ceiling < design.max_counts else None,
        row_noise_counts=effects.size("row_column_offsets") / gain,
        column_noise_counts=effects.size("row_column_offsets") / gain,
    )


def _curved(bench: OpticalBench, straight: Affine) -> Affine:
    if not bench.errors.effects.size("rainbow_curvature"):
        return straight
    optics = bench.design.optics
    beyond_nm = (optics.rainbow_width_um / optics.dispersion_um_per_nm) / 2
    ends_nm = (optics.min_nm + optics.max_nm) / 2 + np.array([-beyond_nm, beyond_nm])
    height, nm = (a.ravel() for a in np.meshgrid(np.linspace(-0.5, 0.5, 9), np.linspace(*ends_nm)))
    true = np.column_stack([height, bench.maps.straightened(height, nm)[0]])
    return SmoothMap.fit(true, straight(np.column_stack([height, nm])))


def _rotators(bench: OpticalBench, plain: Calibration) -> dict[str, Any]:
    if "rotator_colour" not in bench.errors.effects:
        return {}
    paths, gates = LightPaths(bench.design, bench.errors), []
    for at_s, path in ((0.0, plain.drive.image), (1000.0, plain.drive.spectrum)):
        paths.polarizer.command(path.polarizer_deg, at_s)
        paths.rotators["input_rotator"].set_voltage(path.input_volts, at_s)
        paths.rotators["output_rotator"].set_voltage(path.output_volts, at_s)
        gates.append(paths.to_camera(at_s + 500))
    on_image, on_spectrum = gates
    return {
        "response": plain.response * on_image.image,
        "spectrum_colour": on_spectrum.spectrum / on_image.image,
        "image_leak": on_image.spectrum / on_spectrum.spectrum,
        "spectrum_leak": on_spectrum.image / on_image.image,
    }


def _panel(bench: OpticalBench, plain: Calibration) -> dict[str, Any]:
    effects, optics = bench.errors.effects, bench.design.optics
    if not any(f"panel_{name}" in effects for name in ("colour", "phase", "unevenness")):
        return {}
    nodes_nm = np.linspace(optics.min_nm, optics.max_nm, PANEL_NODES)
    half_rad, black = bench.panel.retardance_rad(nodes_nm) / 2, 1 / bench.design.panel.contrast
    transmission = black + (1 - black) * np.sin(half_rad) ** 2
    # Past a full wave the amplitude changes sign.
    phase_rad = effects.signed("panel_phase") * (half_rad % np.pi)
    panel = PanelResponse(nodes_nm, transmission, phase_rad if "panel_phase" in effects else None)
    response = np.interp(nodes_nm, optics.wavelengths_nm, plain.response)
    grey = transmission @ response
    changes: dict[str, Any] = {"panel": panel, "grey": grey / grey.max()}
    if effects.size("panel_unevenness"):
        # One factor cannot describe every level. This is white's.
        white_rad = half_rad[panel.first_peak_level()]
        passed = np.sin(_coarse(bench.panel.thickness)[..., None] * white_rad) ** 2 @ response
        changes["panel_flat"] = passed / (np.sin(white_rad) ** 2 @ response)
    return changes


def _coarse(values: np.ndarray) -> np.ndarray:
    nodes = (np.linspace(0, size - 1, FLAT_NODES).round().astype(int) for size in values.shape)
    return values[np.ix_(*nodes)]
