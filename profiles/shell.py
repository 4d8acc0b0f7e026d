"""A session at an IPython prompt, or in a notebook."""

import sys
import time
import warnings
from typing import TYPE_CHECKING, Any

from krism.errors import InputError, KrismError, KrismWarning
from profiles.session import Session, open_session

if TYPE_CHECKING:
    from IPython import InteractiveShell

SECONDS_PER_HOUR = 3600


def start_shell(*args: Any, **options: Any) -> None:
    """In IPython or Jupyter: open a session, define its names, and greet.

    Called again, it first closes the session that it opened.

    Args:
        *args: The profile and the catalog, as `open_session` takes them.
        **options: The keywords of `open_session`.
    """
    from IPython import get_ipython

    shell = get_ipython()
    if shell is None:
        raise InputError("start_shell needs IPython or Jupyter; in a script, use open_session")
    if isinstance(earlier := shell.user_ns.get("session"), Session):
        earlier.close()
    furnish(shell, open_session(*args, **options))


def furnish(shell: "InteractiveShell", session: Session) -> None:
    """Define a session's names and Bluesky's magics in a shell, and greet."""
    from bluesky.magics import BlueskyMagics
    from bluesky.utils import RunEngineInterrupted

    from profiles.views import LiveView, has_screen

    names = namespace(session)
    session.show_progress()
    if has_screen():
        names["live_view"] = session.own(LiveView())
        session.RE.subscribe(names["live_view"])
    shell.push(names)
    shell.register_magics(BlueskyMagics)
    shell.set_custom_exc((KrismError, RunEngineInterrupted), _show_failure)
    # Each run deserves its own warning, even if the last run had the same.
    warnings.simplefilter("always", KrismWarning)
    print(greeting(session))


def namespace(session: Session) -> dict[str, Any]:
    import numpy as np
    from bluesky import plan_stubs
    from bluesky import plans as stock_plans

    import krism
    import plans
    from profiles.views import AlignmentView, LiveView

    instrument = session.instrument
    return {
        **{name: getattr(plans, name) for name in plans.__all__},
        **{device.name: device for device in instrument.parts.values()},
        "session": session,
        "RE": session.RE,
        "catalog": session.catalog,
        "instrument": instrument,
        "mode": instrument.mode,
        "replay": session.replay,
        "AlignmentView": AlignmentView,
        "LiveView": LiveView,
        "krism": krism,
        "np": np,
        "bp": stock_plans,
        "bps": plan_stubs,
    }


def greeting(session: Session) -> str:
    from profiles.catalog.messages import shown

    instrument, optics = session.instrument, session.profile.optics
    kind = "simulated" if session.profile.simulation else "real"
    calibration, in_force = _calibration_state(session)
    commands = {
        "RE(calibrate(instrument))": "calibrate",
        'RE(acquire(instrument, sample="first light"))': "acquire",
        'cube = replay("last")': "reconstruct",
    }
    width, runs = max(map(len, commands)), len(session.runs)
    lines = [
        f"KRISM: {instrument.label} ({kind}), {optics.rows}x{optics.columns}x{optics.bands}, "
        f"{optics.min_nm:g}-{optics.max_nm:g} nm",
        f"  state        {_instrument_state(session)}",
        f"  calibration  {calibration}",
        f"  catalog      {shown(session.location)}, {runs} run{'' if runs == 1 else 's'}",
        "Try:",
        *(f"  {command:{width}}  # {meaning}" for command, meaning in commands.items()),
    ]
    if not in_force:
        lines.append("To acquire with no calibration, from the design values, add nominal=True.")
    return "\n".join(lines)


def _instrument_state(session: Session) -> str:
    instrument = session.instrument
    mode = instrument.mode.get()
    facts = ["no light path chosen" if mode == "other" else f"{mode} path"]
    if shutter := instrument.parts.get("shutter"):
        facts.append("shutter open" if shutter.position else "shutter closed")
    if holder := instrument.holder.get():
        facts.append(f"in use by {holder}")
    errors = {name: getattr(part, "error", None) for name, part in instrument.parts.items()}
    if failing := [name for name, error in errors.items() if error is not None and error.get()]:
        facts.append(f"trouble with {', '.join(failing)}: run `krism doctor`")
    return ", ".join(facts)


def _calibration_state(session: Session) -> tuple[str, bool]:
    from plans.calibration_records import newest_calibration

    try:
        stored = newest_calibration(session.runs, session.instrument.label)
    except KrismError as error:
        return str(error), False
    if stored is None:
        return "none yet", False
    if conflicts := stored.calibration.conflicts(session.instrument.design):
        return f"made for other settings ({conflicts[0]})", False
    hours = (time.time() - stored.time) / SECONDS_PER_HOUR
    age = f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.0f} days"
    return f"{str(stored.uid)[:8]}, {age} old", True


def _show_failure(
    shell: Any, kind: type[Exception], error: Exception, traceback: Any, tb_offset: Any = None
) -> None:
    # Kept, so that %tb and %debug still find it.
    sys.last_type, sys.last_value, sys.last_traceback = kind, error, traceback
    shell.showtraceback((kind, error, traceback), exception_only=True)
