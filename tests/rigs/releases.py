"""The emulated BlueZ as one of its releases behaves, with the faults of real radios.

Each behaviour is from BlueZ's source, or was seen in a guest.
"""

import asyncio

from dbus_fast import Variant
from dbus_fast.errors import DBusError

from tests.rigs.band import AttError
from tests.rigs.bluez import ADAPTER, BlueZ

_DEVICE, _FAILED = "org.bluez.Device1", "org.bluez.Error.Failed"


class Release(BlueZ):
    # How long a link outlasts Disconnect. The real one takes about 2 s.
    lingers_s = 0

    def __init__(self, bus, minor, experimental=False):
        self.minor, self.experimental = minor, experimental
        # Characteristics whose AcquireNotify was never answered, and whether that crashed it.
        self.lost, self.crashed = set(), False
        self.scan_is_stuck = self.scan_is_deaf = False
        # The reasons with which the next links end as they are made. None: no link in time.
        self.mishaps = []
        self.removals = self.classic_tries = self.refusals = 0
        self.subscribers = set()  # Who has called StartNotify, by name on the bus.
        self._filter = {}
        super().__init__(bus)

    def _extend(self, path, **properties):
        (known,) = self.objects[path].values()
        known.update({key: Variant(*value) for key, value in properties.items()})

    def plug_in(self, adapter=ADAPTER):
        super().plug_in(adapter)
        self._extend(adapter, Modalias=("s", f"usb:v1D6Bp0246d05{self.minor:02X}"))

    async def restart(self):
        self.lost.clear()
        await super().restart()

    def _introduce(self, band, adapter=ADAPTER):
        super()._introduce(band, adapter)
        path = f"{adapter}/{band.path.rpartition('/')[2]}"
        self._extend(path, AddressType=("s", "random" if band.private_address else "public"))
        self.set(path, Address=(not band.bonded and band.private_address) or band.address)
        if band.is_dual_mode and self.minor >= 80:
            self._extend(path, AdvertisingFlags=("ay", b"\x02"))
            if self.experimental:
                self._extend(path, PreferredBearer=("s", "last-used"))

    def Set(self, message):
        self.set(message.path, **{message.body[1]: message.body[2].value})

    def set_bond(self, band, bonded):
        if band.private_address and band.reveals_address:
            self.set(band.path, Address=band.address if bonded else band.private_address)
            self.set(band.path, AddressType="public" if bonded else "random")
        super().set_bond(band, bonded)

    def SetDiscoveryFilter(self, message):
        self._filter = message.body[0]

    def StartDiscovery(self, message):
        if self.scan_is_stuck:
            raise DBusError("org.bluez.Error.InProgress", "Operation already in progress")
        super().StartDiscovery(message)

    def heard(self, path, band):
        """After 5.87 an RSSI that has not changed is told only to a filter that names one."""
        if not self.scan_is_deaf and (self.minor <= 87 or "RSSI" in self._filter):
            self.set(path, RSSI=band.advertised_dbm)

    def _ended(self, band, reason):
        if self.minor >= 83:
            self.signal(band.path, _DEVICE, "Disconnected", "ss", f"org.bluez.Reason.{reason}", "")

    def drop(self, band, reason="Timeout"):
        if band.connected:
            self._ended(band, reason)
        super().drop(band)

    def remove(self, path):
        """BlueZ keeps a device's services between links. Only those that matter are kept here."""
        if not any(lost.startswith(path) for lost in self.lost):
            super().remove(path)

    async def Disconnect(self, message):
        band = self.bands[message.path]
        if band.connected:
            link = band.connections
            await asyncio.sleep(self.lingers_s)
            if band.connections == link:
                self.drop(band, "Local")

    async def Connect(self, message):
        band, (known,) = self.bands[message.path], self.objects[message.path].values()
        if band.is_dual_mode and known.get("PreferredBearer", Variant("s", "")).value != "le":
            self.classic_tries += 1
            raise DBusError(_FAILED, "br-connection-page-timeout")
        is_refused = band.in_range and band.bonded and band.forgot_bond
        if not (self.mishaps or is_refused):
            return self.link(band, message.path)
        if (reason := "Authentication" if is_refused else self.mishaps.pop(0)) is None:
            await asyncio.Event().wait()
        band.connections, self.refusals = band.connections + 1, self.refusals + is_refused
        self.set(band.path, Connected=True)
        self._ended(band, reason)
        self.set(band.path, Connected=False)
        raise DBusError(_FAILED, "le-connection-abort-by-local")

    def link(self, band, path):
        super().link(band, path)
        for lost in self.lost:
            self.set(lost, NotifyAcquired=True)

    def _check(self, message):
        if message.path in self.lost:
            raise DBusError("org.bluez.Error.NotPermitted", "Notify acquired")

    async def AcquireNotify(self, message):
        self._check(message)
        band, uuid = self._target(message)
        if self.minor < 84 and uuid not in band.subscribed:
            try:
                band.subscribe(uuid)
                band.unsubscribe(uuid)
            except AttError as error:
                self.lost.add(message.path)
                self.set(message.path, NotifyAcquired=True)
                if error.code is None:
                    self.drop(band)
                await asyncio.Event().wait()
        return super().AcquireNotify(message)

    async def StartNotify(self, message):
        self._check(message)
        band, _ = self._target(message)
        self.subscribers.add(message.sender)
        link = band.connections
        while band.stalls_unpaired and not band.bonded:
            await asyncio.sleep(0.1)
            if not band.connected or band.connections != link:
                raise DBusError(_FAILED, "Operation failed with ATT error: 0x0e")
        super().StartNotify(message)
        await asyncio.sleep(0.05)  # A first packet can come before anyone could unsubscribe.

    def StopNotify(self, message):
        self.crashed |= message.path in self.lost
        super().StopNotify(message)

    def RemoveDevice(self, message):
        self.crashed |= any(path.startswith(message.body[0]) for path in self.lost)
        self.removals += 1
        super().RemoveDevice(message)

    def answer(self, question):
        """As the broker of signal strength would."""
        match question.split():
            case ["refusals"]:
                return f"refusals {self.refusals}"
            case ["link", _, address]:
                band = next(band for band in self.bands.values() if band.address == address)
                self.run(self.link, band, band.path)
                return "linking"
        return "-55"
