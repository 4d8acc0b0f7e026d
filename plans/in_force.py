"""Which calibration an acquisition uses, and whether the instrument still fits it."""

import time
from dataclasses import dataclass, replace

from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism_devices.instrument import Instrument

SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class InForce:
    """`uid` is the calibration's run, or None for the design values."""

    calibration: Calibration
    uid: str | None = None
    warnings: tuple[str, ...] = ()


def calibration_in_force(instrument: Instrument, nominal: bool) -> InForce:
    if nominal:
        return InForce(Calibration.nominal(instrument.design))
    from plans.calibration_records import newest_calibration

    catalog = instrument.catalog
    stored = None if catalog is None else newest_calibration(catalog, instrument.label)
    if stored is None:
        raise InputError(
            f"the catalog has no calibration of {instrument.label!r}; run `krism calibrate` with "
            "the same profile and catalog, or trust the design values with --nominal"
        )
    require_same_settings(stored.calibration, instrument, "run `krism calibrate` again")
    age_days = (time.time() - stored.time) / SECONDS_PER_DAY
    old = f"the calibration is {age_days:.0f} days old; `krism calibrate --check` tests it"
    too_old = age_days > instrument.design.calibration.max_age_days
    # The profile may since have changed settings that do not void it, such as exposure limits.
    calibration = stored.calibration
    return InForce(
        replace(calibration, design=instrument.design), stored.uid, (old,) if too_old else ()
    )


def require_same_settings(calibration: Calibration, instrument: Instrument, remedy: str) -> None:
    if conflicts := calibration.conflicts(instrument.design):
        raise InputError(
            f"the calibration was made for other settings ({'; '.join(conflicts[:3])}); {remedy}"
        )


def require_white_reference(calibration: Calibration) -> None:
    if calibration.white is None:
        raise InputError("reflectance needs a white reference; run `krism calibrate --white`")
