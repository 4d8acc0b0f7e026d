"""Where Channel Access looks and listens. It is configured through the environment."""

import os
import socket
from collections.abc import Iterable

LOOPBACK = "127.0.0.1"

_searched: list[str] = []


def default_to_loopback() -> None:
    """Fill in what the environment leaves open. An empty address list would broadcast."""
    defaults = {
        "OPHYD_CONTROL_LAYER": "caproto",
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_ADDR_LIST": LOOPBACK,
    }
    for name, value in defaults.items():
        if not os.environ.get(name, "").strip():
            os.environ[name] = value


def start_searching(addresses: Iterable[str]) -> None:
    """Look for PVs at these ``host:port`` addresses, and only at those that sessions named."""
    _searched.extend(addresses)
    _publish_search_list()


def stop_searching(addresses: Iterable[str]) -> None:
    for address in addresses:
        _searched.remove(address)
    _publish_search_list()


def _publish_search_list() -> None:
    os.environ["EPICS_CA_AUTO_ADDR_LIST"] = "NO"
    os.environ["EPICS_CA_ADDR_LIST"] = " ".join(dict.fromkeys(_searched)) or LOOPBACK


def listen_only_on(interface: str, port: int) -> None:
    os.environ.update(
        EPICS_CAS_INTF_ADDR_LIST=interface,
        EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
        EPICS_CAS_BEACON_ADDR_LIST=LOOPBACK,
        EPICS_CA_SERVER_PORT=str(port),
        EPICS_CAS_SERVER_PORT=str(port),
    )


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]
