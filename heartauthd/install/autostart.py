"""Starts `heartauth guard` with sway, Hyprland and i3, which do not lock when logind asks."""

import os
import pwd
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from heartauthd.common.edits import Content, Edit, apply, content_of, edits_towards
from heartauthd.install.screens import Process, processes

_COMMENT = "# Added by heartauth: lock the screen when its wearer leaves."


@dataclass(frozen=True)
class _Kind:
    """`configs` lie in the user's home, the usual one first. A new one starts as `new`."""

    configs: tuple[str, ...]
    new: str
    line: str
    # Has the running compositor start a program.
    now: str


_KINDS = {
    "sway": _Kind(
        (".config/sway/config", ".sway/config"),
        "include /etc/sway/config\n",
        "exec {}",
        "swaymsg -s /run/user/{uid}/sway-ipc.{uid}.{pid}.sock exec",
    ),
    "i3": _Kind(
        (".config/i3/config", ".i3/config"),
        "include /etc/i3/config\n",
        "exec --no-startup-id {}",
        "i3-msg -s /run/user/{uid}/i3/ipc-socket.{pid} exec --no-startup-id",
    ),
    "Hyprland": _Kind(
        (".config/hypr/hyprland.conf",), "", "exec-once = {}", "hyprctl --instance 0 dispatch exec"
    ),
}


class Compositor:
    """One that a user is running."""

    def __init__(
        self, process: Process, account: pwd.struct_passwd, root: Path, program: Path
    ) -> None:
        self.name, self._kind = process.name, _KINDS[process.name]
        self._process, self._account, self._command = process, account, f"{program} guard"
        home = root / account.pw_dir.lstrip("/")
        named = [b for a, b in pairwise(process.command) if a in ("-c", "--config")]
        usual = [home / config for config in self._kind.configs]
        self._config = next((path for path in usual if path.exists()), usual[0])
        if named:
            self._config = root / named[0].lstrip("/") if named[0][:1] == "/" else home / named[0]

    def edits(self) -> list[Edit] | None:
        """None if it has no file that a line could be added to."""
        with self._with_their_rights():
            content = content_of(path := self._config.resolve())
            if content is None and not self._kind.new:
                return None
            content = content or Content(self._kind.new)
            lines = (
                line for line in content.text.splitlines() if not line.lstrip().startswith("#")
            )
            if any("heartauth guard" in line for line in lines):
                return []
            text = f"{content.text.rstrip()}\n\n{_COMMENT}\n{self.line}\n"
            return edits_towards({path: replace(content, text=text)})

    @property
    def line(self) -> str:
        return self._kind.line.format(self._command)

    def apply(self, edits: Sequence[Edit]) -> None:
        with self._with_their_rights():
            apply(edits)

    def start_guard(self) -> bool:
        """In the session that is running. Returns whether the compositor took the order."""
        uid, gid = self._account.pw_uid, self._account.pw_gid
        order = [*self._kind.now.format(uid=uid, pid=self._process.pid).split(), self._command]
        env = {"PATH": os.defpath + ":/usr/local/bin", "XDG_RUNTIME_DIR": f"/run/user/{uid}"}
        with suppress(OSError, subprocess.SubprocessError):
            subprocess.run(
                order,
                env=env,
                user=uid,
                group=gid,
                extra_groups=[],
                timeout=60,
                check=True,
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
            return True
        return False

    @contextmanager
    def _with_their_rights(self) -> Iterator[None]:
        """Root must not follow a user's links. A file in /etc is the administrator's, though."""
        if self._config.is_relative_to("/etc") and ".." not in self._config.parts:
            yield
            return
        groups = os.getgroups()
        os.setgroups([])
        os.setegid(self._account.pw_gid)
        os.seteuid(self._account.pw_uid)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(os.getgid())
            os.setgroups(groups)


def compositors(user: str, root: Path, program: Path) -> list[Compositor]:
    try:
        account = pwd.getpwnam(user)
    except KeyError:
        return []
    found = {p.name: p for p in processes() if p.uid == account.pw_uid and p.name in _KINDS}
    return [Compositor(process, account, root, program) for process in found.values()]


def guard_runs(uid: int | None = None) -> bool:
    return any(
        uid in (None, p.uid) and "guard" in p.command and "heartauth" in " ".join(p.command[:3])
        for p in processes()
    )
