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
# It includes the folder in which the broker of records keeps the bus's rules for each device.
_PRIVATE_POLICY = "etc/dbus-1/heartauth-private.conf"
_DEVICE_POLICIES = "etc/dbus-1/heartauth.d"
# The last rule wins, and system.d is read in no fixed order. This file is read after all of it.
_LOCAL_POLICY = "etc/dbus-1/system-local.conf"
_NO_POLICY = "<busconfig>\n</busconfig>\n"
_INCLUDE = f'  <include ignore_missing="yes">/{_PRIVATE_POLICY}</include>\n'
# Files by their paths from the root. None stands for no file.
Files = dict[str, Content | None]


def installation(root: Path, found: Installation) -> list[Edit]:
    """A package brings its own files, so those of an earlier `setup` are taken away."""
    if root == Path("/"):
        found.check_visible_to_service()
    displaced, folders = _recorded(root)
    own: Files = {
        _PRIVATE_POLICY: Content((shipped("systemd") / "dbus-private.conf").read_text()),
        _LOCAL_POLICY: _including_private(root / _LOCAL_POLICY),
    }
    if not found.packaged:
        own |= layout.files(found, layout.LOCAL) | layout.enabling_links(found)
        if found.programs != Path("/usr/bin") and _is_writable((root / _FOR_SUDO).parent):
            own[_FOR_SUDO] = Content(str(found.programs / "heartauth"), link=True)
    for place in (_RECORD, *displaced, *own):
        check_inside(root, root / place)
    brief = [root / place for place in own if place.startswith(layout.LOCAL.share)]
    edits = edits_towards({root / place: content for place, content in own.items()}, brief)
    for edit in edits:
        displaced.setdefault(str(edit.path.relative_to(root)), edit.before)
    put_back = edits_towards({root / p: before for p, before in displaced.items() if p not in own})
    if not edits and not put_back:
        return []
    # The record is written between the two, so that an interrupted run can be undone too.
    still_displaced = {place: before for place, before in displaced.items() if place in own}
    return put_back + _recording(root, still_displaced, folders) + edits


def keeps_devices_private(root: Path) -> bool:
    local = content_of(root / _LOCAL_POLICY)
    return bool(local and _INCLUDE in local.text) and (root / _PRIVATE_POLICY).exists()


def is_set_up(root: Path) -> bool:
    return (root / _RECORD).exists()


def _recording(root: Path, displaced: Files, folders: list[str]) -> list[Edit]:
    parents = {folder for place in (_RECORD, *displaced) for folder in Path(place).parents}
    new_folders = {str(folder) for folder in parents if not (root / folder).exists()}
    record = {
        "files": {place: before and asdict(before) for place, before in displaced.items()},
        "folders": sorted({*folders, *new_folders}),
    }
    return edits_towards({root / _RECORD: Content(json.dumps(record, indent=1))}, [root / _RECORD])


def _including_private(path: Path) -> Content:
    content = content_of(path) or Content(_NO_POLICY)
    rules, end, rest = content.text.rpartition("</busconfig>")
    if content.link or not end:
        raise BadInput(f"{path} is a link or is damaged", "Replace it by a plain file.")
    return content if _INCLUDE in rules else replace(content, text=rules + _INCLUDE + end + rest)


def install(root: Path, edits: Sequence[Edit]) -> None:
    apply(edits)
    if _is_running_system(root):
        if selinux.is_on(root):
            for command in selinux.loading():
                _run(*command)
        _run("systemd-sysusers", "heartauth.conf")
        _run("systemctl", "daemon-reload")
        _run("systemctl", "reload", "dbus.service")
        _run("systemctl", "start", *layout.SOCKETS)
        if edits:
            _run("systemctl", "try-restart", *layout.BROKERS)
        _run("systemctl", "restart" if edits else "start", layout.DAEMON)


def start_polkit_broker(root: Path) -> None:
    """It runs only once polkit asks heartauth. Without it, the watch shows less of a request."""
    if _is_running_system(root):
        with suppress(Unavailable):  # The service may not be set up yet.
            _run("systemctl", "start", "heartauth-polkit.service")


def removal(root: Path) -> list[Edit]:
    files, _ = _recorded(root)
    if files and (services := enabled_services(root)):
        raise BadInput(
            f"PAM still uses heartauth in {', '.join(services)}",
            "Run `sudo heartauth pam disable --all` first.",
        )
    for place in files:
        check_inside(root, root / place)
    if _LOCAL_POLICY in files and (local := content_of(root / _LOCAL_POLICY)):
        text = local.text.replace(_INCLUDE, "")  # The site's own rules stay, also later ones.
        is_only_ours = text == _NO_POLICY and files[_LOCAL_POLICY] is None
        files[_LOCAL_POLICY] = None if is_only_ours else replace(local, text=text)
    wanted = {root / place: before for place, before in files.items()}
    wanted |= dict.fromkeys([*(root / _DEVICE_POLICIES).glob("*"), root / _RECORD])
    return edits_towards(wanted)


def remove(root: Path, edits: Sequence[Edit]) -> None:
    _, folders = _recorded(root)
    if _is_running_system(root):
        with suppress(Unavailable):  # An interrupted set-up may never have loaded them.
            _run("systemctl", "stop", "heartauth-*", "heartauthd.*")
        if selinux.is_on(root) and not Installation.running().packaged:
            with suppress(Unavailable):
                _run(*selinux.UNLOADING)
    apply(edits)
    for folder in sorted([*folders, _DEVICE_POLICIES], reverse=True):
        with suppress(OSError):  # It holds other files by now.
            (root / folder).rmdir()
    if _is_running_system(root):
        _run("systemctl", "daemon-reload")
        _run("systemctl", "reload", "dbus.service")


def _recorded(root: Path) -> tuple[Files, list[str]]:
    if (content := content_of(root / _RECORD)) is None:
        return {}, []
    try:
        record = json.loads(content.text)
        return {p: c and Content(**c) for p, c in record["files"].items()}, list(record["folders"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadInput(f"{root / _RECORD} is damaged", "Restore it, or remove it.") from error


def _is_writable(folder: Path) -> bool:
    """By root, whoever asks. Some distributions mount /usr read-only."""
    return folder.is_dir() and not os.statvfs(folder).f_flag & os.ST_RDONLY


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
    """What `setup` does, less starting the service, which is left to the package's script."""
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
