"""Where heartauth keeps its files, and where it finds those it ships."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

SYSTEM_SOCKET = Path("/run/heartauth/heartauthd.sock")
_PACKAGE = Path(__file__).parent.parent


@dataclass(frozen=True)
class Home:
    """`data` holds the store; `settings` holds config.toml and a site's profiles and models."""

    data: Path
    settings: Path
    socket: Path
    credentials: Path | None = None

    @classmethod
    def at(cls, folder: Path) -> "Home":
        return cls(folder, folder, folder / SYSTEM_SOCKET.name)

    @classmethod
    def for_daemon(cls) -> "Home":
        folder = os.environ.get("HEARTAUTH_HOME")
        home = cls.at(Path(folder)) if folder else cls.system()
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        return replace(home, credentials=Path(credentials)) if credentials else home

    @classmethod
    def system(cls) -> "Home":
        return cls(Path("/var/lib/heartauth"), Path("/etc/heartauth"), SYSTEM_SOCKET)

    @classmethod
    def for_commands(cls) -> "Home":
        """The caller's own store, and the system's settings unless they have their own."""
        if folder := os.environ.get("HEARTAUTH_HOME"):
            return cls.at(Path(folder))
        own = _xdg("XDG_CONFIG_HOME", ".config")
        system = cls.system().settings
        settings = system if system.is_dir() and not own.is_dir() else own
        return cls(_xdg("XDG_DATA_HOME", ".local/share"), settings, SYSTEM_SOCKET)

    @property
    def database(self) -> Path:
        return self.data / "heartauth.db"

    @property
    def key(self) -> Path:
        if self.credentials and (credential := self.credentials / "heartauth.key").exists():
            return credential
        return self.data / "heartauth.key"

    @property
    def guarded(self) -> Path:
        """The users whose sessions must lock if the daemon dies."""
        return self.data / "guarded.json"

    @property
    def records(self) -> Path:
        """The socket of the broker of bonds and account locks."""
        return self.socket.with_name("records.sock")

    @property
    def strength(self) -> Path:
        """The socket of the broker of signal strength."""
        return self.socket.with_name("strength.sock")

    @property
    def config(self) -> Path:
        return self.settings / "config.toml"

    @property
    def profiles(self) -> Path:
        return self.settings / "profiles"

    @property
    def backgrounds(self) -> Path:
        return self.settings / "backgrounds"


def _xdg(variable: str, default: str) -> Path:
    folder = Path(os.environ.get(variable, ""))
    return (folder if folder.is_absolute() else Path.home() / default) / "heartauth"


def shipped(name: str) -> Path:
    """A folder of data: inside the package in a wheel, at the top of a checkout."""
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name
