"""Raw sockets to a Bluetooth adapter, as far as Linux allows them without privileges."""

import ctypes
import fcntl
import socket
import struct

# From <bluetooth/hci.h>. Not every Python is built with them.
AF_BLUETOOTH, _BTPROTO_HCI, _SOL_HCI, _HCI_FILTER = 31, 1, 0, 2
EVENT, MOST = 0x04, 32
_HCIGETDEVLIST = 0x800448D2
_DEVICE = struct.Struct("=HxxI")
_LIBC = ctypes.CDLL(None, use_errno=True)


def raw_socket() -> socket.socket:
    return socket.socket(AF_BLUETOOTH, socket.SOCK_RAW, _BTPROTO_HCI)


def packed(address: str) -> bytes:
    return bytes.fromhex(address.replace(":", ""))[::-1]


def adapters(raw: socket.socket) -> list[int]:
    listed = bytearray(struct.pack("=Hxx", MOST) + bytes(MOST * _DEVICE.size))
    fcntl.ioctl(raw, _HCIGETDEVLIST, listed)
    (count,) = struct.unpack_from("=H", listed)
    return [adapter for adapter, _ in _DEVICE.iter_unpack(listed[4:])][:count]


def listen(raw: socket.socket, adapter: int, events: int, opcode: int = 0) -> None:
    """`events` has a bit for each code. Of the answers to commands, only those to `opcode` come."""
    place = struct.pack("=HHH", AF_BLUETOOTH, adapter, 0)
    if _LIBC.bind(raw.fileno(), place, len(place)):
        raise OSError(ctypes.get_errno(), "no such adapter")
    only = struct.pack("=III", 1 << EVENT, events, 0) + struct.pack("<Hxx", opcode)
    raw.setsockopt(_SOL_HCI, _HCI_FILTER, only)
