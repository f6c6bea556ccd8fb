"""Who on this machine can get at a wearer's signal: the rules of the bus, and of SELinux.

BlueZ broadcasts every value that is read or that StartNotify brings, and shows the last one to
anyone who lists its objects. So signal only ever comes through a socket from AcquireNotify. Anyone
could still end that subscription and make their own, which the bus's rules must forbid.

If SELinux does not let the bus take that socket, the kernel strips it from bluetoothd's message.
The bus disconnects the sender of that malformed message, and bluetoothd ends, with every link.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from dbus_fast.errors import DBusFastError

from heartauthd.bluetooth.bluez import SERVICE
from heartauthd.bluetooth.client import Client
from heartauthd.bluetooth.errors import BlockedBySELinux, bluetooth_errors
from heartauthd.brokers.asking import Records, ask
from heartauthd.common.bus import BUS_ITSELF, BUS_NAME, call, system_bus
from heartauthd.common.errors import Unavailable

_RELOAD_S = 25.0
_SELINUX = Path("/sys/fs/selinux")
# What the kernel checks when a process receives a socket that another has made.
_RECEIVING = {"fd": ("use",), "unix_stream_socket": ("read", "write")}
_PERMISSIVE_DOMAIN = 1


@asynccontextmanager
async def concealed(client: Client, records: Records, is_bound: bool) -> AsyncIterator[None]:
    """Closes the device to other users. That outlasts the link if the device is bound.

    Of a watch that only broadcasts its heart rate, the other services stay open to its own app.
    """
    profile, paths = client.profile, []
    for service in client.services:
        if profile.can.gives_waveform or service.uuid == profile.gatt.service.lower():
            for characteristic in service.characteristics:
                paths.append(characteristic.obj[0])
                paths += [descriptor.obj[0] for descriptor in characteristic.descriptors]
    is_new = await _set_rules(records, client.address, paths) == "new"
    try:
        yield
    finally:
        if is_new and not is_bound:
            await reveal(records, client.address)


async def reveal(records: Records, address: str) -> None:
    """Opens a device to every user again. No fault here may stop its removal."""
    with suppress(Unavailable):
        await _set_rules(records, address, [])


async def _set_rules(records: Records, address: str, paths: list[str]) -> str | None:
    """None for a process that has no broker to ask."""
    outcome = await ask(records.socket, " ".join(["conceal", address, *paths]))
    if outcome in ("new", "changed"):
        with bluetooth_errors(address):
            bus = await system_bus()
            try:
                await call(bus, *BUS_ITSELF, "ReloadConfig", timeout_s=_RELOAD_S)
            finally:
                bus.disconnect()
    return outcome


async def check_selinux() -> None:
    """Refuse only on the kernel's own word. What cannot be found out is taken to be allowed."""
    with suppress(OSError, EOFError, DBusFastError):
        if (_SELINUX / "enforce").read_text().strip() != "1":
            return
        bus, bluetoothd = await _contexts(BUS_NAME, SERVICE)
        if not _may_receive(bus, bluetoothd):
            raise BlockedBySELinux(
                "SELinux keeps D-Bus from passing on Bluetooth streams, and asking for one "
                "would end the Bluetooth service",
                "Run `sudo heartauth setup`, which loads the rules that allow it.",
            )
        if not _may_receive(own := _own_context(), bluetoothd):
            raise BlockedBySELinux(
                f"SELinux keeps programs that run as {own} from receiving Bluetooth streams",
                "Run `sudo heartauth setup`. If that does not help, use an unconfined account.",
            )


async def _contexts(*names: str) -> list[str]:
    method = (*BUS_ITSELF, "GetConnectionSELinuxSecurityContext", "s")
    bus = await system_bus()
    try:
        return [_text((await call(bus, *method, name))[0]) for name in names]
    finally:
        bus.disconnect()


def _own_context() -> str:
    return _text(Path("/proc/self/attr/current").read_bytes())


def _text(context: bytes) -> str:
    return context.decode(errors="replace").rstrip("\0\n")


def _may_receive(receiver: str, maker: str) -> bool:
    for kind, needed in _RECEIVING.items():
        if kind == "fd" and receiver == maker:  # The kernel does not ask then.
            continue
        folder = _SELINUX / "class" / kind
        allowed, *_, flags = _decision(f"{receiver} {maker} {int((folder / 'index').read_text())}")
        bits = sum(1 << int((folder / "perms" / name).read_text()) - 1 for name in needed)
        if bits & ~int(allowed, 16) and not int(flags, 16) & _PERMISSIVE_DOMAIN:
            return False
    return True


def _decision(question: str) -> list[str]:
    """It takes no privilege, logs no denial, and is left writable by the daemon's sandbox."""
    with (_SELINUX / "access").open("r+b", buffering=0) as access:
        access.write(question.encode())
        return access.read().decode().split()
