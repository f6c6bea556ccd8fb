"""A Bangle.js 2: an interpreter in Node, and around it the sensor's driver and the radio.

The interpreter is `espruino/imitation.js`, or the maker's firmware if HEARTAUTH_ESPRUINO names
a copy of its emulator, and HEARTAUTH_BANGLEAPPS one of its apps.

The watch's clock only moves in `advance`. Once a carrier has it, a task
does that in step with the wall clock, or `speed` times faster.
"""

import asyncio
import base64
import json
import math
import os
import subprocess
import time
from pathlib import Path

import numpy as np

from tests.rigs.advertising import Scanner
from tests.rigs.band import INSUFFICIENT_AUTHENTICATION, AttError, Band
from tests.rigs.wrists import Sensors, Wrist

UART, RX, TX = (f"6e40000{n}-b5a3-f393-e0a9-e50e24dcca9e" for n in (1, 2, 3))
_MAIN = Path(__file__).with_name("espruino") / "main.js"
_BUFFER_BYTES, _PACKET_BYTES, _SUPERVISION_S = 256, 128, 4.0
_NO_PASSKEY_FITS = -1
_SETTING = """(storage => storage.writeJSON("setting.json",
    Object.assign(storage.readJSON("setting.json"), {blerepl: %s})))(require("Storage"))"""


class Bangle(Band):
    name, advertised = "Bangle.js 1a2b", (UART,)
    # Its firmware gives its public key in the wrong byte order, so LE Secure Connections fails.
    secure_connections = False

    def __init__(self, wrist=None, address="E5:0E:24:00:1A:2B", speed=100, **world):
        self.world = {"charging": False, "battery": 80, "load_ms": 600}
        self.world |= {"link": {"connected": False}, **world}
        self.sensors, self.scanner = Sensors(self), Scanner(self)
        # Each has `steps(start_s, end_s)`, and `noted(at_s, what, data)` for all that is noted.
        self.parts = [self.sensors, self.scanner]
        super().__init__(wrist or Wrist.at_a_desk(), address, speed)
        # Whether its console is open, and the fixed passkey in its settings.
        self.programmable, self.own_passkey = True, None
        self.interval_s = 0.03
        # What has been seen of it. `security` is what a running program has asked for.
        self.card = self.security = self.result = self.pixels = None
        self.cards, self.buzzes, self.launches, self.console = [], 0, 0, ""
        self.sent, self.received = b"", b""
        self.authenticated = self.is_debugging = False
        self._fades_at = math.inf
        self._steps, self._inbox, self._outbox = [], [], b""
        self._awaits_reply, self._living = False, None
        makers = filter(None, map(os.environ.get, ("HEARTAUTH_ESPRUINO", "HEARTAUTH_BANGLEAPPS")))
        self._node = subprocess.Popen(
            ["node", _MAIN, *makers], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.set()
        self.advance(0.01)

    def close(self):
        if self._living:
            self.carrier.run(self._living.cancel)
        self._node.kill()
        self._node.communicate()

    # The wearer.

    def wear(self, wrist):
        self.touching = True
        self.sensors.wear(wrist)

    def take_off(self):
        self.touching = False
        self.sensors.take_off()

    def press(self, for_s=0.1):
        self.queue("button", True)
        self.queue("button", False, for_s)

    def change_app(self):
        self.queue("run", "load()")

    def restart(self):
        """As `E.reboot()` does: apps are told, and the memory and the link are lost."""
        self.queue("run", 'E.emit("kill")')
        self.queue("restart")

    def set_programmable(self, is_on):
        """In its settings, which count from the next change of app."""
        self.queue("run", _SETTING % json.dumps(is_on))
        self.change_app()

    def store(self, name, text):
        self.queue("store", [name, text])

    def set(self, **world):
        self.world |= world
        self.queue("world", dict(self.world))

    def run(self, code):
        """The value of an expression, as another app would get it."""

        def evaluate():
            self.queue("run", code)
            self.advance(0)
            return self.result

        return self.carrier.run(evaluate) if self.carrier else evaluate()

    def files(self):
        """Those of ours."""
        return sorted(self.run('require("Storage").list(/^heartauth/)'))

    def settings(self):
        return self.run('require("Storage").readJSON("setting.json")')

    def screen(self):
        """Rows of RGBA. Only the maker's firmware draws."""
        self.queue("screen")
        self.run("0")
        return np.frombuffer(base64.b64decode(self.pixels), np.uint8).reshape(176, 176, 4)

    # The interpreter.

    def queue(self, what, data=None, after_s=0.0):
        self._steps.append((self.clock_s + after_s, what, data))

    def advance(self, seconds, every=1):
        """Only one sample in `every` is sensed, which gets through hours quickly."""
        start_s, end_s = self.clock_s, self.clock_s + seconds
        count = len(self._steps)  # Another thread may be adding to them.
        queued, self._steps[:count] = self._steps[:count], []
        self._steps += [step for step in queued if step[0] > end_s]
        steps = [step for step in queued if step[0] <= end_s]
        for part in self.parts:
            steps += list(part.steps(start_s, end_s))[::every]
        steps = [*sorted(steps, key=lambda step: step[0]), (end_s, "wait", None)]
        line = json.dumps([(round(1000 * at_s), what, data) for at_s, what, data in steps])
        self._node.stdin.write(line.encode() + b"\n")
        self._node.stdin.flush()
        self.clock_s = end_s
        for at_ms, what, data in json.loads(self._node.stdout.readline()):
            self._noted(what, data)
            for part in self.parts:
                part.noted(at_ms / 1000, what, data)

    def _noted(self, what, data):
        if what == "air":
            self._outbox += base64.b64decode(data) * self.connected
        elif what == "console":
            self.console += data
            self._outbox += data.encode("latin1") * (self.connected and self.programmable)
        elif what == "boot":
            self.security = self.card = None
        elif what == "card":
            self.card = data and " ".join(" ".join(data).split())
            self.cards += filter(None, [self.card])
        elif what == "buzz":
            self.buzzes += 1
        elif what == "launcher":
            self.launches += 1
        elif what in ("result", "security", "programmable"):
            setattr(self, what, data)
        elif what == "screen":
            self.pixels = data

    def take_in(self, data):
        self.received += data
        # On an open console, Ctrl-C enters the debugger if it comes while any code runs.
        self.is_debugging |= self.programmable and b"\x03" in data
        if not self.is_debugging:
            self.queue("uart", data.decode("latin1"))

    def take_out(self, most_bytes=None):
        data, self._outbox = self._outbox[:most_bytes], self._outbox[most_bytes or 10**9 :]
        self.sent += data
        return data

    # The radio.

    def services(self):
        return {UART: {RX: ["write", "write-without-response"], TX: ["notify"]}}

    @property
    def is_open(self):
        """Whether its UART service can be used on this link."""
        return self.authenticated or not (self.own_passkey or (self.security or {}).get("mitm"))

    def passkey(self):
        """For a pairing that begins now. With none, the pairing is "Just Works"."""
        return _NO_PASSKEY_FITS if (self.security or {}).get("lesc") else self.own_passkey

    def link_changed(self):
        secured = self.connected and self.bonded
        flags = {"encrypted": secured, "bonded": secured}
        flags |= {"connected": self.connected, "mitm_protected": secured and self.authenticated}
        if self.connected:
            flags["connected_addr"] = "00:11:22:33:44:55 public"
        self.set(link=flags)

    def subscribe(self, uuid):
        if not self.is_open:
            raise AttError(INSUFFICIENT_AUTHENTICATION)
        self.subscribed.add(uuid)

    def write(self, _uuid, data):
        if not self.is_open:
            raise AttError(INSUFFICIENT_AUTHENTICATION)
        if self._fades_at == math.inf:
            self._inbox.append(data)

    def disconnected(self):
        super().disconnected()
        self._inbox, self._outbox, self._awaits_reply, self._fades_at = [], b"", False, math.inf
        self.link_changed()
        self.queue("radio", ["disconnect", 8])

    def leave(self):
        """Nothing gets through, and the watch only learns of it when the link times out."""
        self.in_range, self._fades_at = False, self.clock_s + _SUPERVISION_S

    def power_on(self):
        self._living = self._living or asyncio.create_task(self._live())

    async def _live(self):
        last = time.monotonic()
        while True:
            was_idle = not (self._inbox or self._steps)
            self._exchange()
            step_s = time.monotonic() - last
            # A fast clock waits for the machine, which would otherwise seem to be seconds late.
            waits = self._awaits_reply and self.in_range
            speed = self.speed if self.connected else min(self.speed, 10)
            if not (waits and was_idle and self.speed > 1) or step_s >= self.interval_s:
                last += step_s
                self._run_for(min(step_s * (1 if waits else speed), 0.5))
            await asyncio.sleep(0.004 if self.speed > 2 and self.connected else self.interval_s)

    def _exchange(self):
        """One connection event, which carries one packet each way."""
        if self.clock_s >= self._fades_at:
            self.carrier.drop(self)
        if not self.connected or self._fades_at < math.inf:
            return
        if data := self.take_out(_PACKET_BYTES):
            self._awaits_reply = True
            self.carrier.notify(self, TX, data)
        if self._inbox:
            self._awaits_reply = False
            self.take_in(self._inbox.pop(0))

    def _run_for(self, seconds):
        if self._fades_at < math.inf and len(self._outbox) > _BUFFER_BYTES:
            self.queue("stall", round(1000 * (self._fades_at - self.clock_s)))
            self._outbox = b""
        self.advance(seconds)

    @property
    def streaming(self):
        return self.sensors.sensing
