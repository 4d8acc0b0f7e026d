"""Writing files so that they appear whole or not at all."""

import errno
import io
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from krism.errors import InputError, KrismError
from krism.files.source import PathLike

# Windows refuses to rename a file that a reader or a virus scanner has open.
RENAME_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_LOCKED_DRAFT = ".krism.part"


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
        (probe := _draft_name(path)).touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; write elsewhere") from None
    return path


@contextmanager
def drafts_of(*paths: PathLike, overwrite: bool = False) -> Iterator[list[Path]]:
    """Yield a scratch file for each path. They take the paths' places if the block succeeds."""
    # Writing through a link keeps the link.
    targets = [check_writable(path, overwrite).resolve() for path in paths]
    try:
        _sweep(targets[-1].parent)
        with ExitStack() as stack:
            drafts = [stack.enter_context(_locked_draft(target)) for target in targets]
            yield drafts
            for draft in drafts:
                force_to_disk(draft)
            _publish(drafts, targets, overwrite)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise KrismError(f"cannot write {paths[-1]}: {cause}; write elsewhere") from error


class ForgivingFile(io.FileIO):
    """A new file that keeps a failure to write until `check`. HDF5 crashes if it meets one."""

    failure: BaseException | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except BaseException as failure:
            self.failure = failure
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as failure:
            self.failure = self.failure or failure
            return 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


def write_whole(path: Path, data: bytes) -> None:
    """Put these bytes at `path`, on the disk itself, in one step. A failure is an `OSError`."""
    draft = _draft_name(path)
    try:
        draft.write_bytes(data)
        force_to_disk(draft)
        replace_patiently(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def force_to_disk(path: Path) -> None:
    """Return once a file's bytes, or a folder's names, would survive a power cut."""
    is_folder = path.is_dir()
    # Windows cannot open a folder, and its file system logs the names by itself.
    if is_folder and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems have no such operation for a folder.
        if not (is_folder and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
    finally:
        os.close(descriptor)


def replace_patiently(source: Path, target: Path) -> Path:
    for pause_s in RENAME_PAUSES_S:
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(pause_s)
    return source.replace(target)


def _draft_name(path: Path, suffix: str = ".part") -> Path:
    return path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}{suffix}")


@contextmanager
def _locked_draft(path: Path) -> Iterator[Path]:
    """The lock ends with the process, so it tells a draft in use from a killed writer's."""
    draft = _draft_name(path, _LOCKED_DRAFT)
    with ExitStack() as stack:
        stack.callback(_discard, draft)
        # Some network file systems have no locks. Then nothing is swept there either.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(_lock_of(draft))
        draft.touch(exist_ok=False)
        yield draft


def _sweep(folder: Path) -> None:
    for draft in folder.glob(f".*{_LOCKED_DRAFT}"):
        with suppress(OSError, NotImplementedError):
            with _lock_of(draft):
                pass
            _discard(draft)


def _lock_of(draft: Path) -> Any:
    from filelock import FileLock

    return FileLock(draft.with_suffix(".lock"), timeout=0)


def _discard(draft: Path) -> None:
    for file in (draft, draft.with_suffix(".lock")):
        file.unlink(missing_ok=True)


def _publish(drafts: list[Path], targets: list[Path], overwrite: bool) -> None:
    """Move every draft into place, or put back what was there."""
    placed: list[Path] = []
    set_aside: dict[Path, Path] = {}
    try:
        for draft, target in zip(drafts, targets, strict=True):
            # Somebody may have taken the name while the draft was being written.
            check_writable(target, overwrite)
            if target != targets[-1] and target.exists():
                set_aside[target] = replace_patiently(target, draft.with_suffix(".old"))
            placed.append(replace_patiently(draft, target))
    except BaseException:
        for target in placed:
            target.unlink()
        for target, old in set_aside.items():
            old.replace(target)
        raise
    for old in set_aside.values():
        old.unlink()
