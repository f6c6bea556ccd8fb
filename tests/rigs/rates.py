"""A watch that sends its heart rate only when that changes."""

import asyncio

from dbus_fast.errors import DBusError

from tests.rigs.band import HEART_RATE
from tests.rigs.watch import Watch


class PineTime(Watch):
    """As InfiniTime: it notifies only a change, not even on subscription, and has no contact flag.
    The measurement can be read. With `settles`, its rate changes once after each subscription."""

    name, settles = "InfiniTime", False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.reads = []

    @property
    def measurement(self):
        return bytes([0, self.bpm if self.touching else self.bpm_off_the_body])

    def services(self):
        services = super().services()
        services[self.advertised[0]][HEART_RATE] += ["read"]
        return services

    def read(self, uuid):
        self.reads.append(uuid)
        if self.stalled:
            raise DBusError("org.bluez.Error.Failed", "Operation failed")
        return self.measurement if uuid == HEART_RATE else super().read(uuid)

    async def _report(self):
        sent = None if self.settles else self.measurement
        while True:
            await asyncio.sleep(0.05)
            if sent != self.measurement and not self.stalled:
                self.carrier.notify(self, HEART_RATE, sent := self.measurement)
