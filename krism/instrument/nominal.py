"""What calibration would find of an instrument that is built exactly to its design."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from krism.diffraction import design_optics
from krism.instrument.blurs import Aperture, SpatialBlur
from krism.instrument.design import Design
from krism.instrument.geometry import Affine, centre
from krism.instrument.liquid_crystal import PanelResponse, path_shares
from krism.instrument.sensor import Sensor
from krism.instrument.shots import Setpoints

_PANEL_NODES = 61


def design_response(wavelengths_nm: ArrayLike) -> np.ndarray:
    """The response of a silicon sensor behind a grating blazed for green, with a peak near 1."""
    nm = np.asarray(wavelengths_nm, dtype=float)
    sensor = np.exp(-0.5 * ((nm - 560.0) / 190.0) ** 2)
    grating = np.sinc(540.0 / nm - 1) ** 2
    return sensor * grating


def nominal_values(design: Design) -> dict[str, Any]:
    """The attributes of a design's `Calibration`, by name."""
    optics, pixel_um = design.optics, design.camera.pixel_um
    scatter = design.panel.masks_scatter
    ideal = design_optics(optics, pixel_um)
    down, across = ideal.psfs.sum(axis=2), ideal.psfs.sum(axis=1)
    bit_nm = optics.bit_width_um / optics.dispersion_um_per_nm
    return {
        "drive": Setpoints.nominal(design),
        "sensor": Sensor.nominal(design.camera),
        "aux_sensor": Sensor.nominal(design.aux_camera),
        "aperture": Aperture(optics.code_bits.astype(float), bit_nm),
        "flat": np.ones((2, 2)),
        "spectrum_gain": 1.0,
        "mask_scatter": None if scatter is None else float(scatter),
        "blur": SpatialBlur(ideal.psf_nm, down / down.sum(axis=1, keepdims=True), across),
        **_maps(design),
        **_panel(design),
        **_paths(design),
    }


def _maps(design: Design) -> dict[str, Affine]:
    optics, camera, panel, aux = design.optics, design.camera, design.panel, design.aux_camera
    aux_scale = design.calibration.aux_fill * min(np.divide(aux.shape, panel.shape))
    field_scale = camera.pixel_um / panel.pixel_um
    on_camera, on_panel = centre(camera.shape), centre(panel.shape)
    on_field = on_camera - [part.start for part in design.field]
    rainbow_um = np.diag([optics.aperture_height_mm * 1000, optics.dispersion_um_per_nm])
    middle = (0, (optics.min_nm + optics.max_nm) / 2)
    return {
        "panel_to_aux": Affine.through(aux_scale * np.eye(2), on_panel, centre(aux.shape)),
        "field_to_panel": Affine.through(field_scale * np.eye(2), on_field, on_panel),
        "rainbow_to_panel": Affine.through(rainbow_um / panel.pixel_um, middle, on_panel),
        "rainbow_to_camera": Affine.through(rainbow_um / camera.pixel_um, middle, on_camera),
    }


def _panel(design: Design) -> dict[str, Any]:
    nodes_nm = np.linspace(design.optics.min_nm, design.optics.max_nm, _PANEL_NODES)
    if (panel := PanelResponse.nominal(design.panel, nodes_nm)) is None:
        return {"grey": np.linspace(1 / design.panel.contrast, 1, 256)}
    grey = panel.transmission @ design_response(nodes_nm)
    return {"panel": panel, "grey": grey / grey.max()}


def _paths(design: Design) -> dict[str, np.ndarray]:
    response = design_response(design.optics.wavelengths_nm)
    if not (design.input_rotator.exact_nm or design.output_rotator.exact_nm):
        return {"response": response}
    image, into_image = path_shares(design, "image")
    spectrum, into_spectrum = path_shares(design, "spectrum")
    return {
        "response": response * image,
        "spectrum_colour": spectrum / image,
        "image_leak": into_image / spectrum,
        "spectrum_leak": into_spectrum / image,
    }
