"""One run in one file: a zip of its documents as JSON, with each array as an .npy member."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.atomic import drafts_of
from plans.documents import Document, StoredRun, documents_of, external, stored
from plans.records.record import require_readable
from profiles.catalog.collection import Runs
from profiles.catalog.messages import cause_of
from profiles.catalog.paths import UID
from profiles.catalog.run_writer import clear_abandoned
from profiles.catalog.store import storing

PACK_VERSION = 1
MANIFEST = "run.json"
LARGEST_MEMBER_BYTES = 2**29
ONE_RUN = re.compile(r"start( descriptor| event)*( stop)?")
REQUIRED = {
    "start": {"time"},
    "descriptor": {"uid", "time"},
    "event": {"descriptor", "seq_num", "time", "data", "timestamps"},
    "stop": {"exit_status"},
}
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, MemoryError, RuntimeError, OSError),
    *(AttributeError, LookupError, TypeError, ValueError),
)


def pack(run: Any, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a run to one file. A damaged run is refused, so that no damage is sealed in."""
    run = stored(run)
    require_readable(run.metadata["start"])
    with (
        drafts_of(Path(path), overwrite=overwrite) as (draft,),
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        entries: list[Document] = []
        for name, document in documents_of(run):
            if name == "descriptor" and external(document):
                raise InputError(f"run {run.uid[:8]} keeps data in files of another detector")
            arrays: dict[str, str] = {}
            for key, value in list(document["data"].items()) if name == "event" else ():
                if isinstance(value, np.ndarray):
                    arrays[key] = f"arrays/{len(entries)}-{len(arrays)}.npy"
                    with archive.open(arrays[key], "w") as member:
                        np.save(member, document["data"].pop(key), allow_pickle=False)
            entries.append({"name": name, "document": document, "arrays": arrays})
        archive.writestr(MANIFEST, json.dumps({"pack_version": PACK_VERSION, "documents": entries}))


def unpack(path: str | Path, catalog: Any) -> str:
    """Add a packed run to a catalog, whole or not at all, and return its uid."""
    runs: Runs = getattr(catalog, "runs", catalog)
    if runs.folder:
        clear_abandoned(runs.folder)
    uid = add_pack(Path(path).expanduser(), runs)
    runs.update_index(uid, is_final=True)
    return uid


def add_pack(path: Path, runs: Runs) -> str:
    documents = _documents(path)
    _, start = next(documents)
    if (uid := start["uid"]) in runs:
        if not _is_part_of(runs[uid], path):
            raise InputError(f"run {uid[:8]} is already in the catalog")
        runs.delete(uid)
    with storing(runs), closing(runs.begin(start)) as sink:
        for name, document in documents:
            sink.store(name, document)
        sink.publish()
    return uid


def _is_part_of(run: StoredRun, path: Path) -> bool:
    """Whether the pack holds more of an unfinished run, such as a killed unpacking leaves."""
    # Read through first, so that a damaged file replaces nothing.
    return "stop" not in run.metadata and len(run.contents().entries) < sum(
        1 for _ in _documents(path)
    )


def _documents(path: str | Path) -> Iterator[tuple[str, Document]]:
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(_read(archive, MANIFEST))
            if manifest["pack_version"] > PACK_VERSION:
                raise InputError(
                    f"{path} has pack version {manifest['pack_version']}, and this release reads "
                    f"up to {PACK_VERSION}; upgrade krism"
                )
            _check([(entry["name"], entry["document"]) for entry in manifest["documents"]])
            for entry in manifest["documents"]:
                document = entry["document"]
                for key, member in entry["arrays"].items():
                    array = np.load(io.BytesIO(_read(archive, member)), allow_pickle=False)
                    document["data"][key] = array
                yield entry["name"], document
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {path}") from None
    except DAMAGE as error:
        raise InputError(
            f"{path} is not a whole packed run ({cause_of(error)}); make one with `krism pack`"
        ) from None


def _check(documents: list[tuple[str, Document]]) -> None:
    """Refuse all but one run that holds its own data, under names that are safe as paths."""
    if not ONE_RUN.fullmatch(" ".join(name for name, _ in documents)):
        raise ValueError("its documents are not those of one run")
    start = documents[0][1]
    require_readable(start)
    if not UID.fullmatch(start["uid"]):
        raise ValueError(f"its uid is {start['uid']!r}")
    for descriptor in (document for name, document in documents if name == "descriptor"):
        for name in (descriptor["name"], *descriptor["data_keys"]):
            if not re.fullmatch(r"[^./\\][^/\\]*", name):
                raise ValueError(f"it holds the name {name!r}")
    for name, document in documents:
        if lacking := REQUIRED[name] - document.keys():
            raise ValueError(f"a document lacks {min(lacking)!r}")


def _read(archive: zipfile.ZipFile, member: str) -> bytes:
    if archive.getinfo(member).file_size > LARGEST_MEMBER_BYTES:
        raise ValueError(f"{member} is over {LARGEST_MEMBER_BYTES // 2**20} MiB")
    return archive.read(member)
