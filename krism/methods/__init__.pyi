from .handover import carried_over
from .running import start
from .spec import DEFAULT_FRAMES, DEFAULT_METHOD, METHODS, QUESTIONS, method_name

__all__ = [
    "DEFAULT_FRAMES",
    "DEFAULT_METHOD",
    "METHODS",
    "QUESTIONS",
    "carried_over",
    "method_name",
    "start",
]
