"""What stands around the security key in a test: systemd's sockets, the kernel, and a wearer."""

import asyncio
import queue
import socket
import struct
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from fido2.client import DefaultClientDataCollector, Fido2Client
from fido2.hid import CtapHidDevice
from fido2.hid.base import HidDescriptor, parse_report_descriptor
from fido2.server import Fido2Server

from heartauthd.common.errors import Refused
from heartauthd.common.locations import Home
from heartauthd.passkeys import service, uhid
from heartauthd.passkeys.keyring import Keyring
from heartauthd.store.database import Database
from heartauthd.store.passkeys import Passkeys
from tests.rigs.loop import Loop


def in_thread(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


class Kernel:
    """/dev/uhid, with our real relay on it. The numbers and offsets are <linux/uhid.h>'s."""

    def __init__(self, connection):
        self._events, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.readers, self.exists = [], True

        def relay():
            with connection, theirs:
                uhid.relay(connection, theirs.fileno())

        in_thread(relay)
        created = self._events.recv(4380)
        (kind,), (size,) = struct.unpack_from("=I", created), struct.unpack_from("=H", created, 260)
        assert kind == 11
        self.descriptor = created[280 : 280 + size]
        in_thread(self._deliver)

    def _deliver(self):
        with self._events, suppress(ConnectionError):
            while event := self._events.recv(4380):
                assert struct.unpack_from("=IH", event) == (12, 64)
                for reader in list(self.readers):
                    reader(event[6:70])
        self.exists = False

    def write(self, data):
        """As a client writes to hidraw, with the report's number first."""
        self._events.send(struct.pack("=I4096sHB", 6, data, len(data), 1))

    def all_closed(self):
        self._events.send(struct.pack("=I", 5))

    def open(self):
        sizes = parse_report_descriptor(self.descriptor)
        return CtapHidDevice(HidDescriptor("hidraw", 0, 0, *sizes, None, None), Handle(self))


class Handle:
    """An open hidraw device. Like libfido2 and the browsers, it skips other channels' reports."""

    def __init__(self, kernel):
        self._kernel, self._reports, self._channel = kernel, queue.SimpleQueue(), None
        kernel.readers.append(self._take)

    def _take(self, report):
        if report[:4] == self._channel:
            self._reports.put(report)

    def write_packet(self, data):
        self._channel = data[:4]
        self._kernel.write(b"\0" + data)

    def read_packet(self):
        return self._reports.get(timeout=60)

    def close(self):
        self._kernel.readers.remove(self._take)


class Units:
    """The two socket units, beside a daemon. Each connection starts the real service."""

    def __init__(self, folder):
        self.devices, self.services, self._listeners = [], [], []
        self._listen(folder / "uhid.sock", socket.SOCK_SEQPACKET, self._make_device)
        self._listen(folder / "passkeys.sock", socket.SOCK_STREAM, self._start_service)

    @property
    def device(self):
        """None while no security key is plugged in."""
        return next((device for device in self.devices if device.exists), None)

    def _listen(self, path, kind, start):
        def accept():
            with suppress(OSError):
                while True:
                    start(listener.accept()[0])

        listener = socket.socket(socket.AF_UNIX, kind)
        listener.bind(str(path))
        listener.listen()
        self._listeners.append(listener)
        in_thread(accept)

    def _make_device(self, connection):
        self.devices.append(Kernel(connection))

    def _start_service(self, connection):
        with connection:
            command = [sys.executable, "-I", "-m", "heartauthd.passkeys.service"]
            self.services.append(subprocess.Popen(command, stdin=connection))

    def close(self):
        for listener in self._listeners:
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()
        for process in self.services:
            process.kill()
            process.wait()


class Wearer:
    """Stands in for the daemon's account. They press at once, unless `presses` is cleared."""

    def __init__(self):
        self.asked, self.log, self.told = [], [], []
        self.is_here, self.presses, self.waiting = True, True, 0

    async def approve(self, title, detail, wait_s):
        self.check_wearer()
        self.asked.append((title, detail))
        self.waiting += 1
        try:
            while not self.presses:
                await asyncio.sleep(0.01)
        finally:
            self.waiting -= 1

    def check_wearer(self):
        if not self.is_here:
            raise Refused("the watch is not being worn", "Put it on.")

    def record(self, event, detail, **_):
        self.log.append((event, detail))

    def notify(self, title, body):
        self.told.append(f"{title}: {body}")


class Key(Loop):
    """The whole key without a daemon: the relay, the service, the keyring and a store."""

    def __init__(self, folder):
        super().__init__()
        self.home, self.wearer = Home.at(folder), Wearer()
        self.store = Passkeys(Database(self.home), "alice")
        self.keyring = Keyring(self.store, self.wearer)
        device, relay = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._daemon, theirs = socket.socketpair()
        with device:
            socket.send_fds(self._daemon, [b"\n"], [device.fileno()])
        self._service = in_thread(service.serve, theirs)
        self.kernel = Kernel(relay)
        self.run(self._start)

    async def _start(self):
        streams = await asyncio.open_unix_connection(sock=self._daemon)
        self._serving = asyncio.create_task(self.keyring.serve(*streams))

    def close(self):
        self._daemon.shutdown(socket.SHUT_RDWR)
        self._service.join()
        super().close()


def relying_party(name):
    return Fido2Server({"id": name, "name": name}, verify_top_origin=lambda _: False)


class Site:
    """python-fido2's relying party, and its client in place of a browser."""

    def __init__(self, device, name="example.com"):
        self.server, self.credentials = relying_party(name), []
        self.visit_with(device)

    def visit_with(self, device):
        self.client = Fido2Client(
            device, DefaultClientDataCollector(f"https://{self.server.rp.id}")
        )

    def register(self, account="alice", discoverable="required", exclude=(), **more):
        user = {"id": account.encode(), "name": account}
        options, state = self.server.register_begin(
            user,
            credentials=list(exclude),
            resident_key_requirement=discoverable,
            user_verification="required",
        )
        made = self.client.make_credential({**options["publicKey"], **more})
        auth_data = self.server.register_complete(state, made)
        self.credentials.append(auth_data.credential_data)
        return auth_data

    def sign_in(self, allowed=None, event=None, verification="required", **more):
        """Each account's answer, once the relying party has checked it."""
        options, state = self.server.authenticate_begin(allowed, user_verification=verification)
        found = self.client.get_assertion({**options["publicKey"], **more}, event)
        answers = [found.get_response(at) for at in range(len(found.get_assertions()))]
        for answer in answers:
            self.server.authenticate_complete(state, self.credentials, answer)
        return answers


class Hidraw:
    """Makes a kernel's device /dev/hidraw0 for the programs that run with `environment`."""

    def __init__(self, kernel):
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        script = Path(__file__).with_name("hidraw.py")
        command = [sys.executable, "-I", script, kernel.descriptor.hex()]
        with theirs:
            self._process = subprocess.Popen(command, stdin=theirs)
        self._socket, self._kernel = ours, kernel
        self.environment = {
            "UMOCKDEV_DIR": ours.recv(4096).decode(),
            "LD_PRELOAD": "libumockdev-preload.so.0",
        }
        kernel.readers.append(ours.send)
        self._thread = in_thread(self._pass_on)

    def _pass_on(self):
        while data := self._socket.recv(65):
            self._kernel.write(data)

    def close(self):
        self._kernel.readers.remove(self._socket.send)
        self._socket.shutdown(socket.SHUT_RDWR)
        self._process.wait()
        self._thread.join()
        self._socket.close()
