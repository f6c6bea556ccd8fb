"""The file that `doctor --report` writes for a bug report.

It is made of versions, counts and times. Whatever else reaches it, such as an error's text, has
every name taken out and every address cut short.
"""

import os
import platform
import pwd
import re
import socket
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from heartauthd import __version__
from heartauthd.bluetooth.bluez import ADAPTER, open_bluez
from heartauthd.bluetooth.diagnosis import try_device
from heartauthd.bluetooth.errors import bluetooth_errors
from heartauthd.bluetooth.link import Target
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.diagnosis import Diagnosis, Journey, Reception
from heartauthd.common.errors import HeartauthError
from heartauthd.common.files import check_output, write_output
from heartauthd.common.locations import Home
from heartauthd.common.parameters import Live
from heartauthd.common.text import note
from heartauthd.daemon.local import Local
from heartauthd.install.doctor import Finding, examine
from heartauthd.ipc import protocol
from heartauthd.ipc.client import running_daemon
from heartauthd.signals.samples import Device

_ADDRESS = re.compile(r"((?:[0-9A-F]{2}[:_-]){3})(?:[0-9A-F]{2}[:_-]){2}[0-9A-F]{2}", re.IGNORECASE)
# What the other checks found can hold anything of the user's, so only their results are given.
_TOLD_IN_FULL = ("adapter", "device", "presence", "bonds")
_ADAPTER_FACTS = ("Powered", "PowerState", "Roles", "Manufacturer", "Version", "Discovering")


async def write_report(
    path: Path, home: Home, root: Path, user: str, try_lock: bool, live: Live
) -> list[Finding]:
    """Returns the doctor's findings, and one for the trial of the device."""
    check_output(path)
    note("Trying the device. Wear it; this can take a minute.")
    try:
        diagnoses = await _try_devices(home, user, live)
    except HeartauthError as error:  # That is worth a report too.
        diagnoses = [Diagnosis([], fault=str(error))]
    findings = await examine(home, root, user, try_lock)
    write_output(path, (await text_of(home, user, findings, diagnoses)).encode(), 0o644)
    note(f"Wrote {path}. It holds no heart signal, key, name or full address.")
    faults = " ".join(each.fault for each in diagnoses if each.fault).removesuffix(".")
    return [*findings, Finding("trial", not faults, faults or "the device connects and sends")]


async def _try_devices(home: Home, user: str, live: Live) -> list[Diagnosis]:
    """The user's bound devices, or the one that is named, or else the only one in range."""
    catalogue = Catalogue.load(home.profiles)
    bound: tuple[Device, ...] = ()
    if client := running_daemon(home):
        summaries = await client.ask(protocol.List(user))
        addresses = [summary.address for summary in summaries if summary.address]
        if addresses and live.address in (None, *addresses):
            return await client.ask(protocol.Diagnose(user))
    else:
        devices = await Local.stand_alone(home).devices_of(user)
        bound = tuple(each for each in devices if live.address in (None, each.address))
    target = Target(
        bound,
        live.address,
        live.profile,
        may_pair=not bound,
        records=Records(home.records),
        adapter=Strength(home.strength),
    )
    return [await try_device(target, catalogue)]


async def text_of(
    home: Home, user: str, findings: Sequence[Finding], diagnoses: Sequence[Diagnosis]
) -> str:
    adapters: dict[str, dict[str, Any]] = {}
    devices: list[dict[str, Any]] = []
    version = None
    with suppress(HeartauthError), bluetooth_errors("the adapter"):  # A finding says why.
        async with open_bluez() as bluez:
            adapters = await bluez.objects(ADAPTER)
            version = await bluez.version()
            devices = list((await bluez.devices()).values())
    names = {
        str(d.get(key, "")) for d in (*devices, *adapters.values()) for key in ("Name", "Alias")
    }
    models = {profile.model for profile in Catalogue.load(home.profiles).profiles.values()}
    told = [*_checks(findings), *(line for each in diagnoses for line in _device(each))]
    lines = [
        "A report from `heartauth doctor`. It holds no heart signal, key, name or full address.",
        *_versions(version),
        *(line for path, each in adapters.items() for line in _adapter(path, each)),
        without_names("\n".join(told), (names - models) | _own_names(user)),
    ]
    return "\n".join(lines) + "\n"


def without_names(text: str, names: Iterable[str]) -> str:
    text = _ADDRESS.sub(lambda found: f"{found[1]}xx:xx:xx", text)
    # A device's name, as an error gives it. BlueZ may have forgotten the device since.
    text = re.sub(r"(xx:xx:xx) \((?!a fault|firmware)[^\n]*?\)(?=[.,] |$)", r"\1", text, flags=re.M)
    for name in sorted(filter(None, names), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[name]", text)
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _own_names(user: str) -> set[str]:
    names = {user, socket.gethostname()}
    with suppress(KeyError):
        entry = pwd.getpwnam(user)
        names |= {entry.pw_gecos.partition(",")[0], entry.pw_dir}
    return names - {"root", "heartauth", "/"}


def _versions(bluez: tuple[int, int] | None) -> Iterator[str]:
    system = "unknown"
    with suppress(OSError):
        system = platform.freedesktop_os_release()["PRETTY_NAME"]
    yield "\nVersions"
    yield f"  heartauth {__version__}, Python {platform.python_version()}"
    yield "  " + ", ".join(f"{name} {metadata.version(name)}" for name in ("bleak", "dbus-fast"))
    yield f"  BlueZ {'.'.join(map(str, bluez)) if bluez else 'unknown'}"
    yield f"  Linux {platform.release()} on {platform.machine()}, {system}"
    yield f"  Desktop {os.environ.get('XDG_CURRENT_DESKTOP', 'unknown')}"


def _adapter(path: str, known: dict[str, Any]) -> Iterator[str]:
    name = path.rpartition("/")[2]
    yield f"\nAdapter {name}"
    for key in _ADAPTER_FACTS:
        if key in known:
            yield f"  {key}: {' '.join(known[key]) if isinstance(known[key], list) else known[key]}"
    hardware = Path("/sys/class/bluetooth", name, "device")
    with suppress(OSError):
        yield f"  Driver: {(hardware / 'driver').resolve(strict=True).name}"
        yield f"  Hardware: {(hardware / 'modalias').read_text().strip()}"


def _checks(findings: Sequence[Finding]) -> Iterator[str]:
    yield "\nChecks"
    for finding in findings:
        detail = f": {finding.detail}" if finding.check in _TOLD_IN_FULL else ""
        yield f"  {finding.check}: {'ok' if finding.ok else 'FAULT'}{detail}"


def _device(diagnosis: Diagnosis) -> Iterator[str]:
    journeys = [journey for journey in diagnosis.journeys if journey.stages]
    model = next((each.model for each in reversed(journeys) if each.model), "none was reached")
    yield f"\nDevice: {model}"
    yield f"  Result: {diagnosis.fault or 'it works'}"
    if diagnosis.reception:
        yield from _reception(diagnosis.reception)
    for number, journey in enumerate(journeys, 1):
        yield f"\n  Try {number} of the last {len(journeys)}"
        yield from _journey(journey)


def _reception(heard: Reception) -> Iterator[str]:
    if heard.samples:
        rate = f"{heard.samples / heard.seconds:.1f} samples a second"
        yield f"  Signal: {rate} for {heard.seconds:.0f} s, with {heard.holes} gaps"
    if dbm := heard.strengths_dbm:
        spread = f"from {min(dbm)} to {max(dbm)} in {len(dbm)} readings"
        yield f"  RSSI on the link: median {statistics.median(dbm):.0f} dBm, {spread}"
    else:
        yield "  RSSI on the link: it could not be read"


def _journey(journey: Journey) -> Iterator[str]:
    rssi = "not heard" if journey.advertised_dbm is None else f"{journey.advertised_dbm} dBm"
    yield f"    RSSI of its advertisement: {rssi}"
    yield f"    Firmware: {journey.firmware or 'not read'}"
    if journey.traits:
        yield f"    BlueZ knows it as: {', '.join(journey.traits)}"
    for stage in journey.stages:
        took = "goes on" if stage.took_s is None else f"took {stage.took_s:.2f} s"
        outcome = f", FAILED: {stage.error}" if stage.error else ""
        yield f"    at {stage.at_s:6.2f} s, {stage.name}: {took}{outcome}"
    for each in journey.traffic:
        line = f"    Packets from {each.name}: {each.packets}, with {each.octets} bytes"
        if each.seconds:
            line += f", {(each.packets - 1) / each.seconds:.1f} a second; {each.gaps} gaps"
            line += f", and at most {each.longest_gap_s:.2f} s between two"
        yield line
    if journey.ending:
        yield f"    It ended with: {journey.ending}"
