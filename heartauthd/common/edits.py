"""Changes to system files, which are worked out and shown before any is made."""

import difflib
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from heartauthd.common.errors import BadInput, Refused, Unavailable
from heartauthd.common.files import atomically
from heartauthd.common.text import say


@dataclass(frozen=True)
class Content:
    """A file's text, or a symbolic link's target."""

    text: str
    link: bool = False
    mode: int = 0o644


def content_of(path: Path) -> Content | None:
    try:
        if path.is_symlink():
            return Content(str(path.readlink()), link=True)
        if path.exists() and not path.is_file():
            raise BadInput(f"{path} is not a regular file")
        # Any bytes survive this, so a file in another encoding is put back as it was.
        return Content(
            path.read_bytes().decode(errors="surrogateescape"), mode=path.stat().st_mode & 0o7777
        )
    except FileNotFoundError:
        return None
    except OSError as error:
        raise failure_at(path, error) from error


@dataclass(frozen=True)
class Edit:
    """None stands for no file. A `brief` edit is shown by its name alone."""

    path: Path
    before: Content | None
    after: Content | None
    brief: bool = False

    def shown(self) -> Iterator[str]:
        if self.after is None:
            yield f"remove {self.path}"
            return
        linked = f" -> {self.after.text}" if self.after.link else ""
        yield f"{'change' if self.before else 'create'} {self.path}{linked}"
        if not linked and not self.brief:
            before = self.before.text.splitlines() if self.before else []
            lines = list(difflib.unified_diff(before, self.after.text.splitlines(), lineterm=""))
            yield from (f"    {line}" for line in lines[2:])


def edits_towards(wanted: dict[Path, Content | None], brief: Sequence[Path] = ()) -> list[Edit]:
    edits = (Edit(path, content_of(path), after, path in brief) for path, after in wanted.items())
    return [edit for edit in edits if edit.before != edit.after]


def check_inside(root: Path, path: Path) -> None:
    """An absolute link in a tree under --root would lead to this machine's own files."""
    if not path.parent.resolve().is_relative_to(root):
        raise BadInput(f"{path} leads outside {root}")


def show(edits: Sequence[Edit]) -> None:
    for edit in edits:
        for line in edit.shown():
            say(line.expandtabs())


def agreed(edits: Sequence[Edit], dry_run: bool, yes: bool) -> bool:
    """Shows them, asks at a terminal, and returns whether they are to be made."""
    if not edits:
        say("Nothing to change.")
        return False
    show(edits)
    if dry_run:
        return False
    if not yes and sys.stdin.isatty():
        print("Make these changes? [y/N]: ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise BadInput("nothing was changed")
    return True


def apply(edits: Sequence[Edit]) -> None:
    for edit in edits:
        if content_of(edit.path) != edit.before:
            raise Unavailable(f"{edit.path} changed meanwhile", "Run the command again.")
    umask = os.umask(0o022)
    try:
        for edit in edits:
            _write(edit.path, edit.after)
    finally:
        os.umask(umask)


def _write(path: Path, content: Content | None) -> None:
    try:
        if content is None or content.link:
            path.unlink(missing_ok=True)
        if content is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        if content.link:
            return path.symlink_to(content.text)
        with atomically(path, content.mode) as file:
            if path.is_file():
                os.fchown(file.fileno(), path.stat().st_uid, path.stat().st_gid)
            file.write(content.text.encode(errors="surrogateescape"))
    except OSError as error:
        raise failure_at(path, error) from error


def failure_at(path: Path, error: OSError) -> Refused | Unavailable:
    if isinstance(error, PermissionError):
        return Refused(f"changing {path} needs root", "Run the command with sudo.")
    return Unavailable(f"cannot change {path}: {error.strerror}")
