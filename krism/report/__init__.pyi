from .acquisition import write_report
from .calibration import Step, write_calibration_report
from .comparison import write_comparison
from .summary import write_summary

__all__ = ["Step", "write_calibration_report", "write_comparison", "write_report", "write_summary"]
