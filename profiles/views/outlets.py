"""Where a view appears: in a window, in a notebook's cell, or in a file."""

import os
import sys
from typing import Any

_WINDOWLESS_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def has_screen() -> bool:
    """Whether a view can be seen without a file: in a notebook, or on a desktop."""
    if in_notebook():
        return True
    if os.environ.get("MPLBACKEND", "").lower() in _WINDOWLESS_BACKENDS:
        return False
    desktop = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform in ("win32", "darwin") or bool(desktop)


class NotebookOutput:
    """A picture in the cell that began the run. It keeps updating after that cell has ended."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle: Any = display({"text/plain": "waiting for frames"}, raw=True, display_id=True)

    def show(self, png: bytes) -> None:
        from IPython.display import Image

        self._handle.update(Image(png, format="png"))
