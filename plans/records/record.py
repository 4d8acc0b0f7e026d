"""The stored form of a capture (docs/reference/run-format.md), and reading a run back."""

import json
from collections.abc import Generator, Iterable, Iterator, Mapping
from importlib.metadata import version
from itertools import takewhile
from typing import Any, TypeVar

import numpy as np

from krism.errors import InputError
from krism.instrument.shots import Capture, LightPath, Shot
from krism.model.frames import PRODUCTS
from plans.documents import DamageError, StoredEvent, stored

T = TypeVar("T")

FORMAT_VERSION = 3
TAG_PREFIX = "tag_"
# A resumed run keeps its copy of the earlier run's frames in streams that start with this.
CARRIED_PREFIX = "carried_"
ATTACHMENT_SUFFIX = "_bytes"
WARNINGS_STREAM = "warnings"
PATTERN_KEY = "lcos_pattern"
NOT_THE_USERS = (
    *("uid", "time", "scan_id", "plan_name", "plan_type", "versions", "hints"),
    *("krism", "profile"),
)


def start_metadata(kind: str, instrument: str, **details: Any) -> dict[str, Any]:
    header = {"format": FORMAT_VERSION, "version": version("krism"), "kind": kind}
    return {"krism": header | {"instrument": instrument} | details}


def with_details(plan: Generator[Any, Any, T], **details: Any) -> Generator[Any, Any, T]:
    """A plan whose runs have these further entries in their table `krism`."""
    from bluesky.preprocessors import msg_mutator

    def detailed(msg: Any) -> Any:
        if msg.command != "open_run":
            return msg
        return msg._replace(kwargs=msg.kwargs | {"krism": msg.kwargs["krism"] | details})

    return msg_mutator(plan, detailed)


def user_metadata(start: Mapping[str, Any]) -> dict[str, Any]:
    """What the user put in a start document: the sample, the notes, `md=` and `RE.md`."""
    labels = start["krism"].get("labels", ())
    return {key: start[key] for key in start if key in labels or key not in NOT_THE_USERS}


def header_of(run: Any, kind: str | None = None) -> Mapping[str, Any]:
    """The `krism` table of a run's start document, if this release can read the run."""
    run = stored(run)
    if "unreadable" in run.start and run.damage:
        raise DamageError(run.uid, [run.damage])
    if not run.header:
        plan = run.start.get("plan_name")
        raise InputError(f"{run.name} is a {plan!r} scan, which no KRISM plan made")
    require_readable(run.start)
    if kind not in (None, run.kind):
        raise InputError(
            f"{run.name} is of kind {run.kind!r}, not {kind!r}; `krism runs` lists the others"
        )
    return run.header


def require_readable(start: Mapping[str, Any]) -> None:
    header = start.get("krism")
    if isinstance(header, Mapping) and (found := header.get("format", 0)) > FORMAT_VERSION:
        raise InputError(
            f"run {start['uid'][:8]} has format version {found}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade krism"
        )


def shot_values(shot: Shot, index: int, open_s: float | None = None) -> dict[str, Any]:
    """What a shot asked for, beyond what the devices read."""
    return {
        "shot": index,
        "shot_camera": shot.camera,
        "shot_exposure_s": float(shot.exposure_s),
        "shot_settle_s": -1.0 if shot.settle_s is None else float(shot.settle_s),
        "shot_open_s": -1.0 if open_s is None else float(open_s),
        **_path_values(shot),
        **{TAG_PREFIX + key: np.asarray(value).item() for key, value in shot.tags.items()},
    }


def _path_values(shot: Shot) -> dict[str, Any]:
    if not isinstance(shot.path, LightPath):
        return {"shot_path": shot.path}
    path = shot.path
    numbers = (path.polarizer_deg, path.input_volts, path.output_volts)
    return {"shot_path": " ".join(repr(float(number)) for number in numbers)}


def unstored_capture(shot: Shot, reading: Mapping[str, Any]) -> Capture:
    """The capture in a snapshot's reading, which no event records."""
    values = {key: entry["value"] for key, entry in reading.items()}
    return capture_from(shot.stream, values | shot_values(shot, 0))


def capture_from(stream: str, values: Mapping[str, Any]) -> Capture:
    """The capture in an event's data. A live plan and a replay both go through here."""
    camera, path = values["shot_camera"], values["shot_path"]
    shot = Shot(
        path=path if path in PRODUCTS else LightPath(*map(float, path.split())),
        levels=np.asarray(values[PATTERN_KEY], np.uint8),
        exposure_s=values["shot_exposure_s"],
        stream=stream.removeprefix(CARRIED_PREFIX),
        camera=camera,
        shutter_open=bool(values["shutter"]),
        filter=values["filter"],
        target=values["target"],
        settle_s=None if values["shot_settle_s"] < 0 else values["shot_settle_s"],
        tags={
            key.removeprefix(TAG_PREFIX): value
            for key, value in values.items()
            if key.startswith(TAG_PREFIX)
        },
    )
    return Capture(
        shot,
        counts=np.asarray(values[f"{camera}_image"], np.uint16),
        exposure_s=values[f"{camera}_exposure_s"],
        panel_age_s=values["panel_age_s"],
        rotator_age_s=values["rotator_age_s"],
        open_s=None if values.get("shot_open_s", -1) < 0 else values["shot_open_s"],
    )


def stored_shots(run: Any, *, until_damage: bool = False) -> list[StoredEvent]:
    """A run's shots in the order taken. `until_damage` gives those before any that is damaged."""
    shots, faults = surviving_shots(run)
    if faults and not until_damage:
        raise DamageError(stored(run).uid, faults)
    return list(takewhile(_is_whole, _unbroken(shots))) if until_damage else shots


def surviving_shots(run: Any) -> tuple[list[StoredEvent], list[str]]:
    """The shots whose documents can be read, in the order taken, and what is known to be lost."""
    header_of(run)
    shots, faults = _shots_in(run)
    whole = len(_unbroken(shots))
    if whole == len(shots) or faults:
        return shots, faults
    # The streams of a run that is going on are read one after another, which can leave a gap.
    if len(_unbroken(_shots_in(run)[0])) > whole:
        return shots[:whole], []
    return shots, [f"the frame of shot {whole} is missing"]


def _shots_in(run: Any) -> tuple[list[StoredEvent], list[str]]:
    contents = stored(run).contents()
    shots = [event for event in contents.events if "shot_camera" in event.row]
    return sorted(shots, key=lambda event: event.row["shot"]), contents.faults


def _unbroken(shots: list[StoredEvent]) -> list[StoredEvent]:
    gap = next((place for place, shot in enumerate(shots) if shot.row["shot"] != place), None)
    return shots[:gap]


def _is_whole(shot: StoredEvent) -> bool:
    try:
        shot.values()
    except DamageError:
        return False
    return True


def capture_of(shot: StoredEvent) -> Capture:
    return capture_from(shot.stream, shot.values())


def captures_of(run: Any) -> Iterator[Capture]:
    return map(capture_of, stored_shots(run))


def attachment_of(run: Any, name: str) -> bytes | None:
    """What `plans.stubs.attach` stored under this name."""
    contents = stored(run).contents()
    for event in contents.events:
        if event.stream == name:
            return event.values()[name + ATTACHMENT_SUFFIX].tobytes()
    if contents.faults:
        raise DamageError(stored(run).uid, contents.faults)
    return None


def warnings_of(run: Any) -> list[str]:
    """Those that arose during a run. In format 1 they all follow from the frames, so none count."""
    if stored(run).header["format"] < 2:
        return []
    events = [
        one for one in stored(run).contents().events if one.stream.startswith(WARNINGS_STREAM)
    ]
    lots = (event.values()[event.stream + ATTACHMENT_SUFFIX].tobytes() for event in events)
    return [warning for lot in lots for warning in json.loads(lot)]


def light_of(rows: Iterable[Mapping[str, Any]]) -> tuple[float, float]:
    """The sum of some shots' lit exposures, and the time that the shutter was open for them."""
    lit = [(row, row[f"{row['shot_camera']}_exposure_s"]) for row in rows if row["shutter"]]
    open_s = sum(max(row.get("shot_open_s", 0), exposure_s) for row, exposure_s in lit)
    return float(sum(exposure_s for _, exposure_s in lit)), float(open_s)


def is_finished(run: Any) -> bool:
    return stored(run).stop.get("exit_status") == "success"
