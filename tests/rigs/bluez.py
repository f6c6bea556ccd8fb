"""BlueZ's D-Bus interface, with its adapters and any emulated bands."""

import asyncio
import secrets
import socket
import time
from contextlib import contextmanager, suppress

from dbus_fast import Message, MessageType
from dbus_fast.errors import DBusError

from tests.rigs.advertising import Advertising
from tests.rigs.band import AttError
from tests.rigs.bus import Service

ADAPTER = "/org/bluez/hci0"
_SO_SNDBUFFORCE = 32
_ACQUIRED = {"notify": "NotifyAcquired", "write-without-response": "WriteAcquired"}


class BlueZ(Advertising, Service):
    name = "org.bluez"

    def __init__(self, bus):
        super().__init__(bus)
        self.bands = {}
        self.storage = None  # A folder, to keep keys in as BlueZ does.
        self._agents, self._sockets, self._writers = {}, {}, {}
        self._advertising = {}
        # Each scan's adapter, start and end.
        self.scans = []
        self.shown = set()  # The characteristics whose values every local user could see.
        self.plug_in()

    def plug_in(self, adapter=ADAPTER):
        self.add(
            adapter,
            "org.bluez.Adapter1",
            Address=("s", "00:11:22:33:44:55"),
            Powered=("b", True),
            Roles=("as", ["central"]),
            Discovering=("b", False),
        )
        for band in set(self.bands.values()):
            self._introduce(band, adapter)

    def unplug(self):
        for band in self.bands.values():
            self.drop(band)
        for path in sorted(self.objects, reverse=True):
            self.remove(path)

    async def restart(self):
        self.crash()
        self.unplug()
        await asyncio.sleep(0.3)
        self.plug_in()
        await self.start()

    def bring(self, band, adapter=ADAPTER):
        """Every adapter hears it, and only this one can reach it."""
        band.carrier, band.path = self, f"{adapter}/dev_{band.address.replace(':', '_')}"
        for each in [path for path in self.objects if path.count("/") == 3]:
            self.bus.run(self._introduce, band, each)
        self.bus.run(band.power_on)
        return band

    def _introduce(self, band, adapter=ADAPTER):
        self.bands[path := f"{adapter}/{band.path.rpartition('/')[2]}"] = band
        flags = {"Connected": False, "ServicesResolved": False, "Trusted": False}
        flags |= dict.fromkeys(("Paired", "Bonded"), band.bonded and path == band.path)
        self.add(
            path,
            "org.bluez.Device1",
            Address=("s", band.address),
            Name=("s", band.name),
            Alias=("s", band.name),
            Adapter=("o", adapter),
            RSSI=("n", -60),
            UUIDs=("as", list(band.advertised)),
            **{key: ("b", value) for key, value in flags.items()},
        )

    def set_bond(self, band, bonded):
        band.bonded, band.authenticated = bonded, bonded and band.authenticated
        band.link_changed()
        if self.storage:
            file = self.storage / "00:11:22:33:44:55" / band.address / "info"
            file.parent.mkdir(parents=True, exist_ok=True)
            key = f"[LongTermKey]\nKey={secrets.token_hex(16).upper()}\nEncSize=16\n"
            key += f"Authenticated={band.authenticated + 2 * band.secure_connections}\n"
            file.write_text(f"[General]\nName={band.name}\n\n{key * bonded}")
        self.set(band.path, Paired=bonded, Bonded=bonded)

    def drop(self, band):
        if band.connected:
            band.disconnected()
            for uuid in band.paths:
                self._release(band, uuid)
                self._release_writer(band, uuid)
            self.set(band.path, Connected=False, ServicesResolved=False)
            for path in sorted(
                (p for p in self.objects if p.startswith(f"{band.path}/")), reverse=True
            ):
                self.remove(path)

    def notify(self, band, uuid, data):
        if private := self._sockets.get((band, uuid)):
            with suppress(ConnectionError, BlockingIOError):
                private.send(bytes(data))
        elif uuid in band.subscribed:
            self.shown.add(uuid)
            self.set(band.paths[uuid], Value=bytes(data))

    def _release(self, band, uuid):
        if private := self._sockets.pop((band, uuid), None):
            asyncio.get_running_loop().remove_reader(private)
            private.close()
            band.unsubscribe(uuid)

    def SetDiscoveryFilter(self, _message):
        pass

    def StartDiscovery(self, message):
        if not self.get(adapter := message.path, "Powered"):
            raise DBusError("org.bluez.Error.NotReady", "Resource Not Ready")
        if adapter not in self._advertising:
            self.scans.append(scan := [adapter, time.monotonic(), None])
            self._advertising[adapter] = asyncio.create_task(self._advertise(adapter)), scan

    def StopDiscovery(self, message):
        if message.path in self._advertising:
            task, scan = self._advertising.pop(message.path)
            task.cancel()
            scan[2] = time.monotonic()

    @property
    def scanning(self):
        return bool(self._advertising)

    async def _advertise(self, adapter):
        while True:
            await asyncio.sleep(0.05)
            for path, band in self.bands.items():
                heard = path.startswith(adapter) and path in self.objects
                if heard and band.in_range and not band.connected:
                    self.heard(path, band)

    def heard(self, path, band):
        self.set(path, RSSI=band.advertised_dbm)

    def RegisterAgent(self, message):
        self._agents[message.sender] = message.body

    def UnregisterAgent(self, message):
        del self._agents[message.sender]

    async def Pair(self, message):
        band = self.bands[message.path]
        band.pairings += 1
        if band.pairs is None:
            await asyncio.Event().wait()
        agent, capability = self._agents.get(message.sender, (None, None))
        passkey = band.passkey()
        member = "RequestAuthorization" if passkey is None else "RequestPasskey"
        agrees = agent and band.pairs and (passkey is None or "Keyboard" in capability)
        # Linux asks nobody before it falls back from a passkey to "Just Works".
        if agrees and not (passkey is None and "Keyboard" in capability):
            question = Message(
                message.sender, agent, "org.bluez.Agent1", member, signature="o", body=[band.path]
            )
            reply = await self.connection.call(question)
            agrees = reply.message_type is not MessageType.ERROR
        if not agrees or (passkey is not None and reply.body != [passkey]):
            raise DBusError("org.bluez.Error.AuthenticationFailed", "Authentication Failed")
        band.forgot_bond, band.authenticated = False, passkey is not None
        self.link(band, message.path)
        self.set_bond(band, True)

    def CancelPairing(self, message):
        self.drop(self.bands[message.path])

    def RemoveDevice(self, message):
        band = self.bands[path := message.body[0]]
        if path == band.path:
            self.drop(band)
            self.set_bond(band, False)
        self.remove(path)
        asyncio.get_running_loop().call_later(0.2, self._introduce, band, message.path)

    def Connect(self, message):
        self.link(self.bands[message.path], message.path)

    def link(self, band, path):
        if not band.in_range or path != band.path:
            raise DBusError("org.bluez.Error.Failed", "le-connection-abort-by-local")
        if band.bonded and band.forgot_bond:  # The link comes up, and cannot be encrypted.
            for connected in (True, False):
                self.set(band.path, Connected=connected)
            raise DBusError("org.bluez.Error.Failed", "le-connection-abort-by-remote")
        if band.connected:
            return
        band.connected, band.connections, handle = True, band.connections + 1, 0
        band.linked_at.append(time.monotonic())
        band.link_changed()
        self.set(band.path, Connected=True)
        for service, characteristics in band.services().items():
            parent = f"{band.path}/service{(handle := handle + 1):04x}"
            self.add(
                parent,
                "org.bluez.GattService1",
                UUID=("s", service),
                Primary=("b", True),
                Device=("o", band.path),
            )
            for uuid, flags in characteristics.items():
                band.paths[uuid] = f"{parent}/char{(handle := handle + 1):04x}"
                self.add(
                    band.paths[uuid],
                    "org.bluez.GattCharacteristic1",
                    UUID=("s", uuid),
                    Service=("o", parent),
                    Flags=("as", flags),
                    Value=("ay", b""),
                    MTU=("q", 232),
                    **{name: ("b", False) for flag, name in _ACQUIRED.items() if flag in flags},
                )
        self.set(band.path, ServicesResolved=True)

    def Disconnect(self, message):
        self.drop(self.bands[message.path])

    def _target(self, message):
        if message.path not in self.objects:
            raise DBusError("org.bluez.Error.Failed", "Not connected")
        return self.bands[message.path.partition("/service")[0]], self.get(message.path, "UUID")

    def ReadValue(self, message):
        band, uuid = self._target(message)
        self.shown.add(uuid)
        return "ay", [band.read(uuid)]

    def WriteValue(self, message):
        band, uuid = self._target(message)
        if (band, uuid) in self._writers:
            raise DBusError("org.bluez.Error.NotPermitted", "Write acquired")
        with self._att(band):
            band.write(uuid, bytes(message.body[0]))

    def AcquireWrite(self, message):
        band, uuid = self._target(message)
        if (band, uuid) in self._writers:
            raise DBusError("org.bluez.Error.NotPermitted", "Write acquired")
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)

        def readable():
            if data := ours.recv(512):
                with suppress(AttError):  # No response tells of it.
                    band.write(uuid, data)
            else:
                self._release_writer(band, uuid)

        self._writers[band, uuid] = ours
        loop = asyncio.get_running_loop()
        loop.add_reader(ours, readable)
        loop.call_later(0.5, theirs.close)
        return "hq", [0, 131], [theirs.fileno()]

    def _release_writer(self, band, uuid):
        if ours := self._writers.pop((band, uuid), None):
            asyncio.get_running_loop().remove_reader(ours)
            ours.close()

    @contextmanager
    def _att(self, band):
        try:
            yield
        except AttError as error:
            if error.code is None:
                self.drop(band)
            text = error.code and f"Operation failed with ATT error: 0x{error.code:02x}"
            raise DBusError("org.bluez.Error.Failed", text or "Not connected") from None

    def AcquireNotify(self, message):
        band, uuid = self._target(message)
        if uuid in band.subscribed:
            raise DBusError("org.bluez.Error.InProgress", "In Progress")
        with self._att(band):
            band.subscribe(uuid)
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        with suppress(PermissionError):  # A band's clock may run twenty times too fast.
            ours.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 2**25)
        self._sockets[band, uuid] = ours
        loop = asyncio.get_running_loop()
        loop.add_reader(ours, self._release, band, uuid)
        loop.call_later(0.5, theirs.close)
        return "hq", [0, 232], [theirs.fileno()]

    def StartNotify(self, message):
        band, uuid = self._target(message)
        if (band, uuid) in self._sockets:
            raise DBusError("org.bluez.Error.NotPermitted", "Notify acquired")
        with self._att(band):
            band.subscribe(uuid)

    def StopNotify(self, message):
        band, uuid = self._target(message)
        self._release(band, uuid)  # BlueZ does not ask whose socket that is.
        band.unsubscribe(uuid)
