from .acquisition import acquire, acquire_series, lanczos, resume
from .alignment import align
from .calibration import calibrate, calibrate_step, check_calibration, white_reference
from .calibration_records import refit
from .documents import DamageError, documents_of
from .products import coded_image, coded_spectrum
from .questions import classify, measure_image, measure_spectrum, read_maps
from .records.results import read_frames, read_series, replay
from .stubs import parked

__all__ = [
    "DamageError",
    "acquire",
    "acquire_series",
    "align",
    "calibrate",
    "calibrate_step",
    "check_calibration",
    "classify",
    "coded_image",
    "coded_spectrum",
    "documents_of",
    "lanczos",
    "measure_image",
    "measure_spectrum",
    "parked",
    "read_frames",
    "read_maps",
    "read_series",
    "refit",
    "replay",
    "resume",
    "white_reference",
]
