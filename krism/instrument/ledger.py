"""The former names of what is now in `krism.instrument.frame_log`."""

from krism.instrument.frame_log import CHECK, DARK, METERING, PRIMARY, RECHECK
from krism.instrument.frame_log import FrameLog as Ledger

__all__ = ["CHECK", "DARK", "METERING", "PRIMARY", "RECHECK", "Ledger"]
