"""Put an emulator on a port that pyserial can open: a loopback socket, or a pty."""

import os
import select
import socket
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from krism_devices.network import LOOPBACK, reserved_port
from sim_iocs.emulators.base import Emulator


class Server(ABC):
    """Serves from a thread of its own. `port` stays the same across `unplug` and `plug`."""

    port: str

    def __init__(self, emulator: Emulator) -> None:
        self.emulator = emulator
        self._thread: threading.Thread | None = None
        self.plug()

    def plug(self) -> None:
        if self._thread is None:
            self._connect()
            self._stop_sender, self._stop = socket.socketpair()
            self._thread = threading.Thread(target=self._serve, daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        if self._thread is not None:
            self._stop_sender.close()
            self._thread.join()
            self._thread = None
            self._stop.close()
            self._disconnect()

    def close(self) -> None:
        self.unplug()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _connect(self) -> None:
        """Open the port."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Close the port."""

    @abstractmethod
    def _serve(self) -> None:
        """Answer what arrives, until unplugged."""

    def _readable(self, descriptor: int) -> bool:
        """Waits for input. False once unplugged."""
        return (
            self._stop.fileno() not in select.select([descriptor, self._stop.fileno()], [], [])[0]
        )

    def _relay(
        self, descriptor: int, read: Callable[[], bytes], write: Callable[[bytes], object]
    ) -> None:
        while self._readable(descriptor) and (data := read()):
            for piece in self.emulator.receive(data):
                with suppress(OSError):  # a device finishes its move, listened to or not
                    write(piece)


class SocketServer(Server):
    """One driver at a time, on 127.0.0.1. The next connection is served when this one closes."""

    def __init__(self, emulator: Emulator) -> None:
        self._held = ExitStack()
        self._number = self._held.enter_context(reserved_port())
        self.port = f"socket://{LOOPBACK}:{self._number}"
        super().__init__(emulator)

    def close(self) -> None:
        super().close()
        self._held.close()

    def _connect(self) -> None:
        self._listener = socket.create_server((LOOPBACK, self._number))

    def _disconnect(self) -> None:
        self._listener.close()

    def _serve(self) -> None:
        while self._readable(self._listener.fileno()):
            with suppress(ConnectionError):
                self._serve_connection(self._listener.accept()[0])

    def _serve_connection(self, connection: socket.socket) -> None:
        with connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._relay(connection.fileno(), lambda: connection.recv(4096), connection.sendall)


class PtyServer(Server):
    """`port` is a link to the pty, like those in /dev/serial/by-id. Windows has no ptys."""

    def __init__(self, emulator: Emulator) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="krism-pty-")
        self.port = str(Path(self._folder.name) / "tty")
        super().__init__(emulator)

    def close(self) -> None:
        super().close()
        self._folder.cleanup()

    def _connect(self) -> None:
        if sys.platform == "win32":
            raise OSError("Windows has no ptys: use SocketServer")
        import tty

        # The driver's end stays open here too, or reading fails between two drivers.
        self._device_end, self._driver_end = os.openpty()
        tty.setraw(self._driver_end)
        os.set_blocking(self._device_end, False)
        Path(self.port).symlink_to(os.ttyname(self._driver_end))
        os.write(self._device_end, self.emulator.power_up_bytes)

    def _disconnect(self) -> None:
        Path(self.port).unlink()
        os.close(self._device_end)
        os.close(self._driver_end)

    def _serve(self) -> None:
        end = self._device_end
        self._relay(end, lambda: os.read(end, 4096), lambda piece: os.write(end, piece))
