"""Stubs for the two products, for use inside a run of one's own."""

import numpy as np
from bluesky.utils import plan

from krism import methods
from krism.instrument.design import OPEN_FILTER
from krism.instrument.exposure import shots_for
from krism.methods.signed import SignedProduct, measure_signed
from krism.model.frames import Product, Requests
from krism.model.optics import Optics
from krism_devices.instrument import Instrument
from plans.acquiring import filter_in_beam
from plans.in_force import calibration_in_force
from plans.stubs import Plan, Recorder, driven, require_engine

Measured = tuple[np.ndarray, np.ndarray]


@plan
def coded_image(
    instrument: Instrument, code: np.ndarray, *, nominal: bool = False
) -> Plan[Measured]:
    """Measure the image that a code passes, inside a run of your own.

    Args:
        instrument: The staged instrument.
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
    """Measure the spectrum that a mask passes, inside a run of your own.

    Args:
        instrument: The staged instrument.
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
    measured: list[SignedProduct] = []

    def one_product(_: Optics) -> Requests:
        measured.append((yield from measure_signed(product, np.asarray(vector, float), group=0)))

    requests = methods.start(one_product, calibration.optics())
    procedure = shots_for(
        requests,
        calibration,
        method=product,
        filter=filter_in_beam(instrument) or OPEN_FILTER,
        stored_darks="shutter" not in instrument.parts,
    )
    yield from driven(instrument, calibration.drive, Recorder(instrument).run(procedure))
    return measured[0].values, measured[0].variance
