"""What every emulated wearable has: a wearer, a clock that may run fast, standard services.

A band knows its GATT protocol and nothing of what carries it. That is its `carrier`: the emulated
BlueZ, or the virtual radio of the system test.
"""

import asyncio
import time

import numpy as np
from bleak.uuids import normalize_uuid_16 as uuid16

from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer

BATTERY, HEART_RATE, FIRMWARE = uuid16(0x2A19), uuid16(0x2A37), uuid16(0x2A26)
INVALID_HANDLE, INSUFFICIENT_AUTHENTICATION = 0x01, 0x05


def integers(values, width):
    return b"".join(int(value).to_bytes(width, "little", signed=True) for value in np.ravel(values))


class AttError(Exception):
    """The band refuses a request with this code. None: it drops the link instead."""

    def __init__(self, code):
        self.code = code


class Band:
    name, rate_hz = "", 0
    # Whether it sends the standard heart-rate measurement, and the skin contact flag in it.
    reports_heart_rate, reports_contact = True, True
    # It reports no contact this many times after each connection, on the skin or not.
    false_reports = 0
    advertised = (uuid16(0x180D),)
    forgot_bond = False
    # Real seconds after each connection in which it refuses subscriptions, with ATT error 1.
    refuses_for_s = 0
    advertised_dbm = -60
    # Whether it announces classic Bluetooth, and answers no subscription until it is paired.
    is_dual_mode = stalls_unpaired = False
    # What it advertises in place of its address, and whether pairing reveals the lasting one.
    private_address, reveals_address = None, True
    # Whether its bond was made with a passkey, and whether it offers LE Secure Connections.
    authenticated, secure_connections = False, True
    # The heart rate that it reports on the skin, and off it.
    bpm, bpm_off_the_body = 70, 0

    def __init__(self, wearer, address="A0:9E:1A:00:00:01", speed=20):
        self.address, self.speed = address, speed
        self.in_range, self.pairs = True, True
        self.connected, self.bonded, self.stalled = False, False, False
        self.connections = self.pairings = self.reports = 0
        self.battery, self.strength_dbm = 80, -55
        self.subscribed, self.paths = set(), {}
        self.clock_s, self.linked_at = 0.0, []
        self.carrier = self.path = self._running = self._reporting = None
        self._taps_s = []
        # The link is lost during the last of these subscriptions.
        self.drops_at = []
        self._walking = False
        self.wear(wearer)

    def wear(self, wearer):
        self._worn = (wearer, wearer.heart_at(self.rate_hz), self.clock_s)
        self.touching = True

    @property
    def wearer(self):
        return self._worn[0]

    def take_off(self):
        """It lies on the desk, and senses its own noise."""
        self.wear(Wearer(self.noise_at(np.arange(60_000) / 100), 100, np.ones(2), 1))
        self.touching = False

    def noise_at(self, times_s):
        return np.random.default_rng(self.connections).normal(0, self.noise, len(times_s))

    def heart(self, first, count):
        """Samples by their number on the band's clock. After the wearer's last come zeros."""
        _, heart, since_s = self._worn
        places = np.maximum(first - round(since_s * self.rate_hz) + np.arange(count), 0)
        return np.where(places < len(heart), heart[places % len(heart)], 0)

    def motion(self, first, count, rate_hz):
        wearer, _, since_s = self._worn
        times_s = (first + np.arange(count)) / rate_hz
        knocks = sum((times_s >= at_s) & (times_s < at_s + 0.04) for at_s in self._taps_s)
        return (
            wearer.motion_at(np.maximum(times_s - since_s, 0))
            + 1.2 * knocks
            + self._walking * 0.3 * np.sin(11 * times_s)
        )

    def double_tap(self):
        self._taps_s = [self.clock_s + 1, self.clock_s + 1.25]

    @property
    def tapped_s(self):
        return max(self._taps_s, default=0)

    def keep_tapping(self):
        if self.clock_s > self.tapped_s + 1:
            self.double_tap()

    def walk(self, walking):
        self._walking = walking

    def leave(self):
        self.in_range = False
        self.drop_link()

    def drop_link(self):
        self.carrier.run(self.carrier.drop, self)

    def send(self, uuid, data):
        self.carrier.run(self.carrier.notify, self, uuid, data)

    def lose_contact(self):
        """Only a flag that has been true counts, so it waits for its first."""
        eventually(lambda: self.reports > self.false_reports + 1)
        self.touching = False

    def services(self):
        return {
            uuid16(0x180F): {BATTERY: ["read", "notify"]},
            uuid16(0x180D): {HEART_RATE: ["notify"]},
            uuid16(0x180A): {FIRMWARE: ["read"]},
        }

    def read(self, uuid):
        return {BATTERY: bytes([self.battery]), FIRMWARE: b"3.0.35"}[uuid]

    def subscribe(self, uuid):
        if time.monotonic() < max(self.linked_at, default=0) + self.refuses_for_s:
            raise AttError(INVALID_HANDLE)
        if self.drops_at[:1] == [uuid] and self.drops_at.pop(0) and not self.drops_at:
            raise AttError(None)
        self.subscribed.add(uuid)
        if uuid == HEART_RATE and self.reports_heart_rate:
            self._reporting = self._reporting or asyncio.create_task(self._report())

    def unsubscribe(self, uuid):
        self.subscribed.discard(uuid)

    def power_on(self):
        """A carrier has been given it."""

    def link_changed(self):
        """It has been connected, or paired."""

    def passkey(self):
        """What must be typed to pair with it. None for "Just Works"."""

    def start(self):
        self._running = self._running or asyncio.create_task(self._run())

    def disconnected(self):
        self.connected, self.stalled = False, False
        self.subscribed.clear()
        for task in filter(None, (self._running, self._reporting)):
            task.cancel()
        self._running = self._reporting = None

    async def _report(self):
        self.reports = 0
        while True:
            touching = self.touching and self.reports >= self.false_reports
            flags = (0b110 if touching else 0b100) if self.reports_contact else 0
            if not self.stalled:
                bpm = self.bpm if self.touching else self.bpm_off_the_body
                self.carrier.notify(self, HEART_RATE, bytes([flags, bpm]))
            self.reports += 1
            await asyncio.sleep(1)

    @property
    def tick_s(self):
        """Real seconds from one `emit` to the next. Few bands send more often than this."""
        return min(max(0.4 / self.speed, 0.03), 0.1)

    async def _run(self):
        last = time.monotonic()
        while True:
            await asyncio.sleep(self.tick_s)
            now = time.monotonic()
            self.clock_s += min((now - last) * self.speed, max(1.5, now - last))
            last = now
            if not self.stalled:
                self.emit()

    @property
    def streaming(self):
        """Whether it is spending its battery on a measurement stream."""
        raise NotImplementedError

    def emit(self):
        """Send whatever has fallen due by `clock_s`."""
        raise NotImplementedError
