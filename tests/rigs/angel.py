"""An Angel Sensor."""

import numpy as np

from tests.rigs.band import Band, integers

SERVICE = "481d178c-10dd-11e4-b514-b2227cce2b54"
OPTICAL = "334c0be8-76f9-458b-bb2e-7df2b486b4d7"
MOTION = "4e92f4ab-c01b-4b5a-b328-699856a7c2ee"
FEATURES = "4cb32ae6-0cfe-47dc-a4f6-59f52cdc2910"


class Angel(Band):
    name, rate_hz, noise = "Angel 1F2E", 100, 0.5
    reports_heart_rate = False
    _sent = 0

    def services(self):
        return super().services() | {
            SERVICE: {OPTICAL: ["notify"], MOTION: ["notify"], FEATURES: ["read"]}
        }

    def read(self, uuid):
        return bytes.fromhex("03 02 8214 5c12 64 02") if uuid == FEATURES else super().read(uuid)

    def subscribe(self, uuid):
        super().subscribe(uuid)
        if uuid == OPTICAL:
            self._sent = int(self.clock_s * self.rate_hz)
            self.start()

    @property
    def streaming(self):
        return bool({OPTICAL, MOTION} & self.subscribed)

    def emit(self):
        while self._sent + 6 <= self.clock_s * self.rate_hz:
            light = np.outer(self.heart(self._sent, 6), [-40, -25]) + np.array([900_000, -300_000])
            self.carrier.notify(self, MOTION, integers(16384 * self.motion(self._sent, 6, 100), 3))
            for half in np.split(light, 2):
                self.carrier.notify(self, OPTICAL, integers(half, 3))
            self._sent += 6
