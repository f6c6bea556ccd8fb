"""What every emulated wearable has: a wearer, a clock that may run fast, standard services."""

import asyncio
import time

import numpy as np
from bleak.uuids import normalize_uuid_16 as uuid16

BATTERY, HEART_RATE, FIRMWARE = uuid16(0x2A19), uuid16(0x2A37), uuid16(0x2A26)


def integers(values, width):
    return b"".join(int(value).to_bytes(width, "little", signed=True) for value in np.ravel(values))


class Band:
    name, rate_hz = "", 0

    def __init__(self, wearer, address="A0:9E:1A:00:00:01", speed=20):
        self.address, self.speed = address, speed
        self.in_range, self.pairs = True, True
        self.connected, self.bonded, self.stalled = False, False, False
        self.connections = self.pairings = 0
        self.battery = 80
        self.subscribed, self.paths = set(), {}
        self.clock_s = 0.0
        self.bluez = self.path = self._running = None
        self._taps_s = []
        self._walking = False
        self.wear(wearer)

    def wear(self, wearer):
        self._worn = (wearer, wearer.heart_at(self.rate_hz), self.clock_s)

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

    def walk(self, walking):
        self._walking = walking

    def leave(self):
        self.in_range = False
        self.drop_link()

    def drop_link(self):
        self.bluez.bus.run(self.bluez.drop, self)

    def send(self, uuid, data):
        self.bluez.bus.run(self.bluez.notify, self, uuid, data)

    def lose_contact(self):
        self.send(HEART_RATE, b"\x04\x00")

    def services(self):
        return {
            uuid16(0x180F): {BATTERY: ["read", "notify"]},
            uuid16(0x180D): {HEART_RATE: ["notify"]},
            uuid16(0x180A): {FIRMWARE: ["read"]},
        }

    def read(self, uuid):
        return {BATTERY: bytes([self.battery]), FIRMWARE: b"3.0.35"}[uuid]

    def subscribe(self, uuid):
        self.subscribed.add(uuid)

    def start(self):
        self._running = self._running or asyncio.create_task(self._run())

    def disconnected(self):
        self.connected, self.stalled = False, False
        self.subscribed.clear()
        if self._running:
            self._running.cancel()
        self._running = None

    async def _run(self):
        last = time.monotonic()
        while True:
            await asyncio.sleep(0.03)
            now = time.monotonic()
            self.clock_s += min((now - last) * self.speed, max(1.5, now - last))
            last = now
            if not self.stalled:
                self.emit()

    def emit(self):
        """Send whatever has fallen due by `clock_s`."""
        raise NotImplementedError
