"""One run in one file: a zip of its documents as JSON, with each array as an .npy member."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.atomic import drafts_of
from plans.documents import documents_of
from plans.record import require_readable
from profiles.catalog.opening import Catalog
from profiles.catalog.store import Document, RunStore

PACK_VERSION = 1
MANIFEST = "run.json"
LARGEST_MEMBER_BYTES = 2**29


def pack(run: Any, path: str | Path, *, overwrite: bool = False) -> None:
    with (
        drafts_of(path, overwrite=overwrite) as (draft,),
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        entries = []
        for name, document in documents_of(run):
            arrays = {}
            for key, value in list(document["data"].items()) if name == "event" else ():
                if isinstance(value, np.ndarray):
                    arrays[key] = f"arrays/{len(entries)}-{len(arrays)}.npy"
                    with archive.open(arrays[key], "w") as member:
                        np.save(member, document["data"].pop(key), allow_pickle=False)
            entries.append({"name": name, "document": document, "arrays": arrays})
        archive.writestr(MANIFEST, json.dumps({"pack_version": PACK_VERSION, "documents": entries}))


def unpack(path: str | Path, catalog: Catalog) -> str:
    """Add a packed run to a catalog, and return its uid."""
    # Read through once first, so that a damaged file adds nothing.
    start = [document for name, document in _documents(path) if name == "start"][0]  # noqa: RUF015
    require_readable(start)
    if start["uid"] in catalog:
        raise InputError(f"run {start['uid'][:8]} is already in the catalog")
    with closing(RunStore(catalog)) as store:
        for name, document in _documents(path):
            store(name, document)
    return start["uid"]


def _documents(path: str | Path) -> Iterator[tuple[str, Document]]:
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(_read(archive, MANIFEST))
            if manifest["pack_version"] > PACK_VERSION:
                raise InputError(
                    f"{path} has pack version {manifest['pack_version']}, and this release reads "
                    f"up to {PACK_VERSION}; upgrade krism"
                )
            if manifest["documents"][0]["name"] != "start":
                raise ValueError("no start document")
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
    except (zipfile.BadZipFile, zlib.error, LookupError, TypeError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is not a whole packed run ({error}); make one with `krism pack`"
        ) from None


def _read(archive: zipfile.ZipFile, member: str) -> bytes:
    if archive.getinfo(member).file_size > LARGEST_MEMBER_BYTES:
        raise ValueError(f"{member} is over {LARGEST_MEMBER_BYTES // 2**20} MiB")
    return archive.read(member)
