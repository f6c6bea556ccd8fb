"""This copy of heartauth. Whoever can write to it decides who logs in, so only root may."""

import os
import re
import stat
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import heartauthd
from heartauthd.common.errors import BadInput, Refused

SYSTEM_PYTHON = Path("/usr/bin/python3")
PACKAGED = Path("/usr/lib/heartauth")
# The copy of itself that scripts/install keeps in an installation.
INSTALLER = "source/scripts/install"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # By the unit's sandbox.
_REINSTALL = "Install the package, or run `sudo scripts/install`."


@dataclass(frozen=True)
class Installation:
    python: Path
    programs: Path
    code: tuple[Path, ...]

    @classmethod
    def running(cls) -> "Installation":
        libraries = [Path(sysconfig.get_path(name)) for name in ("purelib", "platlib", "stdlib")]
        code = [Path(heartauthd.__file__).parent, *libraries, Path(sys.prefix) / "pyvenv.cfg"]
        return cls(
            Path(sys.executable), Path(sysconfig.get_path("scripts")), tuple(dict.fromkeys(code))
        )

    @classmethod
    def checked(cls) -> "Installation":
        installation = cls.running()
        installation.check()
        return installation

    @property
    def packaged(self) -> bool:
        return self.programs.parent == PACKAGED

    @property
    def can_repair(self) -> bool:
        return (self.programs.parent / INSTALLER).exists()

    @property
    def helper(self) -> Path:
        return self.programs / "heartauth-pam"

    def check(self) -> None:
        programs = [self.python, self.helper, self.programs / "heartauth", SYSTEM_PYTHON]
        if missing := [path for path in programs if not os.access(path, os.X_OK)]:
            raise Refused(f"{missing[0]} is missing or not executable", _REINSTALL)
        if not re.fullmatch(r"[\w./+@:-]+", f"{self.python}{self.programs}", re.ASCII):
            raise BadInput(f"PAM and systemd would misread the path {self.programs}", _REINSTALL)
        for path in (*programs, *self.code):
            if weak := next(_weak_spots(path), None):
                raise Refused(f"a user other than root can write to {weak}", _REINSTALL)

    def check_visible_to_service(self) -> None:
        for path in (self.python.resolve(), *self.code):
            if any(map(path.is_relative_to, _HIDDEN)):
                raise BadInput(f"the service could not see {path} from its sandbox", _REINSTALL)


def _weak_spots(path: Path) -> Iterator[Path]:
    if not path.exists():
        return
    for folder in {*path.parents, *path.resolve().parents}:
        status = folder.stat()
        # In root's sticky folder, such as /tmp, others can add entries but not replace root's.
        if _writable(status) and not (status.st_uid == 0 and status.st_mode & stat.S_ISVTX):
            yield folder
    if _writable(path.stat()):
        yield path
    for parent, folders, files in os.walk(path):
        # Only an environment that asks for them sees the base Python's own packages.
        folders[:] = [name for name in folders if name != "site-packages"]
        for entry in (f"{parent}/{name}" for name in (*folders, *files)):
            try:
                status = os.stat(entry)  # noqa: PTH116 (speed)
            except OSError:  # A broken link, or a file that another Python has just renamed.
                continue
            if _writable(status):
                yield Path(entry)


def _writable(status: os.stat_result) -> bool:
    by_group = status.st_mode & stat.S_IWGRP and status.st_gid != 0
    return bool(status.st_uid != 0 or status.st_mode & stat.S_IWOTH or by_group)
