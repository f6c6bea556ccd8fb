"""Fakes /dev/hidraw0 with umockdev, and passes its reports to and from standard input.

The argument is the report descriptor. The first message names the test bed's folder.
"""

import os
import select
import socket
import struct
import sys
import tty
from ctypes import CDLL, CFUNCTYPE, c_char_p, c_int, c_long, c_size_t, c_ulong, c_void_p

DESCRIPTOR = bytes.fromhex(sys.argv[1])
HID = "/devices/virtual/misc/uhid/0003:0000:0000.0001"
DEVICES = f"""P: {HID}/hidraw/hidraw0
N: hidraw0
E: SUBSYSTEM=hidraw
E: DEVNAME=/dev/hidraw0
E: MAJOR=240
E: MINOR=0
E: ID_FIDO_TOKEN=1
E: ID_SECURITY_TOKEN=1
A: dev=240:0

P: {HID}
E: SUBSYSTEM=hid
E: HID_ID=0003:00000000:00000000
E: HID_NAME=heartauth
E: HID_PHYS=
E: HID_UNIQ=
H: report_descriptor={DESCRIPTOR.hex().upper()}
"""
# What each of hidraw's ioctls fills in: the descriptor's size, itself, the IDs, name and serial.
IOCTLS = {
    1: struct.pack("=i", len(DESCRIPTOR)),
    2: struct.pack("=I", len(DESCRIPTOR)) + DESCRIPTOR,
    3: struct.pack("=IHH", 3, 0, 0),
    4: b"heartauth\0",
    8: b"\0",
}
library = CDLL("libumockdev.so.0")


def call(name, result, *arguments):
    function = getattr(library, name)
    function.restype = result
    return function(*arguments)


@CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
def handle_ioctl(_handler, client, _data):
    client = c_void_p(client)
    request = call("umockdev_ioctl_client_get_request", c_ulong, client)
    if (request >> 8) & 0xFF != ord("H") or request & 0xFF not in IOCTLS:
        return False
    data = IOCTLS[request & 0xFF]
    argument = c_void_p(call("umockdev_ioctl_client_get_arg", c_void_p, client))
    where = (c_size_t(0), c_size_t(len(data)), None)
    buffer = c_void_p(call("umockdev_ioctl_data_resolve", c_void_p, argument, *where))
    call("umockdev_ioctl_data_update", None, buffer, c_size_t(0), data, len(data))
    result = len(data) if request & 0xFF in (4, 8) else 0
    call("umockdev_ioctl_client_complete", None, client, c_long(result), 0)
    return True


bed = c_void_p(call("umockdev_testbed_new", c_void_p))
assert call("umockdev_testbed_add_from_string", c_int, bed, DEVICES.encode(), None)
handler = c_void_p(call("umockdev_ioctl_base_new", c_void_p))
call("g_signal_connect_data", c_ulong, handler, b"handle-ioctl", handle_ioctl, None, None, 0)
assert call("umockdev_testbed_attach_ioctl", c_int, bed, b"/dev/hidraw0", handler, None)
terminal = call("umockdev_testbed_get_dev_fd", c_int, bed, b"/dev/hidraw0")
tty.setraw(terminal)
folder = call("umockdev_testbed_get_root_dir", c_char_p, bed)
held_open = os.open(folder + b"/dev/hidraw0", os.O_RDWR | os.O_NOCTTY)

test, written = socket.socket(fileno=0), b""
test.send(folder)
while True:
    ready, _, _ = select.select([test, terminal], [], [])
    if test in ready:
        if not (report := test.recv(64)):
            break
        os.write(terminal, report)
    if terminal in ready:
        written += os.read(terminal, 4096)
        while len(written) >= 65:
            test.send(written[:65])
            written = written[65:]
call("g_object_unref", None, bed)
