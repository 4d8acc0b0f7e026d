"""Which catalog is meant when none is named."""

import os
from pathlib import Path

from platformdirs import user_data_path


def catalog_location(given: str | Path | None = None, in_profile: str | None = None) -> str:
    """What was given, else $KRISM_CATALOG, else the profile's, else the user's own folder."""
    location = given or os.environ.get("KRISM_CATALOG") or in_profile
    if not location and os.environ.get("KRISM_PROFILE"):
        from profiles.profile import load_profile

        location = load_profile().catalog
    return str(location or user_data_path("krism", appauthor=False) / "catalog")
