"""`heartauth setup`: the service's files, and a record of what they displaced."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from heartauthd.common.edits import Content, Edit, apply, check_inside, content_of, edits_towards
from heartauthd.common.errors import BadInput, HeartauthError, Unavailable
from heartauthd.common.locations import shipped
from heartauthd.install import layout, selinux
from heartauthd.install.installation import Installation
from heartauthd.pam.files import enabled_services, renewing

_RECORD = "etc/heartauth/setup-undo.json"
# Several distributions keep /usr/local from the path that sudo searches.
_FOR_SUDO = "usr/sbin/heartauth"
PRIVATE_POLICY = "etc/dbus-1/heartauth-private.conf"
# The last rule wins, and system.d is read in no fixed order. This file is read after all of it.
_LOCAL_POLICY = "etc/dbus-1/system-local.conf"
_INCLUDE = f'  <include ignore_missing="yes">/{PRIVATE_POLICY}</include>\n'


def installation(root: Path, found: Installation, private: bool = False) -> list[Edit]:
    """A package brings its own files, so those of an earlier `setup` are taken away."""
    files, folders = _recorded(root)
    wanted: dict[str, Content | None]
    if found.packaged:
        wanted = {p: c for p, c in files.items() if p not in (PRIVATE_POLICY, _LOCAL_POLICY)}
    else:
        wanted = {**layout.files(found, layout.LOCAL), **layout.enabling_links(found)}
        if found.programs != Path("/usr/bin") and os.access((root / _FOR_SUDO).parent, os.W_OK):
            wanted[_FOR_SUDO] = Content(str(found.programs / "heartauth"), link=True)
    if private:
        wanted[PRIVATE_POLICY] = Content((shipped("systemd") / "dbus-private.conf").read_text())
        wanted[_LOCAL_POLICY] = _including_private(root / _LOCAL_POLICY)
    for place in (_RECORD, *wanted):
        check_inside(root, root / place)
    brief = [root / place for place in wanted if place.startswith(layout.LOCAL.share)]
    if not (edits := edits_towards({root / p: c for p, c in wanted.items()}, brief)):
        return []
    for edit in edits:
        files.setdefault(str(edit.path.relative_to(root)), edit.before)
    if found.packaged:  # What has been put back needs no record, once that is done.
        kept = {p: c for p, c in files.items() if p in (PRIVATE_POLICY, _LOCAL_POLICY)}
        if len(kept) < len(files):
            return edits + _recording(root, kept, folders)
    # First, so that an interrupted run can be undone too.
    return _recording(root, files, folders) + edits


def is_set_up(root: Path) -> bool:
    return (root / _RECORD).exists()


def _recording(root: Path, files: dict[str, Content | None], folders: list[str]) -> list[Edit]:
    new = {f for place in (_RECORD, *files) for f in Path(place).parents if not (root / f).exists()}
    record = {
        "files": {p: c and asdict(c) for p, c in files.items()},
        "folders": sorted({*folders, *map(str, new)}),
    }
    content = Content(json.dumps(record, indent=1)) if files else None
    return edits_towards({root / _RECORD: content}, [root / _RECORD])


def _including_private(path: Path) -> Content:
    content = content_of(path) or Content("<busconfig>\n</busconfig>\n")
    rules, end, rest = content.text.rpartition("</busconfig>")
    if content.link or not end:
        raise BadInput(f"{path} is a link or is damaged", "Replace it by a plain file.")
    return content if _INCLUDE in rules else replace(content, text=rules + _INCLUDE + end + rest)


def install(root: Path, edits: Sequence[Edit]) -> None:
    apply(edits)
    if _is_running_system(root):
        for command in selinux.loading() if selinux.is_on(root) else ():
            _run(*command)
        _run("systemd-sysusers", "heartauth.conf")
        _run("systemctl", "daemon-reload")
        _run("systemctl", "reload", "dbus.service")
        _run("systemctl", "start", *layout.SOCKETS)
        if edits:
            _run("systemctl", "try-restart", *layout.BROKERS)
        _run("systemctl", "restart" if edits else "start", layout.DAEMON)


def removal(root: Path) -> list[Edit]:
    files, _ = _recorded(root)
    if files and (services := enabled_services(root)):
        raise BadInput(
            f"PAM still uses heartauth in {', '.join(services)}",
            "Run `heartauth pam disable` for each first.",
        )
    for place in files:
        check_inside(root, root / place)
    return edits_towards({**{root / p: c for p, c in files.items()}, root / _RECORD: None})


def remove(root: Path, edits: Sequence[Edit]) -> None:
    _, folders = _recorded(root)
    if _is_running_system(root):
        with suppress(Unavailable):  # An interrupted set-up may never have loaded them.
            _run("systemctl", "stop", "heartauth-*", "heartauthd.*")
        if selinux.is_on(root) and not Installation.running().packaged:
            with suppress(Unavailable):
                _run(*selinux.unloading())
    apply(edits)
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):  # It holds other files by now.
            (root / folder).rmdir()
    if _is_running_system(root):
        _run("systemctl", "daemon-reload")
        _run("systemctl", "reload", "dbus.service")


def _recorded(root: Path) -> tuple[dict[str, Content | None], list[str]]:
    if (content := content_of(root / _RECORD)) is None:
        return {}, []
    try:
        record = json.loads(content.text)
        return {p: c and Content(**c) for p, c in record["files"].items()}, list(record["folders"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadInput(f"{root / _RECORD} is damaged", "Restore it, or remove it.") from error


def _is_running_system(root: Path) -> bool:
    return root == Path("/") and Path("/run/systemd/system").is_dir()


def _run(*command: str) -> None:
    try:
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError:
        remedy = "Install it, then run this command again."
        raise Unavailable(f"{command[0]} was not found", remedy) from None
    if result.returncode:
        raise Unavailable(
            f"`{' '.join(command)}` failed: {result.stderr.strip()}", "Then run this command again."
        )


def _after_the_package_is_unpacked() -> None:
    """Takes away what `setup` made for another installation, and renews heartauth's PAM lines."""
    root, found = Path("/"), Installation.running()
    try:
        renewed, warnings = renewing(root, found.helper)
        apply(renewed)
        apply(installation(root, found))
    except HeartauthError as error:
        sys.exit(f"heartauth: {error}")
    for warning in warnings:
        print(f"heartauth: {warning}", file=sys.stderr)


if __name__ == "__main__":
    _after_the_package_is_unpacked()
