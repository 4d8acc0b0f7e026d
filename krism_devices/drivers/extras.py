"""What to tell a user whose driver needs an optional package."""

import json
import subprocess
import sys
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from urllib.parse import urlparse
from urllib.request import url2pathname

from krism.errors import HardwareError

_CHECKOUT = Path(__file__).resolve().parents[2]


def install_command(extra: str) -> str:
    """The command that adds an extra to this Python. KRISM installs by path, not by name."""
    if (_CHECKOUT / "pyproject.toml").is_file():
        target = f'-e "{_CHECKOUT}[{extra}]"'
    else:
        target = f'"{_source() or "PATH/TO/krism"}[{extra}]"'
    python = subprocess.list2cmdline([sys.executable])
    # An environment that uv made has no pip.
    installer = f"{python} -m pip install" if find_spec("pip") else f"uv pip install -p {python}"
    return f"{installer} {target}"


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or fail with the command that installs the `extra` that has it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        missing = (error.name or "").partition(".")[0] == package
        state = "is not installed" if missing else f"does not load ({error})"
        raise HardwareError(f"{package} {state}: run {install_command(extra)}") from error


def _source() -> str | None:
    """The folder or wheel that pip installed from, if that is still there."""
    try:
        record = metadata.distribution("krism").read_text("direct_url.json")
    except metadata.PackageNotFoundError:
        return None
    url = urlparse(json.loads(record or "{}").get("url", ""))
    path = url2pathname(url.path)
    return path if url.scheme == "file" and Path(path).exists() else None
