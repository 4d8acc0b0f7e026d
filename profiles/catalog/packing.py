"""Runs in one file: a zip of their documents as JSON, with each array as an .npy member."""

import json
import math
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from krism.errors import InputError, KrismError
from krism.files.atomic import drafts_of
from plans.documents import Document, documents_of, external, runs_in, stored
from plans.records.record import require_readable
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns
from profiles.catalog.paths import UID
from profiles.catalog.writer import storing
from profiles.locations import cause_of

# Version 1 holds one run, and version 2 several, one after another.
PACK_VERSION = 2
MANIFEST = "run.json"
# Twice the largest frame that a profile allows.
LARGEST_MEMBER_BYTES = 2**28
LARGEST_TOTAL_BYTES = 2**35
LONGEST_HEADER_BYTES = 2**16
# What every system's clock can express.
LATEST_TIME_S = 32e9
ONE_RUN = re.compile(r"start( descriptor| event)*( stop)?")
REQUIRED: dict[str, dict[str, Any]] = {
    "start": {"uid": str, "time": int | float},
    "descriptor": {"uid": str, "time": int | float, "name": str, "data_keys": dict},
    "event": {
        **{"descriptor": str, "seq_num": int, "time": int | float},
        **{"data": dict, "timestamps": dict},
    },
    "stop": {"exit_status": str},
}

# A run in the manifest. Each entry has a `name`, a `document`, and its `arrays`' members by key.
Entries = list[Document]


def pack(runs: Any, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a run, or a list of them, to one file. Damage is refused, lest it be sealed in."""
    runs = [stored(run) for run in (runs if isinstance(runs, list) else [runs])]
    for run in runs:
        require_readable(run.start)
    with (
        drafts_of(Path(path), overwrite=overwrite) as (draft,),
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        entries: Entries = []
        total = 0
        for run in runs:
            for name, document in documents_of(run):
                if name == "descriptor" and external(document):
                    raise InputError(f"{run.name} keeps data in files of another detector")
                arrays: dict[str, str] = {}
                for key, value in list(document["data"].items()) if name == "event" else ():
                    if isinstance(value, np.ndarray):
                        total += value.nbytes
                        _require_within_limits(path, key, value.nbytes, total)
                        arrays[key] = f"arrays/{len(entries)}-{len(arrays)}.npy"
                        with archive.open(arrays[key], "w") as member:
                            np.save(member, document["data"].pop(key), allow_pickle=False)
                entries.append({"name": name, "document": document, "arrays": arrays})
        manifest = json.dumps({"pack_version": min(len(runs), PACK_VERSION), "documents": entries})
        _require_within_limits(path, "the list of documents", len(manifest), total)
        archive.writestr(MANIFEST, manifest)


def _require_within_limits(path: str | Path, what: str, size_bytes: int, total_bytes: int) -> None:
    if size_bytes > LARGEST_MEMBER_BYTES:
        raise InputError(
            f"in {path}, {what} takes {size_bytes / 2**20:.0f} MiB, and a pack's limit is "
            f"{LARGEST_MEMBER_BYTES // 2**20} MiB; copy the run's own folder in its place"
        )
    if total_bytes > LARGEST_TOTAL_BYTES:
        raise InputError(
            f"the arrays in {path} take more than a pack's limit of {LARGEST_TOTAL_BYTES // 2**30} "
            "GiB; pack fewer runs, or copy their own folders"
        )


def unpack(path: str | Path, catalog: Any) -> list[str]:
    """Add the runs of a pack that the catalog lacks, each whole or not at all. Gives their uids."""
    runs, path = runs_in(catalog), Path(path).expanduser()
    with ExitStack() as undo:
        with _reading(path):
            archive = undo.enter_context(zipfile.ZipFile(path))
            packed = _runs_of(archive, path)
            _check_arrays(archive, packed, path)
        new = {uid: entries for uid, entries in packed.items() if _is_new(runs, uid, entries)}
        if not new:
            first, *others = packed
            raise InputError(
                f"all {len(packed)} runs are already in the catalog"
                if others
                else f"run {first[:8]} is already in the catalog"
            )
        # Unlike a first run, these would leave something changed if damage showed only later.
        if len(new) > 1 or any(uid in runs for uid in new):
            with _reading(path):
                if member := archive.testzip():
                    raise ValueError(f"{member} is altered")
        for uid, entries in new.items():
            if uid in runs:
                runs.delete(uid)
            with storing(runs), closing(runs.begin(entries[0]["document"])) as sink:
                for entry in entries[1:]:
                    with _reading(path):
                        document = _with_arrays(archive, entry)
                    sink.store(entry["name"], document)
                sink.publish()
            if not runs.is_packed:
                runs.update_index(uid, is_final=True)
    return list(new)


def open_pack(path: Path) -> Runs:
    """The pack's runs, in a temporary folder that goes when they are closed."""
    with ExitStack() as undo:
        scratch = tempfile.TemporaryDirectory(prefix="krism-", ignore_cleanup_errors=True)
        runs = FolderRuns(Path(undo.enter_context(scratch)))
        runs.prepare_for_writing()
        runs.is_packed = True
        unpack(path, runs)
        runs.undo.push(undo.pop_all())
    return runs


def _is_new(runs: Runs, uid: str, entries: Entries) -> bool:
    """Also if the pack holds more of a run that is unfinished in the catalog."""
    if uid not in runs:
        return True
    run = runs[uid]
    return not run.stop and len(run.contents().entries) < len(entries)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except KrismError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except Exception as error:  # zipfile and NumPy have a dozen ways to say so.
        raise InputError(
            f"{path} is not a whole packed run ({cause_of(error)}); make one with `krism pack`"
        ) from None


def _runs_of(archive: zipfile.ZipFile, path: Path) -> dict[str, Entries]:
    _require_within_limits(path, "the list of documents", archive.getinfo(MANIFEST).file_size, 0)
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["pack_version"] > PACK_VERSION:
        raise InputError(
            f"{path} has pack version {manifest['pack_version']}, and this release reads "
            f"up to {PACK_VERSION}; upgrade krism"
        )
    runs: dict[str, Entries] = {}
    for entry in manifest["documents"]:
        if entry["name"] == "start" or not runs:
            entries = runs.setdefault(entry["document"]["uid"], [])
        entries.append(entry)
    for entries in runs.values() or [[]]:
        _check([(entry["name"], entry["document"]) for entry in entries])
    return runs


def _check(documents: list[tuple[str, Document]]) -> None:
    """Refuse all but one run that holds its own data, under names that are safe as paths."""
    if not ONE_RUN.fullmatch(" ".join(name for name, _ in documents)):
        raise ValueError("its documents are not those of one run")
    for name, document in documents:
        for key, kind in REQUIRED[name].items():
            if not isinstance(document.get(key), kind):
                raise ValueError(f"a document lacks {key!r}")
        if not 0 <= document.get("time", 0) <= LATEST_TIME_S:
            raise ValueError(f"it holds the time {document['time']}")
        for label in (document["name"], *document["data_keys"]) if name == "descriptor" else ():
            if not re.fullmatch(r"[^./\\][^/\\]*", label):
                raise ValueError(f"it holds the name {label!r}")
    start, (_, last) = documents[0][1], documents[-1]
    require_readable(start)
    if not UID.fullmatch(start["uid"]):
        raise ValueError(f"its uid is {start['uid']!r}")
    counts = last.get("num_events", {}).values()
    if sum(counts) > len(documents) and "krism" in start and last["exit_status"] == "success":
        raise ValueError("it lacks events that its stop has counted")


def _check_arrays(archive: zipfile.ZipFile, runs: dict[str, Entries], path: Path) -> None:
    """Check their sizes and shapes by their headers alone, before any is read."""
    total = 0
    for entries in runs.values():
        is_own = isinstance(entries[0]["document"].get("krism"), dict)
        keys: dict[str, Document] = {}
        for entry in entries:
            document = entry["document"]
            if entry["name"] == "descriptor":
                keys[document["uid"]] = document["data_keys"]
            for key, name in entry["arrays"].items():
                with archive.open(name) as member:
                    is_first = npy.read_magic(member) == (1, 0)
                    read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    shape, _, dtype = read(member)
                size = math.prod(map(abs, shape)) * dtype.itemsize
                if archive.getinfo(name).file_size > size + LONGEST_HEADER_BYTES:
                    raise ValueError(f"{name} is longer than its array")
                _require_within_limits(path, f"{key} of shape {shape}", size, total := total + size)
                # Other devices often misdescribe their arrays, and a camera once gave 0 by 0.
                described = tuple(keys[document["descriptor"]][key].get("shape") or ())
                if is_own and len(described) == 2 and all(described) and shape != described:
                    raise ValueError(f"{key} has the shape {shape}, and not {described}")


def _with_arrays(archive: zipfile.ZipFile, entry: Document) -> Document:
    arrays = {}
    for key, name in entry["arrays"].items():
        with archive.open(name) as member:
            arrays[key] = npy.read_array(member, allow_pickle=False)
            # The member's checksum is tested only at its end.
            member.read()
    document = entry["document"]
    return document | {"data": document["data"] | arrays} if arrays else document
