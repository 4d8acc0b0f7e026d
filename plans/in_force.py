"""Which calibration an acquisition uses, and whether the instrument still fits it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from krism.errors import InputError, KrismError
from krism.instrument.calibration import Calibration
from krism.instrument.design import Design
from plans.calibration_records import KIND, newest_calibration
from plans.documents import listed, runs_of

if TYPE_CHECKING:
    from krism_devices.instrument import Instrument

SECONDS_PER_DAY = 86_400

_last: "WeakKeyDictionary[Instrument, ActiveCalibration]" = WeakKeyDictionary()


@dataclass(frozen=True)
class ActiveCalibration:
    """The calibration that an acquisition uses.

    Attributes:
        calibration: What is known of the instrument.
        uid: The calibration's run, or None for the design values.
        warnings: What every cube that is made with it must say.
    """

    calibration: Calibration
    uid: str | None = None
    warnings: tuple[str, ...] = ()


def calibration_in_force(instrument: "Instrument", nominal: bool) -> ActiveCalibration:
    """Find the calibration for an acquisition.

    Args:
        instrument: The instrument, with its catalog.
        nominal: Trust the profile's design values, and look for no calibration.

    Returns:
        The newest whole calibration of the instrument, with its warnings.

    Raises:
        InputError: There is none, or it was made for other settings.
        DamageError: Its run is damaged.
    """
    if nominal:
        return ActiveCalibration(_kept(instrument, None, Calibration.nominal))
    catalog = instrument.catalog
    stored = None if catalog is None else newest_calibration(catalog, instrument.label)
    if stored is None:
        raise InputError(
            f"the catalog has no calibration of {instrument.label!r}{_others_in(catalog)}; run "
            "`krism calibrate` with the same profile and catalog, or trust the design values with "
            "--nominal"
        )
    require_same_settings(stored.calibration, instrument, "run `krism calibrate` again")
    age_days, warnings = (time.time() - stored.time) / SECONDS_PER_DAY, stored.warnings
    if age_days > instrument.design.calibration.max_age_days:
        warnings += (
            f"the calibration is {age_days:.0f} days old; `krism calibrate --check` tests it",
        )
    # The profile may since have changed settings that do not void it, such as exposure limits.
    calibration = _kept(instrument, stored.uid, lambda now: replace(stored.calibration, design=now))
    return ActiveCalibration(calibration, stored.uid, warnings)


def _kept(
    instrument: "Instrument", uid: str | None, make: Callable[[Design], Calibration]
) -> Calibration:
    """A calibration builds its tables once, so the next run is given the very same object."""
    last = _last.get(instrument)
    if not (last and last.uid == uid and last.calibration.design is instrument.design):
        last = _last[instrument] = ActiveCalibration(make(instrument.design), uid)
    return last.calibration


def _others_in(catalog: Any) -> str:
    """The benches that do have one, since a --seed or a --realistic is easily forgotten."""
    labels = dict.fromkeys(run.header["instrument"] for run in runs_of(catalog, KIND))
    whole = []
    for label in labels:
        with suppress(KrismError):
            whole += [repr(label)] * (newest_calibration(catalog, label) is not None)
    return f", only of {listed(whole, most=5)}" if whole else ""


def require_same_settings(calibration: Calibration, instrument: "Instrument", remedy: str) -> None:
    """Refuse a calibration that the instrument's profile has voided, and name the remedy."""
    if conflicts := calibration.conflicts(instrument.design):
        raise InputError(
            f"the calibration was made for other settings ({'; '.join(conflicts[:3])}); {remedy}"
        )
