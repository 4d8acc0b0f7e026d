"""Bluesky plans and stubs, and the record that a run leaves."""

from krism.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "acquire": "plans.acquisition",
        "align": "plans.alignment",
        "calibrate": "plans.calibration",
        "calibrate_step": "plans.calibration",
        "check_calibration": "plans.calibration",
        "refit": "plans.calibration_records",
        "white_reference": "plans.calibration",
        "coded_image": "plans.products",
        "coded_spectrum": "plans.products",
        "lanczos": "plans.acquisition",
        "read_frames": "plans.results",
        "replay": "plans.results",
        "resume": "plans.acquisition",
    },
)
