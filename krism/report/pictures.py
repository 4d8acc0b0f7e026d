"""The colours of the reports, for other views."""

from krism.display.pictures import BLUE, RED

__all__ = ["BLUE", "RED"]
