"""Whether SELinux lets a stream's socket travel from bluetoothd, through the bus, to this process.

If the bus may not take the socket, the kernel strips it from bluetoothd's message. The bus then
disconnects the sender of that malformed message, and bluetoothd ends, with every device's link.
"""

from contextlib import suppress
from pathlib import Path

from dbus_fast.errors import DBusFastError

from heartauthd.common.bus import BUS_ITSELF, BUS_NAME, call, system_bus
from heartauthd.common.errors import Unavailable

_SELINUX = Path("/sys/fs/selinux")
_BLUEZ = "org.bluez"
# What the kernel checks when a process receives a socket that another has made.
_RECEIVING = {"fd": ("use",), "unix_stream_socket": ("read", "write")}
_PERMISSIVE_DOMAIN = 1


class Confined(Unavailable):
    pass


async def check() -> None:
    """Refuse only on the kernel's own word. What cannot be found out is taken to be allowed."""
    with suppress(OSError, EOFError, DBusFastError):
        if (_SELINUX / "enforce").read_text().strip() != "1":
            return
        bus, bluetoothd = await _contexts(BUS_NAME, _BLUEZ)
        if not _may_receive(bus, bluetoothd):
            raise Confined(
                "SELinux keeps D-Bus from passing on Bluetooth streams, and asking for one "
                "would end the Bluetooth service",
                "Run `sudo heartauth setup`, which loads the rules that allow it.",
            )
        if not _may_receive(own := _own_context(), bluetoothd):
            raise Confined(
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
