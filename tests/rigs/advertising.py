"""Beacons on the air: BlueZ's advertising, the scanner of a Bangle.js, and a phone beside it."""

import itertools
import math

from dbus_fast import Message, MessageType, unpack_variants
from dbus_fast.errors import DBusError

# Linux's default. BlueZ passes a program's own interval on only from 5.77.
DEFAULT_INTERVAL_S = 1.28
MACHINE = "00:11:22:33:44:55 public"
_MAX_DATA_BYTES = 31 - 4
_MEAN_DELAY_S = 0.005  # The radio adds up to 10 ms to each interval.
_LOCAL_HOST, _TIMED_OUT = 0x16, 0x08
_DBUS = "org.freedesktop.DBus"


class Advertising:
    """LEAdvertisingManager1, for the emulated BlueZ to inherit. After its src/advertising.c."""

    can_advertise = True
    advertiser = None

    async def RegisterAdvertisement(self, message):
        if not self.can_advertise:
            raise DBusError(f"{_DBUS}.Error.UnknownMethod", "RegisterAdvertisement doesn't exist")
        where = (message.sender, message.body[0], f"{_DBUS}.Properties", "GetAll")
        body = ["org.bluez.LEAdvertisement1"]
        reply = await self.connection.call(Message(*where, signature="s", body=body))
        asked = unpack_variants(reply.body[0]) if reply.signature == "a{sv}" else {}
        ((company, data),) = asked.get("ManufacturerData", {0: b""}).items()
        if asked.get("Type") != "broadcast" or len(data) > _MAX_DATA_BYTES:
            raise DBusError("org.bluez.Error.Failed", "Failed to parse advertisement.")
        is_heeded = getattr(self, "minor", 77) >= 77 and "MaxInterval" in asked
        interval_s = asked["MaxInterval"] / 1000 if is_heeded else DEFAULT_INTERVAL_S
        self._put_on_air(message.sender, (company, data, interval_s))
        self.connection.add_message_handler(self._advertiser_left)
        rule = f"type='signal',member='NameOwnerChanged',arg0='{message.sender}'"
        where = (_DBUS, "/org/freedesktop/DBus", _DBUS)
        await self.connection.call(Message(*where, "AddMatch", signature="s", body=[rule]))
        still = Message(*where, "NameHasOwner", signature="s", body=[message.sender])
        if not (await self.connection.call(still)).body[0] and self.advertiser == message.sender:
            self._put_on_air(None, None)

    def _advertiser_left(self, message):
        is_news = message.message_type is MessageType.SIGNAL
        if is_news and message.member == "NameOwnerChanged" and message.body[0] == self.advertiser:
            self._put_on_air(None, None)

    def _put_on_air(self, advertiser, advert):
        self.advertiser = advertiser
        for band in self.bands.values():
            if scanner := getattr(band, "scanner", None):
                scanner.on_air = advert


class Scanner:
    """The part of a watch's radio that hears beacons and ends links, with espruino/scanning.js.

    `on_air` is a company, its data and an interval. A virtual radio calls `hear` instead.
    """

    def __init__(self, watch):
        self._watch, self._was_connected, self._scans_since_s = watch, False, None
        self.on_air = self.phone = None
        self.scanned_s = 0.0

    @property
    def is_near(self):
        return self.phone.is_near_machine if self.phone else self._watch.in_range

    def hear(self, company, data):
        if self.is_near:
            self._watch.queue("advert", [company, list(data)])

    def steps(self, start_s, end_s):
        if self._watch.connected and not self._was_connected:
            yield start_s, "radio", ["connect", MACHINE]
        self._was_connected = self._watch.connected
        if (advert := self.on_air) and self.is_near:
            company, data, interval_s = advert
            every_s = interval_s + _MEAN_DELAY_S
            for number in range(math.ceil(start_s / every_s), math.ceil(end_s / every_s)):
                yield number * every_s, "advert", [company, list(data)]
        if self.phone:
            self.phone.try_to_connect()

    def noted(self, at_s, what, data):
        if what in ("scanning", "boot"):
            if self._scans_since_s is not None:
                self.scanned_s += at_s - self._scans_since_s
            self._scans_since_s = at_s if what == "scanning" and data else None
        elif what == "hang up" and self.phone and self.phone.has_watch:
            self.phone.lose(_LOCAL_HOST)
        elif what == "hang up" and self._watch.carrier:
            self._watch.carrier.drop(self._watch)
        elif what == "hang up":
            self._watch.disconnected()


class Phone:
    """Gadgetbridge, which takes the watch whenever it is free, from a new private address.

    To a machine, a watch that the phone has is out of range. Use `leave` and `come_back` here, in
    place of the watch's own.
    """

    def __init__(self, watch, retry_s=1.0):
        self._watch, self.retry_s = watch, retry_s
        self._addresses = (f"5a:00:00:00:00:{n % 256:02x}" for n in itertools.count())
        self.has_watch, self.is_on, self.is_near_machine = False, True, watch.in_range
        self.connections, self._busy_s = 0, watch.clock_s
        watch.scanner.phone = self

    def leave(self):
        self.is_near_machine = False
        if self._watch.connected:
            self._watch.leave()
        self._watch.in_range = False

    def come_back(self):
        self.is_near_machine, self._watch.in_range = True, not self.has_watch

    def switch_off(self):
        self.is_on = False
        if self.has_watch:
            self.lose(_TIMED_OUT)

    def try_to_connect(self):
        watch = self._watch
        if watch.connected or self.has_watch:
            self._busy_s = watch.clock_s
        elif self.is_on and watch.clock_s >= self._busy_s + self.retry_s:
            self.has_watch, watch.in_range = True, False
            self.connections += 1
            address = f"{next(self._addresses)} private-resolvable"
            watch.set(link={"connected": True, "connected_addr": address})
            watch.queue("radio", ["connect", address])

    def lose(self, reason):
        self.has_watch, self._watch.in_range = False, self.is_near_machine
        self._watch.set(link={"connected": False})
        self._watch.queue("radio", ["disconnect", reason])
