"""The compositors whose guard we set up: the file that each reads, and how to give it orders."""

import os
import pwd
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from heartauthd.install import dialects
from heartauthd.install.desktop import Process

_ANSWER_S = 60
_LUA, _CONF = "hypr/hyprland.lua", "hypr/hyprland.conf"


class Config(NamedTuple):
    """The file that the next login reads. If it may be created, it starts as `new`."""

    path: Path
    dialect: dialects.Dialect
    new: str | None = None
    doubt: str = ""  # Why it might be another file after all.


class Compositor(ABC):
    """One that a user is running. Its own environment says where it looks for files."""

    wayland = True

    def __init__(self, process: Process, account: pwd.struct_passwd, root: Path) -> None:
        self.name = process.name
        self.account = account
        self._process = process
        self._root = root
        self.environment = process.environment()
        self._folder = process.folder()
        self._home = self._placed(self.environment.get("HOME") or account.pw_dir)
        config_home = self.environment.get("XDG_CONFIG_HOME")
        self._config_home = self._placed(config_home) if config_home else self._home / ".config"
        self._runtime = self.environment.get("XDG_RUNTIME_DIR") or f"/run/user/{account.pw_uid}"

    @abstractmethod
    def config(self) -> Config: ...

    @abstractmethod
    def start(self, command: str) -> bool:
        """In the session that is running. Returns whether the compositor took the order."""

    @property
    def search_path(self) -> str:
        return f"{self.environment.get('PATH') or os.defpath}:/usr/local/bin"

    def _placed(self, path: str) -> Path:
        return self._root / (self._folder / path).relative_to("/")

    def _named(self) -> Path | None:
        words = [part for word in self._process.command[1:] for part in _option_and_value(word)]
        named = [value for option, value in pairwise(words) if option in ("-c", "--config")]
        return self._placed(named[-1]) if named else None

    def _ask(self, *order: str) -> str | None:
        """As the user. Returns the answer, unless the program failed."""
        with suppress(OSError, subprocess.SubprocessError):
            return subprocess.run(
                order,
                env={"PATH": self.search_path, "XDG_RUNTIME_DIR": self._runtime},
                user=self.account.pw_uid,
                group=self.account.pw_gid,
                extra_groups=[],
                timeout=_ANSWER_S,
                check=True,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
            ).stdout.strip()
        return None


class _Sway(Compositor):
    def config(self) -> Config:
        """With no file of its own it reads i3's, which a new file would put out of use."""
        own = self._config_home / "sway/config"
        homes = (self._home / ".sway/config", own, self._home / ".i3/config")
        if path := self._named() or _first((*homes, self._config_home / "i3/config")):
            return Config(path, dialects.SWAY)
        return Config(own, dialects.SWAY, "include /etc/sway/config\n")

    def start(self, command: str) -> bool:
        socket = f"{self._runtime}/sway-ipc.{self.account.pw_uid}.{self._process.pid}.sock"
        return self._ask("swaymsg", "-s", socket, "exec", command) is not None


class _I3(Compositor):
    wayland = False

    def config(self) -> Config:
        own = self._config_home / "i3/config"
        if path := self._named() or _first((own, self._home / ".i3/config")):
            return Config(path, dialects.I3)
        return Config(own, dialects.I3, "include /etc/i3/config\n")

    def start(self, command: str) -> bool:
        socket = f"{self._runtime}/i3/ipc-socket.{self._process.pid}"
        return self._ask("i3-msg", "-s", socket, f"exec --no-startup-id {command}") is not None


class _Hyprland(Compositor):
    def __init__(self, process: Process, account: pwd.struct_passwd, root: Path) -> None:
        super().__init__(process, account, root)
        # Releases before 0.55 know neither Lua nor this request.
        self._status = self._hyprctl("status")
        self._runs_lua = "configProvider: lua" in (self._status or "")

    def config(self) -> Config:
        """From 0.55, a hyprland.lua in any folder comes before every hyprland.conf.

        Hyprland writes a file when it finds none, so if only one kind exists, it reads that.
        """
        named = self.environment.get("HYPRLAND_CONFIG")
        if path := self._named() or (self._placed(named) if named else None):
            is_lua = path.suffix == ".lua" or (self._runs_lua and path.suffix != ".conf")
            return Config(path, dialects.LUA if is_lua else dialects.HYPRLANG)
        lua, conf = (_first(f / name for f in self._folders) for name in (_LUA, _CONF))
        too_old = self._status is not None and "configProvider" not in self._status
        if too_old or (conf and not lua):
            return Config(conf or self._folders[0] / _CONF, dialects.HYPRLANG)
        doubt = f"Hyprland before 0.55 reads {conf} instead" if conf and not self._status else ""
        return Config(lua or self._folders[0] / _LUA, dialects.LUA, doubt=doubt)

    def start(self, command: str) -> bool:
        """hyprctl can succeed although the order failed, so its answer decides."""
        if self._runs_lua:
            return self._hyprctl("dispatch", f"hl.dsp.exec_cmd({dialects.quoted(command)})") == "ok"
        return self._hyprctl("dispatch", "exec", command) == "ok"

    @cached_property
    def _folders(self) -> list[Path]:
        shared = [*self.environment.get("XDG_CONFIG_DIRS", "").split(":"), "/etc/xdg"]
        return [self._config_home, self._home / ".config", *(self._placed(f) for f in shared if f)]

    def _hyprctl(self, *request: str) -> str | None:
        return self._ask("hyprctl", "--instance", "0", *request)


KINDS: dict[str, type[Compositor]] = {"sway": _Sway, "i3": _I3, "Hyprland": _Hyprland}


def _first(paths: Iterable[Path]) -> Path | None:
    return next(filter(os.path.exists, paths), None)


def _option_and_value(word: str) -> list[str]:
    if word.startswith("--config="):
        return word.split("=", 1)
    return ["-c", word[2:]] if word.startswith("-c") and word != "-c" else [word]
