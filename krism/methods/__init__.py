"""Ways to choose patterns. Each is a generator that yields a `Request` and is sent the `Frame`.

`spec` has their table, and `running` drives one within its `budget`.
"""

import lazy_loader

# The names are in __init__.pyi. The flags are made from `spec`, and --help should not load NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
