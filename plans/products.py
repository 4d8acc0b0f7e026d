"""The two products, as steps of a run of one's own or as runs by themselves."""

from functools import partial

import numpy as np
from bluesky import Msg
from bluesky.utils import IllegalMessageSequence, plan

from krism.errors import InputError
from krism.instrument.design import OPEN_FILTER
from krism.instrument.exposure import shots_for
from krism.methods.running import Running, one_product
from krism.methods.signed import combine
from krism.methods.spec import RunSpec
from krism.model.frames import Product
from krism_devices.instrument import Instrument
from plans.acquisition import run_method
from plans.in_force import calibration_in_force
from plans.stubs import Plan, Recorder, driven, filter_in_beam, require_engine

Measured = tuple[np.ndarray, np.ndarray]


@plan
def coded_image(
    instrument: Instrument, code: np.ndarray, *, nominal: bool = False
) -> Plan[Measured]:
    """Measure the image that a code passes. Outside a run of your own it makes one.

    Args:
        instrument: The instrument. Inside a run of your own, stage it.
        code: A weight of any sign for each sample of the rainbow, (samples,).
        nominal: Trust the profile's design values, in place of the newest calibration.

    Returns:
        The values and their variance, each (rows, columns).
    """
    return (yield from _product(instrument, "image", code, nominal))


@plan
def coded_spectrum(
    instrument: Instrument, mask: np.ndarray, *, nominal: bool = False
) -> Plan[Measured]:
    """Measure the spectrum that a mask passes. Outside a run of your own it makes one.

    Args:
        instrument: The instrument. Inside a run of your own, stage it.
        mask: A weight of any sign for each pixel, (rows, columns).
        nominal: Trust the profile's design values, in place of the newest calibration.

    Returns:
        The values and their variance, each (samples,).
    """
    return (yield from _product(instrument, "spectrum", mask, nominal))


def _product(
    instrument: Instrument, product: Product, vector: np.ndarray, nominal: bool
) -> Plan[Measured]:
    yield from require_engine()
    calibration = calibration_in_force(instrument, nominal).calibration
    shape = calibration.optics().pattern_shape(product)
    try:
        vector = np.array(vector, dtype=float)
        found = "NaN or infinity" if vector.shape == shape else f"the shape {vector.shape}"
    except (TypeError, ValueError):
        vector, found = np.array(np.nan), "something other than numbers"
    if vector.shape != shape or not np.isfinite(vector).all():
        wanted = "code, one for each sample of the rainbow" if product == "image" else "mask"
        raise InputError(f"the {product} needs {shape} numbers as its {wanted}; this has {found}")
    spec = RunSpec(partial(one_product, product=product, vector=vector))
    try:
        yield Msg("create", name="primary")
    except IllegalMessageSequence:
        frames = (yield from run_method(instrument, spec, nominal=nominal)).acquisition.frames
    else:
        yield Msg("drop")
        shots = shots_for(
            Running(spec, calibration.optics()),
            calibration,
            method=spec.name,
            filter=filter_in_beam(instrument) or OPEN_FILTER,
            stored_darks="shutter" not in instrument.parts,
        )
        frames = yield from driven(instrument, calibration.drive, Recorder(instrument).run(shots))
    measured = combine(frames)
    return measured.values, measured.variance
