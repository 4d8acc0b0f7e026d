"""Which catalog is meant, and how it and its failures are shown without a URL's secrets."""

import os
import re
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from platformdirs import user_data_path

KEY_VARIABLE = "TILED_API_KEY"
URL_SCHEMES = ("http://", "https://")


def catalog_location(given: str | Path | None = None, in_profile: str | None = None) -> str:
    """What was given, else $KRISM_CATALOG, else the profile's, else the user's own folder."""
    location = given or os.environ.get("KRISM_CATALOG") or in_profile
    if not location and os.environ.get("KRISM_PROFILE"):
        from profiles.profile import load_profile

        location = load_profile().catalog
    return str(location or user_data_path("krism", appauthor=False) / "catalog")


def shown(location: str) -> str:
    """A location without a URL's password and query, or anything that follows `api_key=`."""
    if "://" not in location:
        return re.sub(r"(?is)[?&]?api_key=.*", "", location)
    scheme, _, rest = location.partition("://")
    host, slash, path = re.split(r"(?i)[?#]|&?api_key=", rest)[0].partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"


def api_keys(url: str) -> list[str]:
    """The keys in a URL's query, and then the environment's, without the white space around."""
    found = [*parse_qs(urlsplit(url).query).get("api_key", []), os.environ.get(KEY_VARIABLE, "")]
    return [key.strip() for key in found if key.strip()]


def cause_of(error: BaseException) -> str:
    """The first line of the failure at the root, with any URL in it as `shown`."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    line = str(error).strip().partition("\n")[0] or type(error).__name__
    words = re.sub(r"Apikey \S+", "Apikey ...", line).split()
    return " ".join(shown(word.strip("'\"")) if "://" in word else word for word in words)[:300]
