"""From a profile's [drivers.PART] table to a function that opens the part."""

import difflib
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from krism.errors import HardwareError, InputError, KrismError
from krism.instrument.design import Design
from krism.plugins import find
from krism_devices.drivers import protocols

DRIVERS = {
    "pylon": "krism_devices.drivers.basler:BaslerCamera",
    "micromanager": "krism_devices.drivers.micromanager:MicroManagerCamera",
    "slmsuite": "krism_devices.drivers.slmsuite:SlmsuitePanel",
    "window": "krism_devices.drivers.window:PanelWindow",
    "lcc25": "krism_devices.drivers.lcc25:LCC25",
    "ell14": "krism_devices.drivers.ell14:ELL14",
    "fw102c": "krism_devices.drivers.fw102c:FW102C",
    "sc10": "krism_devices.drivers.sc10:SC10",
}
PROTOCOLS: dict[str, type] = {
    "camera": protocols.CameraDriver,
    "aux_camera": protocols.CameraDriver,
    "panel": protocols.PanelDriver,
    "input_rotator": protocols.RotatorDriver,
    "output_rotator": protocols.RotatorDriver,
    "polarizer": protocols.PolarizerDriver,
    "shutter": protocols.ShutterDriver,
    "filter_wheel": protocols.SelectorDriver,
    "target_holder": protocols.SelectorDriver,
}


def opener(
    part: str, table: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> Callable[[], Any]:
    """Check the table, opening nothing. The result opens a driver of the part's protocol.

    Args:
        part: The table's name, such as "shutter".
        table: Its keys: `driver`, and the arguments of that driver's class.
        defaults: Design values (rows, columns, bits). They go to a class that has arguments of
            those names, unless the table sets them.

    Returns:
        A function of no arguments, which opens a new driver each time.
    """
    if part not in PROTOCOLS:
        raise InputError(f"[drivers.{part}] is no part: {_choices(part, PROTOCOLS)}")
    try:
        if not isinstance(table, Mapping) or "driver" not in table:
            raise InputError(f"the key 'driver' is missing: set it to one of {', '.join(DRIVERS)}")
        driver_class = _driver_class(part, table["driver"])
        given = {key: value for key, value in table.items() if key != "driver"}
        arguments = _arguments(driver_class, given, defaults or {})
    except InputError as error:
        raise InputError(f"[drivers.{part}]: {error}") from error
    return partial(_open, driver_class, arguments)


def openers(tables: Mapping[str, Any], design: Design) -> dict[str, Callable[[], Any]]:
    """An opener for each table, with the design's sizes as its defaults."""
    sizes = {
        part: getattr(design, part).model_dump(include={"rows", "columns", "bits"})
        for part in ("camera", "aux_camera", "panel")
    }
    return {part: opener(part, table, sizes.get(part)) for part, table in tables.items()}


def missing_methods(driver: object, protocol: type) -> list[str]:
    """The methods of a protocol class that a driver, or its class, lacks."""
    methods = [name for name in dir(protocol) if not name.startswith("_")]
    return [name for name in methods if not callable(getattr(driver, name, None))]


def _open(driver_class: type, arguments: Mapping[str, Any]) -> Any:
    try:
        return driver_class(**arguments)
    except KrismError:
        raise
    except Exception as error:
        raise HardwareError(
            f"{driver_class.__name__} did not open ({error!r}): check the part and its keys"
        ) from error


def _driver_class(part: str, name: object) -> type:
    if not isinstance(name, str) or (name not in DRIVERS and ":" not in name):
        raise InputError(
            f"unknown driver {name!r}: {_choices(str(name), DRIVERS)}, or package.module:Class"
        )
    try:
        driver_class = find("driver", name, DRIVERS)
    except KrismError:
        raise
    except Exception as error:
        raise InputError(f"importing the driver {name!r} failed ({error!r}): mend it") from error
    if not isinstance(driver_class, type):
        raise InputError(f"the driver {name!r} is not a class: name one that is")
    if missing := missing_methods(driver_class, PROTOCOLS[part]):
        raise InputError(
            f"the driver {name!r} cannot run the {part.replace('_', ' ')}, as it lacks "
            f"{', '.join(missing)}: name a {PROTOCOLS[part].__name__}"
        )
    return driver_class


def _arguments(
    driver_class: type, given: Mapping[str, Any], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    parameters = inspect.signature(driver_class).parameters.values()
    keys = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for key in given:
        if key not in keys and not takes_any:
            raise InputError(f"unknown key {key!r}: {_choices(key, keys)}")
    values = {key: value for key, value in defaults.items() if key in keys} | dict(given)
    for key, parameter in keys.items():
        if key not in values and parameter.default is parameter.empty:
            raise InputError(f"the key {key!r} is missing: {driver_class.__name__} needs it")
    try:
        hints = get_type_hints(driver_class.__init__, include_extras=True)  # type: ignore[misc]
    except (NameError, TypeError):  # annotations that exist for a type checker only
        hints = {}
    return {key: _checked(key, value, hints.get(key)) for key, value in values.items()}


def _checked(key: str, value: Any, hint: Any) -> Any:
    if hint in (None, Any):
        return value
    try:
        # As JSON, so that a TOML array may fill a tuple and a string a Path, strictly otherwise.
        return TypeAdapter(hint).validate_json(json.dumps(value, default=str), strict=True)
    except PydanticUserError:  # a type that pydantic cannot check
        return value
    except ValidationError as error:
        expected = error.errors()[0]["msg"].removeprefix("Input ")
        raise InputError(
            f"{key} = {value!r} is wrong: it {expected.removeprefix('String ')}"
        ) from None


def _choices(wrong: str, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(wrong, names, n=1)
    guess = f"did you mean {close[0]!r}? Otherwise " if close else ""
    return f"{guess}use one of {', '.join(names) or 'no keys at all'}"
