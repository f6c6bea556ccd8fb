"""Raw sockets to a Bluetooth adapter, as far as Linux allows them without privileges.

They answer three questions that BlueZ cannot, which the broker of signal strength passes on:

`refusals`: `refusals N`, how often devices have refused this machine's keys since the first time
that this was asked. BlueZ tells of that only from 5.83.
`link ADAPTER ADDRESS`: `linking`, once Linux has been asked for a Bluetooth LE link to that public
address. BlueZ takes such a link over. Left to itself, it tries classic Bluetooth on any device
that announces it.
`unlink ADDRESS`: ends that request. A link that BlueZ has taken over goes on.
"""

import ctypes
import errno
import fcntl
import socket
import struct
from contextlib import suppress

# From <bluetooth/hci.h>. Not every Python is built with them.
_AF_BLUETOOTH, _BTPROTO_HCI, _SOL_HCI, _HCI_FILTER = 31, 1, 0, 2
_HCIGETDEVLIST = 0x800448D2
EVENT = 0x04
MAX_LISTED, MAX_EVENT_BYTES = 32, 260
_DEVICE = struct.Struct("=HxxI")
_DISCONNECTED, _ENCRYPTION_CHANGED, _COMMAND_STATUS = 0x05, 0x08, 0x0F
_EVENTS = 1 << _DISCONNECTED | 1 << _ENCRYPTION_CHANGED | 1 << _COMMAND_STATUS
# LE Create Connection, and its extended form.
_CREATE = (0x200D, 0x2043)
# Authentication failure, key missing, and the failed check of a packet under another key.
_MIC_FAILURE = 0x3D
_REFUSALS = (0x05, 0x06, _MIC_FAILURE)
_BTPROTO_L2CAP, _LE_PUBLIC = 0, 1
# Any channel will do. The device may refuse it, and by then the link is there.
_PSM = 0xFF
_LIBC = ctypes.CDLL(None, use_errno=True)


def raw_socket() -> socket.socket:
    return socket.socket(_AF_BLUETOOTH, socket.SOCK_RAW, _BTPROTO_HCI)


def packed(address: str) -> bytes:
    return bytes.fromhex(address.replace(":", ""))[::-1]


def adapters(raw: socket.socket) -> list[int]:
    listed = bytearray(struct.pack("=Hxx", MAX_LISTED) + bytes(MAX_LISTED * _DEVICE.size))
    fcntl.ioctl(raw, _HCIGETDEVLIST, listed)
    (count,) = struct.unpack_from("=H", listed)
    return [adapter for adapter, _ in _DEVICE.iter_unpack(listed[4:])][:count]


def listen(raw: socket.socket, adapter: int, events: int, opcode: int = 0) -> None:
    """`events` has a bit for each code. Of the answers to commands, only those to `opcode` come."""
    sockaddr = struct.pack("=HHH", _AF_BLUETOOTH, adapter, 0)
    if _LIBC.bind(raw.fileno(), sockaddr, len(sockaddr)):
        raise OSError(ctypes.get_errno(), "no such adapter")
    only = struct.pack("=III", 1 << EVENT, events, 0) + struct.pack("<Hxx", opcode)
    raw.setsockopt(_SOL_HCI, _HCI_FILTER, only)


def is_refusal(event: bytes) -> bool:
    """A link whose encryption failed is then ended by Linux, and counts only once."""
    if len(event) != 7:
        return False
    _, code, _, status, _, reason = struct.unpack("<BBBBHB", event)
    if code == _ENCRYPTION_CHANGED:
        return status in _REFUSALS
    return code == _DISCONNECTED and reason == _MIC_FAILURE


def begins_a_link(event: bytes) -> bool:
    return event[1:2] == bytes([_COMMAND_STATUS]) and int.from_bytes(event[5:], "little") in _CREATE


class Links:
    def __init__(self) -> None:
        self._listeners: dict[int, socket.socket] = {}
        self._requests: dict[str, socket.socket] = {}
        self._refusals = 0
        self._creating: set[int] = set()

    def answer(self, question: str) -> str:
        with suppress(OSError):
            match question.split(" "):
                case ["refusals"]:
                    self._catch_up()
                    return f"refusals {self._refusals}"
                case ["link", adapter, address]:
                    self._link(adapter, address)
                    return "linking"
                case ["unlink", address]:
                    self._unlink(address)
        return ""

    def is_creating(self, adapter: int, has_pending_link: bool) -> bool:
        """Whether the adapter is making a link. One is pending also while Linux only looks for it.

        A raw command at that moment confuses Debian 12's kernel, which can then never end the
        link, and tells BlueZ that it has. That can strike any device, such as a mouse.
        """
        self._catch_up()
        if not has_pending_link:
            self._creating.discard(adapter)
        return adapter in self._creating

    def _catch_up(self) -> None:
        """Linux keeps the events for each socket until they are read."""
        for adapter, listener in list(self._listeners.items()):
            try:
                while True:
                    event = listener.recv(MAX_EVENT_BYTES, socket.MSG_DONTWAIT)
                    if is_refusal(event):
                        self._refusals += 1
                    if begins_a_link(event):
                        self._creating.add(adapter)
            except BlockingIOError:
                pass
            except OSError:  # The adapter was unplugged.
                self._listeners.pop(adapter).close()
        with raw_socket() as asking:
            new = set(adapters(asking)) - set(self._listeners)
        for adapter in new:
            self._listeners[adapter] = raw_socket()
            listen(self._listeners[adapter], adapter, _EVENTS)

    def _link(self, adapter: str, address: str) -> None:
        own, theirs = _sockaddr_l2(adapter, 0), _sockaddr_l2(address, _PSM)
        self._unlink(address)
        kind = socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK
        request = socket.socket(_AF_BLUETOOTH, kind, _BTPROTO_L2CAP)
        self._requests[address] = request
        for call, sockaddr in ((_LIBC.bind, own), (_LIBC.connect, theirs)):
            failed = call(request.fileno(), sockaddr, len(sockaddr))
            if failed and (number := ctypes.get_errno()) != errno.EINPROGRESS:
                self._unlink(address)
                raise OSError(number, "no link")

    def _unlink(self, address: str) -> None:
        if request := self._requests.pop(address, None):
            request.close()


def _sockaddr_l2(address: str, psm: int) -> bytes:
    """Python can name an LE address only from 3.14."""
    rest = struct.pack("<H6sHBx", psm, packed(address), 0, _LE_PUBLIC)
    return struct.pack("=H", _AF_BLUETOOTH) + rest
