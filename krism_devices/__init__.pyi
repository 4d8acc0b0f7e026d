from .actuators import LCoS, LCRotator, Polarizer, Selector, Shutter
from .camera import Camera
from .instrument import Instrument

__all__ = ["Camera", "Instrument", "LCRotator", "LCoS", "Polarizer", "Selector", "Shutter"]
