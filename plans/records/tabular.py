"""Reading a stream as Tiled keeps it, a table and arrays, and checking what comes back.

Listing runs imports this module, so NumPy is imported only where a value is read.
"""

import io
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

TABLE = "internal"
BLOCK_BYTES = 32 * 2**20
ALTERED, MISSING = "is not as it was stored", "is missing"


class UnreadableArray(Exception):
    """Raised by an array's reader, with `ALTERED` or `MISSING`."""


def checksum_of(value: Any) -> int:
    """The CRC-32 of an array, a text or a number, which no change of a number's type alters."""
    import numpy as np

    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    text = repr(value + 0.0) if isinstance(value, int | float) else str(value)
    return zlib.crc32(text.encode(errors="backslashreplace"))


def checksum_fault(keys: Sequence[str], expected: int, values: Mapping[str, Any]) -> str | None:
    found = checksum_of(str([checksum_of(values[key]) for key in keys]))
    return None if found == expected else readback_fault(values) or "a value"


def readback_fault(values: Mapping[str, Any]) -> str | None:
    """The key of an array that contradicts what the instrument read back with it."""
    import numpy as np

    for key, value in values.items():
        if not isinstance(value, np.ndarray):
            continue
        stem, _, kind = key.rpartition("_")
        if kind == "image" and isinstance(mean := values.get(f"{stem}_mean_counts"), float):
            if not math.isclose(value.mean(), mean, rel_tol=1e-12):
                return key
        elif kind == "pattern" and f"{stem}_checksum" in values:
            if checksum_of(value) & 0x7FFFFFFF != values[f"{stem}_checksum"]:
                return key
        elif kind == "bytes" and not _is_whole_attachment(value.tobytes()):
            return key
    return None


def _is_whole_attachment(data: bytes) -> bool:
    import zipfile

    try:
        return (
            zipfile.ZipFile(io.BytesIO(data)).testzip() is None if b"PK" in data[:2] else any(data)
        )
    except Exception:  # zipfile has a dozen ways to say that an archive is broken.
        return False


def served_parts(stream: Any) -> tuple[list[dict[str, Any]], Mapping[str, Any]]:
    """The rows of a served stream's whole events, and its arrays."""
    nodes = dict(stream.base.items())
    if TABLE not in nodes:
        return [], {}
    table = _served(nodes.pop(TABLE).read).drop_duplicates(["seq_num", "time"])
    # During a run, the table may have grown since the arrays were listed.
    whole = min((array.shape[0] for array in nodes.values()), default=len(table))
    return table[:whole].to_dict("records"), {key: _Rows(node) for key, node in nodes.items()}


class _Rows:
    """A served array, read a block of events at a time, as each request has a high fixed cost."""

    def __init__(self, array: Any) -> None:
        self._array = array
        row_bytes = math.prod(n or BLOCK_BYTES for n in array.shape[1:]) * array.dtype.itemsize
        self._block_rows = max(BLOCK_BYTES // max(row_bytes, 1), 1)
        self._first, self._block = -1, list[Any]()

    def __getitem__(self, index: int) -> Any:
        import numpy as np

        first = index - index % self._block_rows
        if first != self._first:
            last = min(first + self._block_rows, self._array.shape[0])
            try:
                self._block, self._first = _served(lambda: self._array[first:last]), first
            except UnreadableArray:
                if self._block_rows == 1:
                    raise
                self._first, self._block_rows = -1, 1
                return self[index]
        row = self._block[index - first]
        return np.array(row if isinstance(row, np.ndarray | np.generic) else row.tolist())


def _served(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except Exception as error:
        # A server that answers, but with an error of its own, could not read its files.
        if getattr(getattr(error, "response", None), "status_code", None) == 500:
            raise UnreadableArray("cannot be read by the server") from None
        raise
