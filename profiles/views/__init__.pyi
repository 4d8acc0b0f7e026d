from .callbacks import AlignmentView, LiveView, MapView
from .viewer import has_screen, on_show

__all__ = ["AlignmentView", "LiveView", "MapView", "has_screen", "on_show"]
