"""What the operator sees while the instrument works."""

from krism.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "AlignmentView": "profiles.views.callbacks",
        "LiveView": "profiles.views.callbacks",
        "has_screen": "profiles.views.outlets",
    },
)
