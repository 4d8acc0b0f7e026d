"""Tiled's client, made into a databroker catalog."""

from functools import partial
from typing import Any

from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from tiled.utils import OneShotCachedMap

SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}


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


def as_runs(client: Any, kind: type = CatalogOfBlueskyRuns) -> Any:
    attributes = client.item["attributes"]
    if SPEC not in attributes["specs"]:
        # A plain `tiled serve` does not know that it holds runs.
        attributes["specs"] = [SPEC, *attributes["specs"]]
    clients = _copy_of(client.structure_clients)
    clients.set("table", _table_client)
    return kind(client.context, item=client.item, structure_clients=clients)
