from .callbacks import AlignmentView, LiveView
from .outlets import has_screen

__all__ = ["AlignmentView", "LiveView", "has_screen"]
