from .acquisition import acquire, lanczos, resume
from .alignment import align
from .calibration import calibrate, calibrate_step, check_calibration, white_reference
from .calibration_records import refit
from .documents import DamageError, documents_of
from .products import coded_image, coded_spectrum
from .records.results import read_frames, read_series, replay
from .series import acquire_series

__all__ = [
    "DamageError",
    "acquire",
    "acquire_series",
    "align",
    "calibrate",
    "calibrate_step",
    "check_calibration",
    "coded_image",
    "coded_spectrum",
    "documents_of",
    "lanczos",
    "read_frames",
    "read_series",
    "refit",
    "replay",
    "resume",
    "white_reference",
]
