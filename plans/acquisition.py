"""Plans that acquire a cube: any method, each pattern computed from the frames before it."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from bluesky.utils import plan

from krism import methods, plugins
from krism.cube import LowRankCube
from krism.errors import InputError, KrismWarning
from krism.instrument.design import OPEN_FILTER
from krism.instrument.exposure import resumable_count
from krism.instrument.frame_log import RECHECK
from krism_devices.instrument import Instrument
from plans.acquiring import Acquired, Exposure, filter_in_beam, run_acquisition
from plans.in_force import (
    ActiveCalibration,
    calibration_in_force,
    require_same_settings,
    require_white_reference,
)
from plans.pace import promptly
from plans.records import record, results
from plans.resuming import shots_to_keep
from plans.stubs import Plan, require_engine

__all__ = ["Acquired", "acquire", "check_reconstruction", "lanczos", "resume"]

METHODS_WITH_OFFSET = ("lanczos", "block")

_exposures_told_of: WeakKeyDictionary[Instrument, float] = WeakKeyDictionary()


@plan
def lanczos(
    instrument: Instrument,
    *,
    steps: int | None = None,
    nominal: bool = False,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Acquire a cube by the Lanczos method, in 22 frames by default.

    Args:
        instrument: The instrument.
        steps: The pairs of a spectrum and an image. 6 gives exactly the paper's 6 + 6 products.
        nominal: Trust the profile's design values, in place of the newest calibration.
        md: Metadata for the start document.
        **arguments: The rest of `acquire`'s, and the method's own, such as `offset`.

    Returns:
        As `acquire` does.
    """
    return (
        yield from acquire(
            instrument, method="lanczos", steps=steps, nominal=nominal, md=md, **arguments
        )
    )


@plan
def acquire(
    instrument: Instrument,
    *,
    method: Any = None,
    steps: int | None = None,
    max_frames: int | None = None,
    time_budget_s: float | None = None,
    seed: int = 0,
    nominal: bool = False,
    exposure_s: float | None = None,
    max_open_s: float | None = None,
    filter: str | None = None,
    detectors: Sequence[Any] = (),
    sample: str = "",
    notes: str = "",
    on_frames: Callable[[results.Acquisition], object] | None = None,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Run a method on the instrument, with darks and automatic exposure, and store every frame.

    It makes one run, and may be the step of a scan. It ends with the shutter closed.

    Args:
        instrument: The instrument.
        method: A method's name, "package.module:function", or a generator function. The default
            is that of `krism.acquire`.
        steps: How far the method goes. For Lanczos, the pairs of a spectrum and an image.
        max_frames: The most coded frames.
        time_budget_s: The run ends at a whole product within this many seconds.
        seed: Seeds a method that draws random patterns.
        nominal: Trust the profile's design values, in place of the newest calibration.
        exposure_s: The exposure of every frame, in seconds. By default each frame gets its own.
        max_open_s: The most seconds for which the shutter may be open in all. The shutter then
            opens only for each frame, and the run ends early if it must.
        filter: The name of the filter to acquire through, or "open". By default a motorised wheel
            stays where it is, and the cube warns if that is at a filter.
        detectors: More devices, to trigger and read with each coded frame.
        sample: The sample's name. By default, that in `RE.md`.
        notes: Free text to store with the run.
        on_frames: Is given the acquisition as soon as it has every frame, so that work on it can
            begin on another thread. The closing check of the scene may yet add warnings.
        md: More metadata for the start document.
        **arguments: The method's own. `start` takes an earlier cube to start from.

    Returns:
        The run's uid, its frames and its timing. `session.run` hands this back.
    """
    yield from require_engine()
    named = {"steps": steps, "max_frames": max_frames, "time_budget_s": time_budget_s, "seed": seed}
    given: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
    given |= arguments
    method, own = method_of(given | {"method": method, "max_open_s": max_open_s})
    _refuse_stray_arguments(method, own, arguments)
    if not instrument.allow_for_diffraction and method in METHODS_WITH_OFFSET:
        # Their offset costs light, and serves only to tame diffraction.
        given.setdefault("offset", 0)
    if isinstance(given.get("start"), LowRankCube):
        # In the form that the run can record, so that it resumes on its own.
        given["start"] = methods.carried_over(given["start"])
    active = calibration_in_force(instrument, nominal)
    if filter is None and (filter := filter_in_beam(instrument) or OPEN_FILTER) != OPEN_FILTER:
        doubt = (
            f"filter {filter} was in the beam, so the cube holds only the light that it passes; "
            f"acquire with the filter {filter!r} if that is meant, or else with {OPEN_FILTER!r}"
        )
        active = replace(active, warnings=(*active.warnings, doubt))
    if exposure_s is None:
        _tell_of_unused_exposure(instrument)
    # An empty one would hide what `RE.md` holds.
    labels = {key: text for key, text in (("sample", sample), ("notes", notes)) if text}
    exposure = Exposure(exposure_s, max_open_s, OPEN_FILTER if filter is None else filter)
    options: dict[str, Any] = {
        "detectors": detectors,
        "md": labels | (md or {}),
        "on_frames": on_frames,
    }
    acquiring = run_acquisition(instrument, method, given, active, exposure, **options)
    return (yield from promptly(acquiring))


@plan
def resume(
    instrument: Instrument,
    run: Any = "last",
    *,
    method: Any = None,
    detectors: Sequence[Any] = (),
    skip_damaged: bool = False,
    md: dict | None = None,
) -> Plan[Acquired]:
    """Finish an unfinished acquisition, in a new run that holds its frames too.

    It first repeats one frame, and refuses if the scene has changed.

    Args:
        instrument: The instrument that took the run.
        run: The run, its uid or the start of that, its scan number, "last", or -1.
        method: Needed only for a function of your own that cannot be imported by its name.
        detectors: More devices to read with each of the new coded frames.
        skip_damaged: Keep only the frames before the first that is damaged, and take the rest
            again. By default, damage is refused.
        md: More metadata. That of the unfinished run is kept.

    Returns:
        As `acquire` does.
    """
    yield from require_engine()
    run = record.find_run(instrument.catalog, run)
    header, start = record.header_of(run, results.KIND), run.metadata["start"]
    results.require_unfinished(run)
    stored = shots_to_keep(run, skip_damaged)
    stored = [shot for shot in stored if not shot.stream.endswith(RECHECK)]
    if len(stored) < header.get("carried", 0) and instrument.catalog is not None:
        # This one ended before it had copied the run that it resumed.
        options = {"method": method, "detectors": detectors, "skip_damaged": skip_damaged, "md": md}
        return (yield from resume(instrument, header["resumes"], **options))
    if header["instrument"] != instrument.label:
        raise InputError(
            f"the run was taken on {header['instrument']!r}, not {instrument.label!r}; "
            "resume it with that profile"
        )
    calibration = results.calibration_of(run)
    require_same_settings(calibration, instrument, "restore the profile, or acquire afresh")
    stored = stored[: resumable_count(map(record.capture_of, stored), calibration)]
    series = {"series": header["series"]} if "series" in header else {}
    kept = {key: value for key, value in record.user_metadata(start).items() if key != "detectors"}
    acquiring = run_acquisition(
        instrument,
        method or header["method"],
        {key: value for key, value in header["arguments"].items() if key != "time_budget_s"},
        ActiveCalibration(calibration, header["calibration_uid"], tuple(header["warnings"])),
        Exposure(**header.get("exposure", {})),
        detectors=detectors,
        md=kept | (md or {}),
        earlier=stored,
        details={"resumes": start["uid"], "carried": len(stored), **series},
    )
    return (yield from promptly(acquiring))


def method_of(arguments: Mapping[str, Any]) -> tuple[Any, Mapping[str, inspect.Parameter]]:
    """The method that `acquire` would run with these arguments, and its parameters."""
    # Either limit may cut a run short.
    limit_s = arguments.get("time_budget_s") or arguments.get("max_open_s")
    method = arguments.get("method") or methods.default_method(
        steps=arguments.get("steps"), time_budget_s=limit_s
    )
    return method, inspect.signature(plugins.find("method", method, methods.METHODS)).parameters


def check_reconstruction(
    instrument: Instrument, method: Any, nominal: bool, options: Mapping[str, Any]
) -> None:
    """Refuse, before the run, options with which its reconstruction would fail."""
    options = dict(options)
    if options.pop("reflectance", False):
        require_white_reference(calibration_in_force(instrument, nominal).calibration)
    if options:
        from krism.preflight import check_options

        check_options(methods.method_name(method), **options)


def _refuse_stray_arguments(
    method: Any, parameters: Mapping[str, inspect.Parameter], arguments: Mapping[str, Any]
) -> None:
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    if stray := sorted(arguments.keys() - parameters.keys()):
        raise InputError(
            f"neither the plan nor the method {methods.method_name(method)} takes {stray[0]!r}; "
            f"the method takes {', '.join(list(parameters)[1:]) or 'nothing'}, and metadata goes "
            f"in md={{{stray[0]!r}: ...}}"
        )


def _tell_of_unused_exposure(instrument: Instrument) -> None:
    chosen_s = instrument.camera.exposure_s.chosen
    if chosen_s and _exposures_told_of.get(instrument) != chosen_s:
        _exposures_told_of[instrument] = chosen_s
        warnings.warn(
            "an acquisition gives each frame its own exposure, and then puts back the one that you "
            f"set; to take every frame with yours, pass exposure_s={chosen_s:g}",
            KrismWarning,
            stacklevel=2,
        )
