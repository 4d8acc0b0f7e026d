"""The stored form of a capture, and reading a run back. docs/reference.md describes the format."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.frames import PRODUCTS
from krism.instrument.shots import Capture, LightPath, Shot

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
    if header["format"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {header['format']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade krism"
        )
    if kind is not None and header["kind"] != kind:
        raise InputError(
            f"{name} is of kind {header['kind']!r}, not {kind!r}; `krism runs` lists the others"
        )
    return header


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


@dataclass(frozen=True)
class StoredShot:
    """A stored event. Its two arrays stay in the catalog until `values` is called."""

    stream: str
    scalars: Mapping[str, Any]
    arrays: Mapping[str, Any]
    row: int

    def values(self) -> dict[str, Any]:
        return {**self.scalars, **{key: array[self.row] for key, array in self.arrays.items()}}

    def capture(self) -> Capture:
        return capture_from(self.stream, self.values())


def stored_shots(run: Any) -> list[StoredShot]:
    """A run's shots in the order taken, up to the first that a crash left incomplete."""
    header_of(run)
    found = {
        shot.scalars["shot"]: shot
        for name, stream in run.items()
        for shot in _stream_shots(name, stream)
    }
    whole = next(index for index in range(len(found) + 1) if index not in found)
    return [found[index] for index in range(whole)]


def captures_of(run: Any) -> Iterator[Capture]:
    return (shot.capture() for shot in stored_shots(run))


def _stream_shots(name: str, stream: Any) -> list[StoredShot]:
    data_keys = stream.metadata.get("data_keys", {})
    if "shot" not in data_keys:
        return []
    nodes = dict(stream.base.items())
    array_keys = [key for key, description in data_keys.items() if description["shape"]]
    if not {"internal", *array_keys} <= nodes.keys():
        return []
    arrays = {key: nodes[key] for key in array_keys}
    stored = min((array.shape[0] for array in arrays.values()), default=math.inf)
    rows = nodes["internal"].read().sort_values("seq_num").to_dict("records")
    return [
        StoredShot(name, {key: row[key] for key in data_keys if key not in arrays}, arrays, index)
        for index, row in enumerate(rows)
        if index < stored
    ]


def attachment_of(run: Any, name: str) -> bytes | None:
    """What `plans.stubs.attach` stored under this name."""
    try:
        array = run[name].base[name + ATTACHMENT_SUFFIX]
    except KeyError:
        return None
    return np.asarray(array[0], np.uint8).tobytes() if array.shape[0] else None


def is_finished(run: Any) -> bool:
    return (run.metadata.get("stop") or {}).get("exit_status") == "success"
