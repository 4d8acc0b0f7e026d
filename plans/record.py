"""The stored form of a capture, and reading a run back. docs/run-format.md describes the format."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.frames import PRODUCTS
from krism.instrument.shots import Capture, LightPath, Shot
from plans.documents import StoredEvent, events_of, streams_of

FORMAT_VERSION = 1
TAG_PREFIX = "tag_"
# A resumed run keeps its copy of the earlier run's frames in streams that start with this.
CARRIED_PREFIX = "carried_"
ATTACHMENT_SUFFIX = "_bytes"
PATTERN_KEY = "lcos_pattern"


def start_metadata(kind: str, instrument: str, **details: Any) -> dict[str, Any]:
    header = {"format": FORMAT_VERSION, "version": version("krism"), "kind": kind}
    return {"krism": header | {"instrument": instrument} | details}


def header_of(run: Any, kind: str | None = None) -> Mapping[str, Any]:
    """The `krism` table of a run's start document, if this release can read the run."""
    start = run.metadata["start"]
    name = f"run {start['uid'][:8]}"
    header = start.get("krism")
    if not isinstance(header, Mapping):
        raise InputError(f"{name} is a {start.get('plan_name')!r} scan, which no KRISM plan made")
    require_readable(start)
    if kind is not None and header["kind"] != kind:
        raise InputError(
            f"{name} is of kind {header['kind']!r}, not {kind!r}; `krism runs` lists the others"
        )
    return header


def require_readable(start: Mapping[str, Any]) -> None:
    if (stored := start.get("krism", {}).get("format", 0)) > FORMAT_VERSION:
        raise InputError(
            f"run {start['uid'][:8]} has format version {stored}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade krism"
        )


def shot_values(shot: Shot, index: int) -> dict[str, Any]:
    """What a shot asked for, beyond what the devices read."""
    return {
        "shot": index,
        "shot_camera": shot.camera,
        "shot_exposure_s": float(shot.exposure_s),
        "shot_settle_s": -1.0 if shot.settle_s is None else float(shot.settle_s),
        **_path_values(shot),
        **{TAG_PREFIX + key: np.asarray(value).item() for key, value in shot.tags.items()},
    }


def _path_values(shot: Shot) -> dict[str, Any]:
    if not isinstance(shot.path, LightPath):
        return {"shot_path": shot.path}
    path = shot.path
    numbers = (path.polarizer_deg, path.input_volts, path.output_volts)
    return {"shot_path": " ".join(repr(float(number)) for number in numbers)}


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
    )


def stored_shots(run: Any) -> list[StoredEvent]:
    """A run's shots in the order taken."""
    header_of(run)
    shots = [
        event
        for name, stream in streams_of(run).items()
        if "shot" in stream.metadata["data_keys"]
        for event in events_of(name, stream)
    ]
    return sorted(shots, key=lambda event: event.row["shot"])


def capture_of(shot: StoredEvent) -> Capture:
    return capture_from(shot.stream, shot.values())


def captures_of(run: Any) -> Iterator[Capture]:
    return map(capture_of, stored_shots(run))


def attachment_of(run: Any, name: str) -> bytes | None:
    """What `plans.stubs.attach` stored under this name."""
    try:
        events = events_of(name, run.base[name])
    except KeyError:
        return None
    return events[0].values()[name + ATTACHMENT_SUFFIX].tobytes() if events else None


def is_finished(run: Any) -> bool:
    return (run.metadata.get("stop") or {}).get("exit_status") == "success"
