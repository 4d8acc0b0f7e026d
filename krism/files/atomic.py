"""Writing files so that they appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from krism.errors import InputError, KrismError
from krism.files.source import PathLike


def check_writable(path: PathLike, overwrite: bool = False) -> Path:
    """Refuse a path at which no file can be written, or which is taken."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file name")
        if not path.parent.is_dir():
            raise InputError(f"there is no folder {path.parent}; create it, or write elsewhere")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"{path} exists; choose another name, or pass --overwrite (overwrite=True)"
            )
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file; give a file name")
        # Permission bits do not tell about read-only disks, or about Windows.
        _new_draft(path).unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; write elsewhere") from None
    return path


@contextmanager
def drafts_of(*paths: Path, overwrite: bool = False) -> Iterator[list[Path]]:
    """Yield a scratch file for each path. They take the paths' places if the block succeeds."""
    # Writing through a link keeps the link.
    targets = [check_writable(path, overwrite).resolve() for path in paths]
    drafts: list[Path] = []
    try:
        drafts.extend(_new_draft(target) for target in targets)
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        _publish(drafts, targets, overwrite)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise KrismError(f"cannot write {paths[-1]}: {cause}; write elsewhere") from error
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _new_draft(path: Path) -> Path:
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.part")
    draft.touch(exist_ok=False)
    return draft


def _publish(drafts: list[Path], targets: list[Path], overwrite: bool) -> None:
    """Move every draft into place, or put back what was there."""
    placed: list[Path] = []
    set_aside: dict[Path, Path] = {}
    try:
        for draft, target in zip(drafts, targets, strict=True):
            # Somebody may have taken the name while the draft was being written.
            check_writable(target, overwrite)
            if target != targets[-1] and target.exists():
                set_aside[target] = target.replace(draft.with_suffix(".old"))
            placed.append(draft.replace(target))
    except BaseException:
        for target in placed:
            target.unlink()
        for target, old in set_aside.items():
            old.replace(target)
        raise
    for old in set_aside.values():
        old.unlink()
