"""Pages and figures that show a result or a calibration."""

from krism.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "Step": "krism.report.calibration",
        "write_calibration_report": "krism.report.calibration",
        "write_report": "krism.report.acquisition",
        "write_summary": "krism.report.summary",
    },
)
