"""Ways to choose patterns. Each is a generator that yields a `Request` and is sent the `Frame`."""

from krism.methods.running import METHODS, method_name, start

__all__ = ["METHODS", "method_name", "start"]
