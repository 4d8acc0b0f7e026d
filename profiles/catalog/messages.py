"""Locations and failures as they are shown, without the secrets that they may hold."""

import os
import re
from urllib.parse import parse_qs, urlsplit

KEY_VARIABLE = "TILED_API_KEY"
URL_SCHEMES = ("http://", "https://")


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


def size_text(size_bytes: int | None) -> str:
    if size_bytes is None:
        return ""
    if size_bytes < 999_500:
        return f"{size_bytes / 1e3:.0f} kB"
    return f"{size_bytes / 1e6:.1f} MB" if size_bytes < 1e9 else f"{size_bytes / 1e9:.2f} GB"
