"""Reads the signal strength of a live Bluetooth LE link, which BlueZ does not offer.

It needs no privilege, only a raw HCI socket, which the daemon's sandbox has no way to open.
`strength ADDRESS` is answered in dBm, or with an empty line if the adapter cannot tell.
hci.py has its other questions.
"""

import argparse
import fcntl
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from heartauthd.brokers import hci, serving

_HCIGETCONNLIST = 0x800448D4
_COMMAND, _COMMAND_COMPLETE, _READ_RSSI, _LE_LINK = 0x01, 0x0E, 0x1405, 0x80
_CONNECTION = struct.Struct("=H6sBBHI")
_ANSWER = struct.Struct("<BBxxHBHb")
_CONNECTED, _CONNECTING = 1, 5
_UNKNOWN_DBM = 127
_ANSWER_S = 0.5
LINKS = hci.Links()


@cache
def can_read() -> bool:
    """Whether this process may have such a socket at all."""
    with suppress(OSError), hci.raw_socket():
        return True
    return False


def read(address: str) -> int | None:
    wanted = hci.packed(address)
    with suppress(OSError), hci.raw_socket() as raw:
        for adapter in hci.adapters(raw):
            links = list(_links(raw, adapter))
            for handle, peer, state in links:
                if peer == wanted and state == _CONNECTED:
                    has_pending = any(state == _CONNECTING for *_, state in links)
                    is_busy = LINKS.is_creating(adapter, has_pending)
                    return None if is_busy else _ask(raw, adapter, handle)
    return None


def dbm_in(event: bytes, handle: int) -> int | None:
    """Raises ValueError if this is not the answer about that link."""
    if len(event) != _ANSWER.size:
        raise ValueError(event)
    *kind, status, about, dbm = _ANSWER.unpack(event)
    if kind != [hci.EVENT, _COMMAND_COMPLETE, _READ_RSSI] or about != handle:
        raise ValueError(event)
    # Some adapters answer 0 whatever the distance. No wearable is heard that loudly.
    return dbm if not status and -_UNKNOWN_DBM <= dbm < 0 else None


def _links(raw: socket.socket, adapter: int) -> Iterator[tuple[int, bytes, int]]:
    """The handle, peer and state of each."""
    room = bytes(hci.MAX_LISTED * _CONNECTION.size)
    links = bytearray(struct.pack("=HH", adapter, hci.MAX_LISTED) + room)
    fcntl.ioctl(raw, _HCIGETCONNLIST, links)
    (count,) = struct.unpack_from("=xxH", links)
    for handle, peer, kind, _, state, _ in list(_CONNECTION.iter_unpack(links[4:]))[:count]:
        if kind == _LE_LINK:
            yield handle, peer, state


def _ask(raw: socket.socket, adapter: int, handle: int) -> int | None:
    hci.listen(raw, adapter, 1 << _COMMAND_COMPLETE, _READ_RSSI)
    raw.send(struct.pack("<BHBH", _COMMAND, _READ_RSSI, 2, handle))
    deadline = time.monotonic() + _ANSWER_S
    while (left_s := deadline - time.monotonic()) > 0:
        raw.settimeout(left_s)
        with suppress(ValueError):
            return dbm_in(raw.recv(hci.MAX_EVENT_BYTES), handle)
    return None


def answer(question: str) -> str:
    if not question.startswith("strength "):
        return LINKS.answer(question)
    dbm = read(question.removeprefix("strength "))
    return "" if dbm is None else str(dbm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--socket")
    serving.serve(serving.listener(parser.parse_args().socket), answer)


if __name__ == "__main__":
    main()
