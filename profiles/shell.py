"""A session at an IPython prompt, or in a notebook."""

import os
import shutil
import sys
import sysconfig
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from bluesky import plan_stubs
from bluesky import plans as stock_plans
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.utils import RunEngineInterrupted
from IPython import InteractiveShell, get_ipython
from matplotlib import pyplot
from PIL import Image

import krism
import plans
from krism.cube import LowRankCube, White
from krism.errors import InputError, KrismError, KrismWarning
from krism.report.page import in_notebook
from plans.calibration_records import newest_calibration
from profiles.cli import build_parser
from profiles.locations import shown
from profiles.progress import FrameProgress
from profiles.session import Session, open_session
from profiles.views import AlignmentView, LiveView, has_screen

SECONDS_PER_HOUR = 3600
# The devices whose numbers mean nothing to a reader.
WORDED = ("mode", "lcos", "shutter", "filter_wheel", "target_holder")


def start_shell(*args: Any, **options: Any) -> None:
    """In IPython or Jupyter: open a session, define its names, and greet.

    Called again, it first closes the session that it opened.

    Args:
        *args: The profile and the catalog, as `open_session` takes them.
        **options: The keywords of `open_session`.
    """
    shell = get_ipython()
    if shell is None:
        raise InputError("start_shell needs IPython or Jupyter; in a script, use open_session")
    if isinstance(earlier := shell.user_ns.get("session"), Session):
        earlier.close()
    furnish(shell, open_session(*args, **options))


def furnish(shell: InteractiveShell, session: Session) -> None:
    """Define a session's names and Bluesky's magics in a shell, and greet."""
    # They import ophyd, which must wait until a session has said where its IOCs are.
    from bluesky.magics import BlueskyMagics

    from profiles.engine import subscribed

    names = namespace(session)
    names["bec"] = BestEffortCallback()
    names["bec"].disable_plots()
    session.own(subscribed(session.RE, _TableOrBar(names["bec"])))
    if has_screen():
        names["live_view"] = session.own(LiveView())
        session.own(subscribed(session.RE, names["live_view"]))
    session.own(_commands_see(session))
    shell.push(names)
    shell.register_magics(BlueskyMagics)

    def wa(line: str) -> None:
        """List where every part stands. `%wa motors` lists the devices with that label."""
        stock: Any = BlueskyMagics()
        ours = [name for name in WORDED if name in names and shell.user_ns.get(name) is names[name]]
        worded = {name: _Worded(names[name]) for name in ours}
        stock.shell = SimpleNamespace(user_ns=shell.user_ns | worded)
        stock.wa(line)

    shell.register_magic_function(wa)
    shell.set_custom_exc((KrismError, RunEngineInterrupted), _show_failure)
    # Each run deserves its own warning, even if the last run had the same.
    warnings.simplefilter("always", KrismWarning)
    print(greeting(session))


def namespace(session: Session) -> dict[str, Any]:
    def runs(limit: int = 10, **filters: Any) -> None:
        """Print a table of the recent runs, newest last.

        Args:
            limit: How many, or 0 for all.
            **filters: The flags of `krism runs`, such as `kind="acquisition"` or `sample="leaf"`.
        """
        flags = {"catalog": session.runs.folder or session.location, "limit": limit, **filters}
        words = [f"--{name}={value}" for name, value in flags.items()]
        # The parser has said what is wrong.
        with suppress(SystemExit):
            args = build_parser("runs").parse_args(["runs", *words])
            args.handler(args)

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
        "runs": runs,
        "show": show,
        "AlignmentView": AlignmentView,
        "LiveView": LiveView,
        "krism": krism,
        "np": np,
        "bp": stock_plans,
        "bps": plan_stubs,
    }


def show(cube: LowRankCube, white: White = "auto") -> None:
    """Show a cube's colour picture: in the notebook, in a window, or else in the terminal.

    Args:
        cube: The cube.
        white: What is to look white, as for `LowRankCube.rgb`.
    """
    if not isinstance(cube, LowRankCube):
        raise InputError('show takes a cube, as in show(replay("last"))')
    rgb = cube.rgb(white)
    if not has_screen():
        print(_in_characters(rgb))
        return
    if not (in_notebook() or pyplot.isinteractive()):
        # Else the window would freeze while the prompt waits.
        get_ipython().enable_matplotlib()
    pyplot.subplots(subplot_kw={"xlabel": "column", "ylabel": "row"})[1].imshow(rgb)
    pyplot.show()


def _in_characters(rgb: np.ndarray) -> str:
    """Two pixels to a character: the colour of a half block, and that behind it."""
    picture, terminal = Image.fromarray(np.uint8(255 * rgb)), shutil.get_terminal_size()
    picture.thumbnail((terminal.columns, 2 * max(terminal.lines - 2, 1)), Image.Resampling.BOX)
    pixels = np.pad(np.asarray(picture), [(0, picture.height % 2), (0, 0), (0, 0)])
    cell = "\x1b[38;2;{};{};{};48;2;{};{};{}m▀"
    rows = np.concatenate([pixels[::2], pixels[1::2]], axis=2)
    return "\n".join("".join(cell.format(*pair) for pair in row) + "\x1b[0m" for row in rows)


class _TableOrBar:
    """Gives KRISM's runs a progress bar, and others Bluesky's table, also around KRISM's."""

    def __init__(self, table: BestEffortCallback) -> None:
        self._table, self._bar = table, FrameProgress()
        self._run: str | None = None
        self._streams: set[str] = set()

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        # The table follows one run at a time.
        if name == "start" and "krism" not in document and not self._run:
            self._run, self._streams = document["uid"], set()
        in_run = self._run and self._run in (document.get("uid"), document.get("run_start"))
        if not (in_run or document.get("descriptor") in self._streams):
            self._bar(name, document)
            return
        if name == "descriptor":
            self._streams.add(document["uid"])
        elif name == "stop":
            self._run = None
        self._table(name, document)


@contextmanager
def _commands_see(session: Session) -> Iterator[None]:
    """Let `!krism runs` find the command, and look in the session's catalog from any folder."""
    settings = {"KRISM_CATALOG": str(session.runs.folder or session.location)}
    if not shutil.which("krism"):
        settings["PATH"] = os.pathsep.join([*os.get_exec_path(), sysconfig.get_path("scripts")])
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    yield
    for name in settings:
        os.environ.pop(name, None)
    os.environ.update(before)


class _Words(str):
    def round(self, **_: Any) -> str:
        """Bluesky's %wa prints what NumPy's rounding makes of a position."""
        return self


class _Worded:
    """Stands in for a part in %wa, with words for its position."""

    limits = (_Words(), _Words())
    user_offset = SimpleNamespace(get=_Words)
    _ophyd_labels_ = frozenset({"motors"})

    def __init__(self, part: Any) -> None:
        self._part, self.name = part, part.name

    @property
    def position(self) -> _Words:
        part = self._part
        if hasattr(part, "slots"):
            return _Words(dict(enumerate(part.slots, 1)).get(part.position, "between"))
        if part.name == "shutter":
            return _Words("open" if part.position else "closed")
        if part.name == "lcos":
            levels = part.pattern.get()
            low, high = levels.min(), levels.max()
            return _Words("a pattern" if low < high else f"level {high}" if high else "black")
        return _Words(part.get())


def greeting(session: Session) -> str:
    instrument, optics = session.instrument, session.profile.optics
    kind = "simulated" if session.profile.simulation else "real"
    calibration, in_force = _calibration_state(session)
    commands = {
        "RE(calibrate(instrument))": "calibrate",
        'RE(acquire(instrument, sample="first light"))': "acquire",
        'cube = replay("last")': "reconstruct",
        "show(cube); runs()": "look at it, and list the runs",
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
