"""Reads the signal strength of a live Bluetooth LE link, which BlueZ does not offer.

It needs no privilege, only a raw HCI socket, which the daemon's sandbox has no way to open.
`strength ADDRESS` is answered in dBm, or with an empty line if the adapter cannot tell.
"""

import argparse
import ctypes
import fcntl
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from heartauthd.brokers import serving

# From <bluetooth/hci.h>. Not every Python is built with them.
_AF_BLUETOOTH, _BTPROTO_HCI, _SOL_HCI, _HCI_FILTER = 31, 1, 0, 2
_HCIGETDEVLIST, _HCIGETCONNLIST = 0x800448D2, 0x800448D4
_COMMAND, _EVENT, _COMMAND_COMPLETE, _READ_RSSI, _LE_LINK = 0x01, 0x04, 0x0E, 0x1405, 0x80
_DEVICE, _CONNECTION = struct.Struct("=HxxI"), struct.Struct("=H6sBBHI")
_ANSWER = struct.Struct("<BBxxHBHb")
_LIBC = ctypes.CDLL(None)
_MOST = 32
_UNKNOWN_DBM = 127
_ANSWER_S = 0.5


@cache
def can_read() -> bool:
    """Whether this process may have such a socket at all."""
    with suppress(OSError), socket.socket(_AF_BLUETOOTH, socket.SOCK_RAW, _BTPROTO_HCI):
        return True
    return False


def read(address: str) -> int | None:
    wanted = bytes.fromhex(address.replace(":", ""))[::-1]
    with suppress(OSError), socket.socket(_AF_BLUETOOTH, socket.SOCK_RAW, _BTPROTO_HCI) as hci:
        for adapter, handle, peer in _links(hci):
            if peer == wanted:
                return _ask(hci, adapter, handle)
    return None


def dbm_in(event: bytes, handle: int) -> int | None:
    """Raises ValueError if this is not the answer about that link."""
    if len(event) != _ANSWER.size:
        raise ValueError(event)
    *kind, status, about, dbm = _ANSWER.unpack(event)
    if kind != [_EVENT, _COMMAND_COMPLETE, _READ_RSSI] or about != handle:
        raise ValueError(event)
    # Some adapters answer 0 whatever the distance. No wearable is heard that loudly.
    return dbm if not status and -_UNKNOWN_DBM <= dbm < 0 else None


def _links(hci: socket.socket) -> Iterator[tuple[int, int, bytes]]:
    adapters = bytearray(struct.pack("=Hxx", _MOST) + bytes(_MOST * _DEVICE.size))
    fcntl.ioctl(hci, _HCIGETDEVLIST, adapters)
    for adapter, _ in list(_DEVICE.iter_unpack(adapters[4:]))[
        : struct.unpack_from("=H", adapters)[0]
    ]:
        links = bytearray(struct.pack("=HH", adapter, _MOST) + bytes(_MOST * _CONNECTION.size))
        fcntl.ioctl(hci, _HCIGETCONNLIST, links)
        (count,) = struct.unpack_from("=xxH", links)
        for handle, peer, kind, *_ in list(_CONNECTION.iter_unpack(links[4:]))[:count]:
            if kind == _LE_LINK:
                yield adapter, handle, peer


def _ask(hci: socket.socket, adapter: int, handle: int) -> int | None:
    place = struct.pack("=HHH", _AF_BLUETOOTH, adapter, 0)
    if _LIBC.bind(hci.fileno(), place, len(place)):
        return None
    only = struct.pack("=III", 1 << _EVENT, 1 << _COMMAND_COMPLETE, 0)
    hci.setsockopt(_SOL_HCI, _HCI_FILTER, only + struct.pack("<Hxx", _READ_RSSI))
    hci.send(struct.pack("<BHBH", _COMMAND, _READ_RSSI, 2, handle))
    deadline = time.monotonic() + _ANSWER_S
    while (left_s := deadline - time.monotonic()) > 0:
        hci.settimeout(left_s)
        with suppress(ValueError):
            return dbm_in(hci.recv(260), handle)
    return None


def answer(question: str) -> str:
    dbm = read(question.removeprefix("strength "))
    return "" if dbm is None else str(dbm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--socket")
    serving.serve(serving.listener(parser.parse_args().socket), answer)


if __name__ == "__main__":
    main()
