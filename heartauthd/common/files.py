"""Writes files so that a crash or a full disk leaves the old content or the new, never a part."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from heartauthd.common.errors import BadInput


@contextmanager
def atomically(path: Path, mode: int, replace: bool = True) -> Iterator[IO[bytes]]:
    """Without `replace`, an existing file raises `FileExistsError` and stays."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            os.fchmod(descriptor, mode)
            yield file
            file.flush()
            os.fsync(descriptor)
        if replace:
            Path(name).replace(path)
        else:
            _place(name, path)
        sync_folder(path.parent)
    finally:
        Path(name).unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """So that a new or removed name outlasts a crash."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _place(name: str, path: Path) -> None:
    try:
        os.link(name, path)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP):
            raise
        # The FAT of a USB stick has no links, so the name is claimed first.
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        Path(name).replace(path)


def write_new(path: Path, content: bytes, owner: tuple[int, int] | None) -> None:
    """Write a private file that the user named, for the uid and gid of `owner`."""
    check_new(path)
    with _writing(path), atomically(path, 0o600, replace=False) as file:
        file.write(content)
        if owner:
            with suppress(PermissionError):  # Nor has FAT any owners.
                os.fchown(file.fileno(), *owner)


def check_new(path: Path) -> None:
    """A link counts as being there, wherever it leads."""
    if os.path.lexists(path):
        raise BadInput(f"{path} is already there", "Choose another name, or remove it first.")
    check_output(path)


def write_output(path: Path, content: bytes, mode: int = 0o600) -> None:
    """Write a file that the user named."""
    check_output(path)
    with _writing(path), atomically(path, mode) as file:
        file.write(content)


def check_output(path: Path) -> None:
    """Fail before the work whose result would have nowhere to go."""
    with _writing(path):
        if path.exists() and not path.is_file():
            raise BadInput(f"cannot write {path}: it is not a regular file")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise BadInput(f"cannot write {path}: {path.parent} is not a folder you can write to")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from error
