"""The calibration that a perfect procedure would find. Only tests and benchmarks read it."""

import dataclasses

import numpy as np

from krism.instrument import calibration
from krism.instrument.calibration import Aperture, Calibration, SpatialBlur
from krism.instrument.shots import Drive, LightPath
from sim_iocs.bench import OpticalBench
from sim_iocs.image_plane import Blur
from sim_iocs.sensor import Sensor

FLAT_NODES = 17


def true_calibration(bench: OpticalBench) -> Calibration:
    design, errors, maps = bench.design, bench.errors, bench.maps
    nominal = Calibration.nominal(design)
    blur = Blur.of(design, errors, nominal.blur.wavelengths_nm)
    flat = errors.flat_field(design)
    nodes = (np.linspace(0, size - 1, FLAT_NODES).round().astype(int) for size in flat.shape)
    return dataclasses.replace(
        nominal,
        drive=_drive(bench),
        sensor=_sensor(bench.sensors["camera"]),
        aux_sensor=_sensor(bench.sensors["aux_camera"]),
        grey=errors.transmission(design),
        panel_to_aux=maps.panel_to_aux,
        field_to_panel=maps.field_to_panel,
        rainbow_to_panel=maps.rainbow_to_panel,
        rainbow_to_camera=maps.rainbow_to_camera,
        aperture=Aperture(
            errors.optics(design).code_bits.astype(float),
            design.optics.bit_width_um / maps.dispersion_um_per_nm,
            errors.rainbow_blur_um / maps.dispersion_um_per_nm,
        ),
        response=errors.response(design, design.optics.wavelengths_nm),
        flat=flat[np.ix_(*nodes)],
        spectrum_gain=errors.rainbow_throughput,
        blur=SpatialBlur(nominal.blur.wavelengths_nm, blur.down, blur.across),
    )


def _drive(bench: OpticalBench) -> Drive:
    errors = bench.errors
    first, second = errors.input_rotator, errors.output_rotator
    angle_deg = bench.design.polarizer.angle_deg + errors.polarizer_zero_deg
    return Drive(
        image=LightPath(angle_deg, first.image_volts, second.image_volts),
        spectrum=LightPath(angle_deg, first.spectrum_volts, second.spectrum_volts),
        panel_settle_s=errors.panel_settle_s,
        rotator_settle_s=max(first.settle_s, second.settle_s),
    )


def _sensor(sensor: Sensor) -> calibration.Sensor:
    gain = sensor.truth.electrons_per_count
    return calibration.Sensor(
        electrons_per_count=gain,
        read_noise_counts=float(np.hypot(sensor.truth.read_noise_e / gain, np.sqrt(1 / 12))),
        black_counts=sensor.truth.black_level_counts,
        dark_counts_per_s=float(sensor.dark_e_per_s[~sensor.hot_pixels].mean()) / gain,
        hot_pixels=np.flatnonzero(sensor.hot_pixels),
    )
