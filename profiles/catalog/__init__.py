"""Where runs are kept: a folder with Tiled embedded, a Tiled server, or one packed run."""

import os

# Tiled reads these on import. By default it retries a dead server for 45 s.
os.environ.setdefault("TILED_RETRY_ATTEMPTS", "5")
os.environ.setdefault("TILED_RETRY_TIMEOUT", "10")
