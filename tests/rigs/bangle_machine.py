"""A machine that speaks to the program on a watch directly, without a radio or real time."""

import secrets
import struct

from heartauthd.bluetooth.bangle import messages
from heartauthd.common.keyholder import Proof, signature


class Machine:
    def __init__(self, watch, name="desk"):
        self.watch, self.name, self.said = watch, name, []
        self.key, self._reader = secrets.token_bytes(32), messages.Reader()

    def connect(self, authenticated=True):
        watch = self.watch
        watch.connected, watch.bonded, watch.authenticated = True, True, authenticated
        watch.link_changed()
        return self.order(messages.Hello(self.name, self.name), 2)[0]

    def disconnect(self):
        self.watch.disconnected()

    def order(self, order, for_s=0.1):
        """What the watch says meanwhile."""
        self.watch.take_in(f"\x10{messages.line_of(order)}\n".encode())
        return self.live(for_s)

    def live(self, seconds):
        before = len(self.said)
        for _ in range(round(seconds * 10)):
            self.watch.advance(0.1)
            for said in self._reader.feed(self.watch.take_out()):
                self.said.append(said)
                if isinstance(said, messages.Report):
                    self.watch.take_in(f"\x10{messages.line_of(messages.Read())}\n".encode())
        return self.said[before:]

    @property
    def report(self):
        return next(said for said in reversed(self.said) if isinstance(said, messages.Report))

    def give_key(self):
        self.connect()
        self.order(messages.Key(self.report.wear, struct.unpack("<8i", self.key)))
        assert self.has_key()
        return self

    def answers(self, said, proof, nonce):
        return messages.Answer(nonce, signature(self.key, proof, nonce)) in said

    def has_key(self):
        if not self.watch.connected:
            self.connect()
        nonce = secrets.token_hex(12)
        return self.answers(self.order(messages.Check(nonce)), Proof.CHECK, nonce)
