"""Stubs for the two products, for use inside a run of one's own."""

import numpy as np
from bluesky.utils import plan

from krism import methods
from krism.frames import Product, Requests
from krism.instrument.exposure import shots_for
from krism.methods.signed import SignedProduct, measure_signed
from krism.optics import Optics
from krism_devices.instrument import Instrument
from plans.in_force import calibration_in_force
from plans.stubs import Plan, Recorder, driven

Measured = tuple[np.ndarray, np.ndarray]


@plan
def coded_image(
    instrument: Instrument, code: np.ndarray, *, nominal: bool = False
) -> Plan[Measured]:
    """The scene times a code (samples,) of any sign: (values, variance), each (rows, columns)."""
    return (yield from _product(instrument, "image", code, nominal))


@plan
def coded_spectrum(
    instrument: Instrument, mask: np.ndarray, *, nominal: bool = False
) -> Plan[Measured]:
    """The scene times a mask (rows, columns) of any sign: (values, variance), each (samples,)."""
    return (yield from _product(instrument, "spectrum", mask, nominal))


def _product(
    instrument: Instrument, product: Product, vector: np.ndarray, nominal: bool
) -> Plan[Measured]:
    calibration = calibration_in_force(instrument, nominal).calibration
    measured: list[SignedProduct] = []

    def one_product(_: Optics) -> Requests:
        measured.append((yield from measure_signed(product, np.asarray(vector, float), group=0)))

    requests = methods.start(one_product, calibration.optics())
    procedure = shots_for(requests, calibration, method=product)
    yield from driven(instrument, calibration.drive, Recorder(instrument).run(procedure))
    return measured[0].values, measured[0].variance
