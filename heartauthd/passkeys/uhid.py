"""heartauth-passkeys-uhid: the only process that opens /dev/uhid.

Whoever can write to /dev/uhid can make a keyboard. So this makes one fixed FIDO device, and
after that only copies reports between the kernel and its connection, which is standard input.
The device goes when the connection closes. It needs the standard library alone.
"""

import os
import select
import socket
import struct
import sys
from contextlib import suppress

NAME = b"heartauth"
REPORT_BYTES = 64
MAX_REPORT_BYTES = 4096
# Sent in place of a report when the last client has closed the device.
ALL_CLOSED = b"\0"
# CTAP 2.1, section 11.2.8.1: the FIDO usage page, and one report of 64 bytes each way.
REPORT_DESCRIPTOR = bytes.fromhex(
    "06d0f1 0901 a101 0920 1500 26ff00 7508 9540 8102 0921 1500 26ff00 7508 9540 9102 c0"
)
# Clients look for keys on the USB bus. No vendor has the number 0, so no driver claims it.
BUS_USB, VENDOR, PRODUCT = 3, 0, 0

# The events of <linux/uhid.h>. Each begins with its type.
CLOSE, OUTPUT, GET_REPORT, GET_REPORT_REPLY, CREATE2, INPUT2 = 5, 6, 9, 10, 11, 12
SET_REPORT, SET_REPORT_REPLY = 13, 14
_EVENT_BYTES = 4380
_TYPE_AND_ID = struct.Struct("=II")
_CREATE2 = struct.Struct("=I128s64s64sHHIIII")
_OUTPUT = struct.Struct(f"=I{MAX_REPORT_BYTES}sH")
_INPUT2 = struct.Struct("=IH")
_REPORT_REPLY = struct.Struct("=IIH")
_EIO = 5


def relay(connection: socket.socket, kernel: int) -> None:
    size = len(REPORT_DESCRIPTOR)
    header = _CREATE2.pack(CREATE2, NAME, b"", b"", size, BUS_USB, VENDOR, PRODUCT, 0, 0)
    os.write(kernel, header + REPORT_DESCRIPTOR)
    with suppress(ConnectionError):
        while True:
            ready, _, _ = select.select([connection.fileno(), kernel], [], [])
            if connection.fileno() in ready:
                report = connection.recv(MAX_REPORT_BYTES)
                if len(report) != REPORT_BYTES:
                    return
                os.write(kernel, _INPUT2.pack(INPUT2, REPORT_BYTES) + report)
            if kernel in ready:
                _pass_on(
                    os.read(kernel, _EVENT_BYTES).ljust(_EVENT_BYTES, b"\0"), connection, kernel
                )


def _pass_on(event: bytes, connection: socket.socket, kernel: int) -> None:
    kind, request = _TYPE_AND_ID.unpack_from(event)
    if kind == OUTPUT:
        _, data, size = _OUTPUT.unpack_from(event)
        # hidraw puts the report's number first, which is 0 for a device that numbers none.
        report = data[:size] if size == REPORT_BYTES else data[1:size]
        if len(report) > len(ALL_CLOSED):
            connection.send(report)
    elif kind == CLOSE:
        connection.send(ALL_CLOSED)
    elif kind == GET_REPORT:  # Unanswered, these two would hold their caller for 5 s.
        os.write(kernel, _REPORT_REPLY.pack(GET_REPORT_REPLY, request, _EIO))
    elif kind == SET_REPORT:
        os.write(kernel, _REPORT_REPLY.pack(SET_REPORT_REPLY, request, _EIO))


if __name__ == "__main__":
    try:
        device = os.open("/dev/uhid", os.O_RDWR)
    except OSError as error:
        sys.exit(f"cannot open /dev/uhid: {error.strerror}. The kernel needs its uhid module.")
    relay(socket.socket(fileno=0), device)
