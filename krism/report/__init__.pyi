from .acquisition import explore, write_report
from .calibration import Step, write_calibration_report
from .comparison import against_truth, write_comparison, write_spot_comparison
from .series import write_series_report
from .summary import write_summary

__all__ = [
    "Step",
    "against_truth",
    "explore",
    "write_calibration_report",
    "write_comparison",
    "write_report",
    "write_series_report",
    "write_spot_comparison",
    "write_summary",
]
