"""Programs that some tests need, and the Debian packages that provide them."""

import os
import re
import shutil

import pytest

PACKAGES = {
    "Xvfb": "xvfb",
    "xrandr": "x11-xserver-utils",
    "chromedriver": "chromium-driver",
}
_REASON = "needs the Debian packages "


def require(*programs):
    """Skip the test unless these are on the PATH. CI installs them all, so there it fails."""
    missing = [PACKAGES.get(name, name) for name in programs if not shutil.which(name)]
    if missing:
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up(_REASON + " ".join(missing))


def advice(skipped):
    """The line that says how to enable these skipped tests, or None if no program would."""
    found = [re.search(_REASON + r"([\w -]+)", str(report.longrepr)) for report in skipped]
    if packages := sorted({name for match in found if match for name in match[1].split()}):
        count = sum(map(bool, found))
        return f"To enable {count} skipped tests: sudo apt-get install {' '.join(packages)}"
    return None
