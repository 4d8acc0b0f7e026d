"""Where runs are kept: a folder, a Tiled server, or one packed run.

`runs.open_runs` is the light way in, and `opening.open_catalog` the one through databroker. In a
folder each run's journal and chunks are the record, and Tiled's index derives from them.
"""

import os

# Tiled reads these on import. By default it retries a dead server for 45 s.
os.environ.setdefault("TILED_RETRY_ATTEMPTS", "5")
os.environ.setdefault("TILED_RETRY_TIMEOUT", "10")
