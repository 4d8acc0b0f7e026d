"""Ways to choose patterns. Each is a generator that yields a `Request` and is sent the `Frame`."""

from krism.methods.handover import carried_over
from krism.methods.running import (
    DEFAULT_FRAMES,
    DEFAULT_METHOD,
    METHODS,
    default_method,
    method_name,
    start,
)

__all__ = [
    "DEFAULT_FRAMES",
    "DEFAULT_METHOD",
    "METHODS",
    "carried_over",
    "default_method",
    "method_name",
    "start",
]
