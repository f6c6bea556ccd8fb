"""Starts `heartauth guard` with compositors, which do not lock when logind asks."""

import os
import pwd
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from heartauthd.common.edits import Content, Edit, apply, content_of, edits_towards
from heartauthd.common.errors import Refused, Unavailable
from heartauthd.install import dialects
from heartauthd.install.compositors import KINDS, Compositor
from heartauthd.install.screens import Process, processes

# Root writes only here. A user's process can name any file as its configuration.
_ADMINISTRATORS = ("/etc/sway", "/etc/i3", "/etc/hypr")
# The compositors whose files we leave alone: where the line goes, and the line.
_BY_HAND = {
    "niri": ("~/.config/niri/config.kdl", 'spawn-at-startup "sh" "-c" {quoted}'),
    "river": ("~/.config/river/init", "{command} &"),
    "labwc": ("~/.config/labwc/autostart", "{command} &"),
    "wayfire": ("~/.config/wayfire.ini, under [autostart]", "heartauth = {command}"),
}


class Autostart:
    """The guard's line in the configuration of a running compositor."""

    def __init__(self, compositor: Compositor, program: Path) -> None:
        self.compositor = compositor
        self._program = program
        with _rights_of(compositor.account):
            self.config = compositor.config()

    def edits(self) -> list[Edit]:
        """None are needed if the line is there. Raises if it cannot be added."""
        named = self.config.path
        dialect = self.config.dialect
        with self._rights():
            content = content_of(path := Path(os.path.realpath(named)))
            if content and dialect.starts_guard(content.text):
                return []
            if content is None and self.config.new is not None:
                content = Content(self.config.new)
            elif content is None or content.link:
                raise Unavailable(f"{named} does not exist")
            if not _is_writable(path):
                raise self._unwritable()
            if not dialect.can_name(self._program):
                raise Unavailable(
                    f"{self.compositor.name} would misread the path {self._program}",
                    "Link to it from a folder on your PATH.",
                )
            text = dialect.with_guard(content.text, self._program)
            return edits_towards({path: replace(content, text=text)})

    @property
    def line(self) -> str:
        dialect = self.config.dialect
        return dialect.line(self._program if dialect.can_name(self._program) else Path("heartauth"))

    def apply(self, edits: Sequence[Edit]) -> None:
        with self._rights():
            apply(edits)

    def start_guard(self) -> bool:
        return self.compositor.start(dialects.command(self._program))

    def _unwritable(self) -> Unavailable:
        return Unavailable(f"{self.compositor.account.pw_name} may not change {self.config.path}")

    @contextmanager
    def _rights(self) -> Iterator[None]:
        path = self.config.path
        if ".." not in path.parts and any(map(path.is_relative_to, _ADMINISTRATORS)):
            yield
        else:
            try:
                with _rights_of(self.compositor.account):
                    yield
            except Refused as error:  # Its advice, to use sudo, would not help.
                raise self._unwritable() from error


@contextmanager
def _rights_of(account: pwd.struct_passwd) -> Iterator[None]:
    """Root must not follow a user's links."""
    groups = os.getgroups()
    os.setgroups(os.getgrouplist(account.pw_name, account.pw_gid))
    os.setegid(account.pw_gid)
    os.seteuid(account.pw_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(os.getgid())
        os.setgroups(groups)


def _is_writable(path: Path) -> bool:
    """A file is replaced whole, so its folder counts too."""
    folder = next(filter(os.path.exists, path.parents))
    places = filter(os.path.exists, (path, folder))
    return all(os.access(place, os.W_OK, effective_ids=True) for place in places)


def _running(user: str) -> dict[str, Process]:
    """The first process of each name: a later one is likely to be nested in it."""
    try:
        uid = pwd.getpwnam(user).pw_uid
    except KeyError:
        return {}
    return {p.name: p for p in sorted(processes(), reverse=True) if p.uid == uid}


def autostarts(user: str, root: Path, program: Path) -> list[Autostart]:
    return [
        Autostart(KINDS[name](process, pwd.getpwnam(user), root), program)
        for name, process in _running(user).items()
        if name in KINDS
    ]


def by_hand(user: str, program: Path) -> list[tuple[str, str, str]]:
    """The other compositors that the user runs, each with a place and the line to put there."""
    command = dialects.command(program)
    running = _running(user)
    return [
        (name, place, line.format(command=command, quoted=dialects.quoted(command)))
        for name, (place, line) in _BY_HAND.items()
        if name in running
    ]


def guard_runs(uid: int | None = None) -> bool:
    """One that follows the daemon of another HEARTAUTH_HOME does not count."""
    return any(
        uid in (None, p.uid)
        and "guard" in p.command
        and "heartauth" in " ".join(p.command[:3])
        and p.environment().get("HEARTAUTH_HOME") in (None, os.environ.get("HEARTAUTH_HOME"))
        for p in processes()
    )
