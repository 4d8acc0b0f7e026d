"""Check that a driver keeps its protocol: python -m krism_devices.conformance PROFILE [PART ...]

The checks are safe for real hardware. They ask only for what the design allows, and put the part
back as they found it. They do move it, and they open the shutter for a moment.
"""

import argparse
import sys
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from krism.errors import InputError, KrismError
from krism.files.text import read_text
from krism.instrument.design import CameraDesign, Design, PanelDesign, RotatorDesign
from krism_devices import messages
from krism_devices.drivers import protocols
from krism_devices.drivers.common import Hung, Watchdog
from krism_devices.drivers.registry import PROTOCOLS, missing_methods, openers

__all__ = ["assert_conforms", "check"]

CHECK_DEADLINE_S = 90.0
SLOW_EXPOSURE_S = 0.1

Check = Callable[[Any, Any], None]


class Breach(Exception):
    """The driver did not do what its protocol says."""


def check(
    part: str, open_driver: Callable[[], Any], design: Design | None = None
) -> dict[str, str | None]:
    """For each check, what went wrong, or None. Each opens a driver of its own, and closes it.

    Args:
        part: The name of its table in a profile, such as "shutter".
        open_driver: A function that opens the driver.
        design: Gives the voltages, the sizes and the bit depth. A `Profile` will do.

    Returns:
        By the name of each check, its fault or None.
    """
    if part not in PROTOCOLS:
        raise InputError(f"{part!r} is no part: use one of {', '.join(PROTOCOLS)}")
    protocol, settings = PROTOCOLS[part], getattr(design or Design(), part, None)
    opening = partial(_has_its_methods_and_closes_twice, protocol)
    outcomes = {"opens, has its methods, and closes twice": _attempt(open_driver, opening, None)}
    if not any(outcomes.values()):
        for test in CHECKS[protocol]:
            outcomes[test.__name__.replace("_", " ").strip()] = _attempt(
                open_driver, test, settings
            )
    return outcomes


def assert_conforms(
    part: str, open_driver: Callable[[], Any], design: Design | None = None
) -> None:
    """For a test suite: raises AssertionError, with every failed check.

    Args:
        part: The name of its table in a profile, such as "shutter".
        open_driver: A function that opens the driver.
        design: Gives the voltages, the sizes and the bit depth. A `Profile` will do.

    Example:
        >>> class Flap:
        ...     state = False
        ...     def set_open(self, is_open): self.state = is_open
        ...     def is_open(self): return self.state
        ...     def close(self): pass
        >>> assert_conforms("shutter", Flap)
    """
    outcomes = check(part, open_driver, design)
    if failures := [f"{name}: {fault}" for name, fault in outcomes.items() if fault]:
        raise AssertionError("\n".join(failures))


def _attempt(open_driver: Callable[[], Any], test: Check, settings: Any) -> str | None:
    def run() -> None:
        with closing(open_driver()) as driver:
            test(driver, settings)

    # As in the IOC, a driver is opened and called on a thread that is not the main one.
    watchdog = Watchdog()
    try:
        watchdog.call(run, CHECK_DEADLINE_S)
    except Hung:
        return f"no answer within {CHECK_DEADLINE_S:g} s: give every call a deadline"
    except (Breach, KrismError) as error:
        return str(error)
    except Exception as error:
        return f"it raised {error!r}, which is no HardwareError"
    finally:
        watchdog.finish(lambda: None, 0)
    return None


def _require(condition: object, breach: str) -> None:
    if not condition:
        raise Breach(breach)


@contextmanager
def _afterwards(restore: Callable[[Any], object], value: object) -> Iterator[None]:
    try:
        yield
    finally:
        restore(value)


def _has_its_methods_and_closes_twice(protocol: type, driver: Any, _: None) -> None:
    missing = missing_methods(driver, protocol)
    _require(not missing, f"it lacks {', '.join(missing)}")
    driver.close()


def _holds_each_voltage(driver: protocols.RotatorDriver, design: RotatorDesign) -> None:
    low, high = sorted((design.image_volts, design.spectrum_volts))
    found = min(max(driver.voltage(), design.min_volts), design.max_volts)
    with _afterwards(driver.set_voltage, found):
        for volts in (low, high, round(low + 0.3737 * (high - low), 3)):
            driver.set_voltage(volts)
            held = driver.voltage()
            _require(
                abs(held - volts) <= messages.VOLTAGE_TOLERANCE_V,
                f"set to {volts} V, it reads {held}",
            )


def _has_arrived_at_each_angle(driver: protocols.PolarizerDriver, _: object) -> None:
    with _afterwards(driver.move_to, driver.angle()):
        for degrees in (12.5, 100.0, 100.0, 0.0):
            driver.move_to(degrees)
            reached = driver.angle()
            _require(
                messages.angle_between_deg(reached, degrees)
                <= protocols.angle_tolerance_deg(driver),
                f"sent to {degrees} degrees, it reads {reached}",
            )


def _sets_and_does_not_toggle(driver: protocols.ShutterDriver, _: None) -> None:
    with _afterwards(driver.set_open, driver.is_open()):
        for wanted in (False, False, True, True, False):
            driver.set_open(wanted)
            found = driver.is_open()
            _require(found == wanted, f"after set_open({wanted}), is_open() is {found!r}")


def _has_arrived_at_each_slot(driver: protocols.SelectorDriver, _: None) -> None:
    found = driver.slot()
    _require(found >= 1, f"slots count from 1, but it reads {found!r}")
    with _afterwards(driver.move_to, found):
        for slot in (2, 2, 1):
            driver.move_to(slot)
            reached = driver.slot()
            _require(reached == slot, f"sent to slot {slot}, it reads {reached!r}")


def _shows_patterns_of_its_shape(driver: protocols.PanelDriver, design: PanelDesign) -> None:
    shape = tuple(driver.shape())
    _require(shape == design.shape, f"its (rows, columns) are {shape}, not {design.shape}")
    ramp = np.indices(shape).sum(axis=0).astype(np.uint8)
    ramp.flags.writeable = False  # as the IOC's patterns are
    with _afterwards(driver.show, np.zeros(shape, np.uint8)):
        driver.show(ramp)


def _grab(driver: protocols.CameraDriver, region: protocols.Region) -> np.ndarray:
    counts = driver.grab()
    shape = (region.height, region.width)
    _require(counts.dtype == np.uint16, f"a frame is {counts.dtype}, not uint16")
    _require(counts.shape == shape, f"a frame's shape is {counts.shape}, not {shape}")
    return counts


def _gives_right_justified_frames_to_keep(
    driver: protocols.CameraDriver, design: CameraDesign
) -> None:
    driver.set_exposure(design.min_exposure_s)
    first, second = (_grab(driver, driver.region()) for _ in range(2))
    _require(first.max() <= design.max_counts, f"{first.max()} counts exceed {design.bits} bits")
    _require(not np.shares_memory(first, second), "a frame overwrites the last: return a copy")


def _reports_the_region_it_took(driver: protocols.CameraDriver, _: CameraDesign) -> None:
    info, found = driver.info(), driver.region()
    wanted = protocols.Region(3, 1, found.width // 2 + 1, found.height // 2 + 1, found.binning)
    with _afterwards(driver.set_region, found):
        taken = driver.set_region(wanted)
        _require(driver.region() == taken, f"it took {taken}, but reads {driver.region()}")
        _require(driver.set_region(taken) == taken, f"it does not take {taken} a second time")
        _require(
            (taken.left + taken.width) * taken.binning <= info.sensor_width
            and (taken.top + taken.height) * taken.binning <= info.sensor_height,
            f"{taken} is not within its sensor",
        )
        _grab(driver, taken)


def _reports_the_exposure_it_took(driver: protocols.CameraDriver, _: CameraDesign) -> None:
    taken = driver.set_exposure(0.0123456)
    _require(taken and 0.006 < taken < 0.025, f"asked for 0.0123456 s, it returns {taken!r}")
    again = driver.set_exposure(taken)
    _require(np.isclose(again, taken), f"asked for the {taken} s that it took, it takes {again}")


def _exposes_only_when_asked(driver: protocols.CameraDriver, _: CameraDesign) -> None:
    exposure_s = driver.set_exposure(SLOW_EXPOSURE_S)
    driver.grab()
    time.sleep(1.5 * SLOW_EXPOSURE_S)
    started = time.perf_counter()
    driver.grab()
    took_s = time.perf_counter() - started
    _require(
        took_s > 0.9 * exposure_s,
        f"a {exposure_s:g} s exposure came after {took_s:.3f} s, so it began before the call",
    )


CHECKS: dict[type, Sequence[Check]] = {
    protocols.RotatorDriver: [_holds_each_voltage],
    protocols.PolarizerDriver: [_has_arrived_at_each_angle],
    protocols.ShutterDriver: [_sets_and_does_not_toggle],
    protocols.SelectorDriver: [_has_arrived_at_each_slot],
    protocols.PanelDriver: [_shows_patterns_of_its_shape],
    protocols.CameraDriver: [
        _gives_right_justified_frames_to_keep,
        _reports_the_region_it_took,
        _reports_the_exposure_it_took,
        _exposes_only_when_asked,
    ],
}


def _read_profile(path: Path, parts: Sequence[str]) -> tuple[Design, dict[str, Callable[[], Any]]]:
    """Only the design and the chosen drivers, so that one part can be tried before the rest."""
    try:
        tables = tomllib.loads(read_text(path))
        design = Design(**{name: tables[name] for name in Design.model_fields if name in tables})
    except (tomllib.TOMLDecodeError, ValidationError) as error:
        raise InputError(f"{path} is not a valid profile: {error}") from None
    drivers = tables.get("drivers", {})
    for part in parts or drivers or ["PART"]:
        if part not in drivers:
            raise InputError(f"{path} has no [drivers.{part}] table: add one")
    return design, openers({part: drivers[part] for part in parts or drivers}, design)


def main(argv: Sequence[str] | None = None) -> int:
    """Check the parts that the command line `argv` names. Returns the exit status."""
    parser = argparse.ArgumentParser("python -m krism_devices.conformance", description=__doc__)
    parser.add_argument("profile", type=Path, help="a TOML file with [drivers.PART] tables")
    parser.add_argument("parts", nargs="*", metavar="part", help="default: all that it has")
    args = parser.parse_args(argv)
    try:
        design, chosen = _read_profile(args.profile, args.parts)
    except KrismError as error:
        print("krism:", *str(error).split(), file=sys.stderr)
        return 1
    failed = False
    for part, open_driver in chosen.items():
        for name, fault in check(part, open_driver, design).items():
            print(
                f"FAIL  {part}: {name}: {fault}" if fault else f"ok    {part}: {name}", flush=True
            )
            failed |= bool(fault)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
