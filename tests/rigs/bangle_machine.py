"""A machine that speaks to the program on a watch directly, without a radio or real time."""

import base64
import secrets
import zlib

import msgspec

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.bluetooth.bangle.channel import Handshake
from heartauthd.common import keyholder
from heartauthd.common.keyholder import Proof, signature

# The machine's clock when the watch's begins.
EPOCH_S = 1_800_000_000


def install(watch, stored=None):
    """Leave the watch as a set-up does, by default with today's program, but with no machine."""
    stored = stored or program.current()
    watch.store(stored.file, stored.code)
    watch.run("&&".join(program.switch_to(stored)))
    watch.set_programmable(False)


def register(watch, machine, secret):
    watch.store(f"{program.MACHINES}{machine}", base64.b64encode(secret).decode())


class Machine:
    def __init__(self, watch, name="desk"):
        self.watch, self.name, self.said = watch, name, []
        self.id = f"{zlib.crc32(name.encode()):08x}"
        self.key, self.secret = secrets.token_bytes(32), secrets.token_bytes(32)
        self.reads_reports, self.session = True, None
        self._reader, self._handshake = messages.Reader(), None
        register(watch, self.id, self.secret)

    def connect(self):
        """Returns the greeting."""
        self.watch.connected = True
        self.watch.link_changed()
        self.session, self._handshake = None, Handshake(self.id, self.secret)
        self.watch.take_in(b"\n")
        self.send(self._handshake.hello)
        greeting = self.until(lambda: self.session and self.said[-1])
        self.order({"do": "start", "name": self.name, "time": EPOCH_S + int(self.watch.clock_s)}, 1)
        return greeting

    def disconnect(self):
        self.watch.disconnected()

    def send(self, frame):
        self.watch.take_in(f"\x10{messages.line_of(frame)}\n".encode())

    def order(self, order, for_s=0.1):
        """What the watch says meanwhile. The order may be one of `keyholder`."""
        own = order if isinstance(order, dict) else messages.order_of(order)
        self.send(self.session.seal(msgspec.json.encode(own)))
        return self.live(for_s)

    def challenge(self, proof, nonce="n", for_s=0.1, wait_s=15, title="sudo", detail=""):
        return self.order(keyholder.Challenge(proof, nonce, wait_s, title, detail), for_s)

    def live(self, seconds):
        before = len(self.said)
        for _ in range(round(seconds * 10)):
            self.watch.advance(0.1)
            for frame in self._reader.feed(self.watch.take_out()):
                self._hear(frame)
        return self.said[before:]

    def until(self, holds, within_s=20):
        for _ in range(10 * within_s):
            if found := holds():
                return found
            self.live(0.1)
        raise AssertionError(f"not within {within_s} s\n{self.watch.console}")

    def _hear(self, frame):
        if self.session:
            message = self.session.open(frame)
        elif self._handshake and self._handshake.is_answered_by(frame):
            self.session, message = self._handshake.finish(frame)
        else:
            return
        if message:
            self.said.append(said := messages.decode(message))
            if isinstance(said, messages.Report) and self.reads_reports:
                self.order({"do": "read", "report": self.session.heard, "ticket": 0}, 0)

    @property
    def report(self):
        return next(said for said in reversed(self.said) if isinstance(said, messages.Report))

    def give_key(self, lifetime_s=72 * 3600):
        self.connect()
        self.order(keyholder.GiveKey(self.until(lambda: self.report.wear), self.key, lifetime_s))
        assert self.has_key()
        return self

    def answers(self, said, proof, nonce="n"):
        return messages.Answer(nonce, signature(self.key, proof, nonce)) in said

    def has_key(self):
        if not self.watch.connected:
            self.connect()
        nonce = secrets.token_hex(12)
        return self.answers(self.challenge(Proof.CHECK, nonce, 0.3, wait_s=0.3), Proof.CHECK, nonce)
