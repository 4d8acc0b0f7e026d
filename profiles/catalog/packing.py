"""One run in one file: a zip of its documents as JSON, with each array as an .npy member."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.atomic import drafts_of
from plans.documents import documents_of
from plans.record import require_readable
from profiles.catalog.opening import Catalog, cause_of
from profiles.catalog.store import Document, RunStore

PACK_VERSION = 1
MANIFEST = "run.json"
LARGEST_MEMBER_BYTES = 2**29
ONE_RUN = re.compile(r"start( descriptor| event)*( stop)?")
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, MemoryError, RuntimeError),
    *(AttributeError, LookupError, TypeError, ValueError),
)


def pack(run: Any, path: str | Path, *, overwrite: bool = False) -> None:
    require_readable(run.metadata["start"])
    with (
        drafts_of(Path(path), overwrite=overwrite) as (draft,),
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        entries: list[Document] = []
        for name, document in documents_of(run):
            arrays: dict[str, str] = {}
            for key, value in list(document["data"].items()) if name == "event" else ():
                if isinstance(value, np.ndarray):
                    arrays[key] = f"arrays/{len(entries)}-{len(arrays)}.npy"
                    with archive.open(arrays[key], "w") as member:
                        np.save(member, document["data"].pop(key), allow_pickle=False)
            entries.append({"name": name, "document": document, "arrays": arrays})
        archive.writestr(MANIFEST, json.dumps({"pack_version": PACK_VERSION, "documents": entries}))


def unpack(path: str | Path, catalog: Catalog) -> str:
    """Add a packed run to a catalog, whole or not at all, and return its uid."""
    path = Path(path).expanduser()
    # Read through once first, so that a damaged file adds nothing.
    (uid,) = [document["uid"] for name, document in _documents(path) if name == "start"]
    if uid in catalog:
        raise InputError(f"run {uid[:8]} is already in the catalog")
    with closing(RunStore(catalog)) as store:
        documents = _documents(path)
        store(*next(documents))
        try:
            for name, document in documents:
                store(name, document)
        except BaseException:
            # Half a run would stand in the way of the next attempt.
            with suppress(Exception):
                catalog.delete_contents(uid, recursive=True, external_only=False)
            raise
    return uid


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
    if not re.fullmatch(r"[\w-]{8,64}", start["uid"]):
        raise ValueError(f"its uid is {start['uid']!r}")
    for descriptor in (document for name, document in documents if name == "descriptor"):
        for name in (descriptor["name"], *descriptor["data_keys"]):
            if not re.fullmatch(r"[^./\\][^/\\]*", name):
                raise ValueError(f"it holds the name {name!r}")


def _read(archive: zipfile.ZipFile, member: str) -> bytes:
    if archive.getinfo(member).file_size > LARGEST_MEMBER_BYTES:
        raise ValueError(f"{member} is over {LARGEST_MEMBER_BYTES // 2**20} MiB")
    return archive.read(member)
