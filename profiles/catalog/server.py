"""The runs on a Tiled server, and Tiled's client made into a databroker catalog."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import httpx2
import numpy as np
from bluesky_tiled_plugins import CatalogOfBlueskyRuns, TiledWriter
from tiled.client import from_uri
from tiled.queries import Eq, KeyLike
from tiled.utils import OneShotCachedMap

from krism.errors import InputError
from plans.documents import Document, ServedRun, StoredRun, external
from profiles.catalog.collection import Runs, RunSink
from profiles.catalog.values import Digest, document_as_json, stored_form
from profiles.locations import KEY_VARIABLE, api_keys, shown

SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}
SERVER_DEADLINE_S = 20.0
# Longer than a run takes for a frame.
WATCH_S = 5.0
FIRST_PAGE, LARGEST_PAGE = 16, 300
USE_A_FOLDER = "or store the run in a folder"


class ServerRuns(Runs):
    def __init__(self, url: str) -> None:
        super().__init__()
        key = next(iter(api_keys(url)), None)
        # The HTTP library would quote a key that it cannot send.
        if key and not re.fullmatch(r"[!-~]+", key):
            raise InputError(f"the API key holds a space or an odd character; check {KEY_VARIABLE}")
        url = re.sub(r"(?<=[?&])api_key=[^&]*&?", "", url).rstrip("?&")
        # Tiled would go on trying a dead address for 45 s.
        httpx2.head(shown(url), timeout=SERVER_DEADLINE_S)
        client = from_uri(url, api_key=key or "", timeout=SERVER_DEADLINE_S)
        self.undo.callback(client.context.close)
        self.client = as_runs(client)
        client.context.krism_runs = self

    def __len__(self) -> int:
        return len(self.client)

    def newest_first(self) -> Iterator[StoredRun]:
        """A page at a time, since Tiled fetches the whole of a slice."""
        seen, skipped, size = set(), 0, FIRST_PAGE
        while page := self.client.values()[-1 - skipped : -1 - skipped - size : -1]:
            for run in page:
                # A server may hold other things, and a new run pushes an old one to the next page.
                if "start" in run.metadata and run.item["id"] not in seen:
                    seen.add(run.item["id"])
                    yield ServedRun(run, self)
            skipped, size = skipped + len(page), min(2 * size, LARGEST_PAGE)

    def matching(self, kind: str | None, instrument: str | None) -> Iterator[StoredRun]:
        found = self.client
        for key, wanted in (("kind", kind), ("instrument", instrument)):
            if wanted is not None:
                found = found.search(Eq(f"start.krism.{key}", wanted))
        runs = found.sort(("start.time", -1)).values()
        return (ServedRun(run, self) for run in runs if "krism" in run.metadata.get("start", {}))

    def starting_with(self, prefix: str) -> list[StoredRun]:
        found = self.client.search(KeyLike(prefix, before=False)).values().head(2)
        return [ServedRun(run, self) for run in found if run.item["id"].startswith(prefix)]

    def numbered(self, scan_id: int) -> StoredRun | None:
        found = self.client.search(Eq("start.scan_id", scan_id)).values().tail(1)
        return ServedRun(found[0], self) if found else None

    def begin(self, start: Document) -> RunSink:
        return _ServerSink(self, start)

    def is_being_written(self, uid: str) -> bool:
        """A server holds no lock, so a run that has just stored an event is watched for more."""
        run = self[uid]
        if run.stop:
            return False
        latest = run.latest_time()
        time.sleep(min(max(latest + WATCH_S - time.time(), 0), WATCH_S))
        return self[uid].latest_time() > latest

    def delete(self, uid: str) -> None:
        self.client.delete_contents(uid, recursive=True, external_only=False)


class _ServerSink:
    """Tiled's writer, which needs each key to keep the type and the shape that it first had."""

    def __init__(self, runs: ServerRuns, start: Document) -> None:
        self._runs, self._uid, self._is_own = runs, start["uid"], "krism" in start
        # A batch of 1 loses nothing to a crash, and a size of 0 keeps arrays out of the table.
        self._tiled = TiledWriter(runs.client, batch_size=1, max_array_size=0)
        self._descriptors: dict[str, Document] = {}
        self._unsent: set[str] = set()
        self._digest, self._is_published = Digest(), False
        self._tiled("start", start)

    def publish(self) -> None:
        self._is_published = True

    def store(self, name: str, document: Document) -> None:
        if name == "descriptor":
            # It waits for its first event, since devices often misdescribe their arrays.
            self._descriptors[document["uid"]] = document_as_json(name, document)
            self._unsent.add(document["uid"])
            return _require_distinct(document["data_keys"])
        if name == "event":
            document = self._fitted(document)
        for uid in [*self._unsent] if name == "stop" else {document.get("descriptor")}:
            if uid in self._unsent:
                self._unsent.remove(uid)
                self._tiled("descriptor", self._descriptors[uid])
        if name == "stop" and self._is_own:
            update = self._digest.as_metadata()
            self._runs.client[self._uid].update_metadata(update, drop_revision=True)
        self._tiled(name, dict(document))

    def close(self) -> None:
        if not self._is_published:
            with suppress(Exception):
                self._runs.delete(self._uid)

    def _fitted(self, event: Document) -> Document:
        descriptor = self._descriptors[event["descriptor"]]
        data = {key: stored_form(key, value) for key, value in event["data"].items()}
        inline = [key for key in data if key not in external(descriptor)]
        for key in inline:
            about = descriptor["data_keys"][key]
            data[key] = _fitted(key, data[key], about, descriptor["uid"] in self._unsent)
        self._digest.add(descriptor["name"], {key: data[key] for key in inline})
        return event | {"data": data}


def _fitted(key: str, value: Any, about: Document, is_first: bool) -> Any:
    if isinstance(value, np.ndarray) and None not in (about.get("shape") or ()):
        if is_first:
            about |= {"dtype": "array", "shape": [*value.shape], "dtype_numpy": value.dtype.str}
        if [*value.shape] != about["shape"] or not np.can_cast(value.dtype, about["dtype_numpy"]):
            raise InputError(
                f"{key!r} changed its shape or type, which a Tiled server cannot store; describe "
                f"each length that varies as None, {USE_A_FOLDER}"
            )
    elif isinstance(value, float) and is_first:
        about["dtype"] = "number"
    elif isinstance(value, int) and about["dtype"] == "number":
        return float(value)
    elif isinstance(value, float) and about["dtype"] in ("integer", "boolean"):
        if not value.is_integer():
            raise InputError(
                f"{key!r} began as a whole number and then read {value}, which a Tiled server "
                f"cannot store; start it as a float, {USE_A_FOLDER}"
            )
        return int(value)
    return value


def _require_distinct(keys: Document) -> None:
    seen: dict[str, str] = {}
    for key in keys:
        if (other := seen.setdefault(key.lower(), key)) != key:
            raise InputError(
                f"a Tiled server cannot tell {key!r} from {other!r}; rename one, {USE_A_FOLDER}"
            )


def as_runs(client: Any, kind: type = CatalogOfBlueskyRuns) -> Any:
    attributes = client.item["attributes"]
    if SPEC not in attributes["specs"]:
        # A plain `tiled serve` does not know that it holds runs.
        attributes["specs"] = [SPEC, *attributes["specs"]]
    clients = _copy_of(client.structure_clients)
    clients.set("table", _table_client)
    return kind(client.context, item=client.item, structure_clients=clients)


class _Clients(OneShotCachedMap[str, Any]):
    """Tiled's copies share their table, so that using `.v1` would change every later run."""

    def __copy__(self) -> "_Clients":
        return _copy_of(self)


def _copy_of(clients: Any) -> _Clients:
    return _Clients({name: partial(clients.get, name) for name in clients})


def _table_client() -> type:
    import dask
    from tiled.client.dataframe import DataFrameClient

    class TableClient(DataFrameClient):
        def read(self, *arguments: Any, **options: Any) -> Any:
            # Dask would turn a ragged column's arrays into text.
            schema = self.structure().arrow_schema_decoded
            is_ragged = any(field.type.num_fields for field in schema)
            with dask.config.set({"dataframe.convert-string": False} if is_ragged else {}):
                return super().read(*arguments, **options)

    return TableClient
