"""Checks each part that a login or a lock depends on."""

import asyncio
import os
import pwd
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from heartauthd.bluetooth import access, diagnosis, discovery
from heartauthd.bluetooth.bluez import open_bluez
from heartauthd.bluetooth.errors import bluetooth_errors
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import SET_UP, Records
from heartauthd.common import groups
from heartauthd.common.config import load_config
from heartauthd.common.errors import HeartauthError, NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.daemon.local import Local
from heartauthd.daemon.server.table import StandAlone
from heartauthd.daemon.sessions.logind import sessions_now
from heartauthd.install import desktop, selinux, service
from heartauthd.install.installation import Installation
from heartauthd.ipc import protocol
from heartauthd.ipc.client import running_daemon
from heartauthd.matching.engine import not_enrolled
from heartauthd.pam.files import enabled_services, renewing
from heartauthd.pam.helper import PASSWORD_SOCKET

_GUARD = "Run `sudo heartauth start` in your session, or start `heartauth guard` with it."
_ENABLE = "Run `sudo heartauth pam enable SERVICE`"
_NO_DEVICE = "there is none to check yet"
_LET_GO = {"paused": "let go for the pause", "logged-out": "let go until its owner logs in"}
_LOCKING_S = 15.0


class Finding(Struct, frozen=True):
    check: str
    ok: bool
    detail: str
    fix: str = ""


async def examine(home: Home, root: Path, user: str, try_lock: bool = False) -> list[Finding]:
    system = _Checks(home, root, user)
    checks = {
        "settings": system.settings,
        "adapter": system.adapter,
        "daemon": system.daemon,
        "store": system.store,
        "device": system.device,
        "PAM": system.pam,
        "locker": system.locker,
        "bonds": system.bonds,
        "presence": system.presence,
        "privacy": system.privacy,
    }
    if selinux.is_on(root):
        checks["SELinux"] = system.selinux
    if try_lock:
        checks["lock"] = system.lock
    findings = []
    for name, check in checks.items():
        try:
            findings.append(Finding(name, True, await check()))
        except HeartauthError as error:
            findings.append(Finding(name, False, error.cause, error.remedy))
    return findings


class _Checks:
    """Each check returns what it found, or raises the fault with its fix."""

    def __init__(self, home: Home, root: Path, user: str) -> None:
        self._home = home
        self._root = root
        self._user = user
        self._client = running_daemon(home)
        system = Home.system()
        is_installed = bool(self._client) or system.config.exists()
        self._settings = system if is_installed and home.socket == system.socket else home
        self._is_system = self._settings == system

    async def settings(self) -> str:
        config = load_config(self._settings.config)
        for fault in Catalogue.load(self._settings.profiles).faults.values():
            raise fault
        found = f"the configuration and profiles in {self._settings.settings} are valid"
        if unknown := config.unknown_names():
            found += f", but this machine does not know {', '.join(unknown)}"
        if any(map(groups.is_group, unknown)):  # Its settings take their safe side for everyone.
            raise Unavailable(found, "Correct the group's name, and run `sudo heartauth reload`.")
        return found

    async def adapter(self) -> str:
        await discovery.scan(0.2)
        return "Bluetooth is on and can scan"

    async def daemon(self) -> str:
        own = Installation.running()
        if service.is_set_up(self._root) and service.installation(self._root, own):
            raise Unavailable("the service's files are those of another release", SET_UP)
        if not self._client:
            fix = "Run `sudo heartauth setup`; if you have, see `systemctl status heartauthd`."
            raise Unavailable(f"nothing answers at {self._home.socket}", fix)
        await self._client.ask(protocol.Hello())
        return f"it answers at {self._home.socket}"

    async def store(self) -> str:
        backend = self._client or StandAlone(Local.stand_alone(self._home))
        if not (summaries := await backend.ask(protocol.List(self._user))):
            raise not_enrolled(self._user)
        if not any(summary.address for summary in summaries):
            raise Unavailable(
                f"no wearable is enrolled for {self._user!r}",
                "Run `sudo heartauth enroll --add` with it.",
            )
        if self._client:
            status = await self._client.ask(protocol.Status(self._user))
            if status.warnings:
                fix = "Unless the settings are at fault, check the free disk space and memory."
                raise Unavailable("; ".join(status.warnings), fix)
        return f"{self._user!r} has {len(summaries)} enrolment(s)"

    async def device(self) -> str:
        if not self._client:
            return await self._device_without_daemon()
        try:
            status = await self._client.ask(protocol.Status(self._user))
        except NotEnrolled:
            return _NO_DEVICE
        if faulty := [device for device in status.devices if device.fault]:
            remedies = dict.fromkeys(device.remedy or "" for device in faulty)
            raise Unavailable("; ".join(str(each.fault) for each in faulty), " ".join(remedies))
        absent = _LET_GO.get(status.reason_code or "", "not connected just now")
        states = []
        for device in status.devices:
            state = f"{device.model} {device.address} is "
            state += "connected" if device.connected else absent
            states.append(f"{state} ({device.warning})" if device.warning else state)
        return "; ".join(states) or _NO_DEVICE

    async def _device_without_daemon(self) -> str:
        if not (devices := await Local.stand_alone(self._home).devices_of(self._user)):
            return _NO_DEVICE
        records = Records(self._home.records)
        catalogue = Catalogue.load(self._home.profiles)
        with bluetooth_errors("the device"):
            async with open_bluez() as bluez:
                for device in devices:
                    if fault := await diagnosis.known_obstacle(bluez, records, device, catalogue):
                        raise fault
        return "BlueZ knows of nothing that stands in its way"

    async def pam(self) -> str:
        services = enabled_services(self._root)
        if not services:
            raise Unavailable("no PAM service uses heartauth", f"{_ENABLE} for your lock screen.")
        renewed, warnings = renewing(self._root, Installation.running().helper)
        if outdated := [edit.path.name for edit in renewed if edit.path.name in services]:
            raise Unavailable(f"the lines in {', '.join(outdated)} are out of date", SET_UP)
        if warnings:
            raise Unavailable(" ".join(warnings).removesuffix("."), f"{_ENABLE} again.")
        for name, words in services.items():
            helpers = [word for word in words if word.endswith("heartauth-pam")]
            if not all(os.access(helper, os.X_OK) for helper in helpers):
                raise Unavailable(f"{name} names a helper that is not there", f"{_ENABLE} again.")
        if not any("vouch" in words for words in services.values()):
            raise Unavailable(
                "no PAM service tells heartauth of your password (none vouches)",
                f"{_ENABLE} for the one that you log in with.",
            )
        if self._is_system and not self._home.socket.with_name(PASSWORD_SOCKET).is_socket():
            raise Unavailable("the password service for lock screens is not running", SET_UP)
        return f"enabled for {', '.join(services)}"

    async def selinux(self) -> str:
        await access.check_selinux()
        if not self._home.socket.is_socket():
            return "heartauth's module cannot be checked until the daemon's socket is there"
        selinux.check_edition(self._root, self._home.socket)
        return "heartauth's module is loaded"

    async def locker(self) -> str:
        uid = self._uid()
        if desktop.guard_runs(uid):
            return "`heartauth guard` runs"
        if not load_config(self._settings.config).locks(self._user):
            return "the continuous lock is off; `sudo heartauth lock on` turns it on"
        try:
            sessions = await sessions_now(self._user)
        except Unavailable as error:
            error.remedy = "Start systemd-logind, or use `heartauth guard`."
            raise
        if not any(session.at_the_machine for session in sessions):
            return f"{self._user!r} is logged out, so there is no screen to lock"
        if not (found := desktop.programs_of(uid) & desktop.OBEY_LOGIND):
            raise Unavailable("no program was found that locks the screen when logind asks", _GUARD)
        return f"{min(found)} runs"

    async def lock(self) -> str:
        if not self._client:
            raise Unavailable("a lock cannot be tried without the daemon")
        uid = self._uid()
        await self._client.ask(protocol.Lock(self._user))
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOCKING_S):
                while not await desktop.is_locked(self._user, uid):  # noqa: ASYNC110
                    await asyncio.sleep(0.25)
                return "the screen locked"
        raise Unavailable(f"the screen was not seen to lock within {_LOCKING_S:.0f} s", _GUARD)

    def _uid(self) -> int:
        try:
            return pwd.getpwnam(self._user).pw_uid
        except KeyError:
            cause = f"this machine has no user {self._user!r}"
            raise Unavailable(cause, "Check the name.") from None

    async def bonds(self) -> str:
        if self._home.records.is_socket():
            return "a device that someone else pairs anew earns no trust, nor does a locked account"
        blind = "no broker checks bonds and account locks, so a bond can be replaced unseen"
        if self._is_system:
            raise Unavailable(blind, SET_UP)
        return f"outside the system's service, {blind} while no daemon runs"

    async def presence(self) -> str:
        tap = "coming back takes a double tap, or a press on the watch"
        if not self._home.strength.is_socket():
            if self._is_system:
                raise Unavailable(f"no broker of signal strength is installed, so {tap}", SET_UP)
            return "outside the system's service, only steps may be followed"
        devices = []
        if self._client:
            with suppress(HeartauthError):
                devices = (await self._client.ask(protocol.Status(self._user))).devices
        for device in devices:
            if device.strength_dbm is not None:
                desk = "unknown" if device.desk_dbm is None else f"{device.desk_dbm:.0f} dBm"
                return f"the signal is {device.strength_dbm:.0f} dBm; the desk's level is {desk}"
        return f"no strength is being read just now; while that lasts, {tap}"

    async def privacy(self) -> str:
        if not service.keeps_devices_private(self._root):
            raise Unavailable("other local users could take a device's signal over", SET_UP)
        return "the bus keeps other users from enrolled devices"
