import asyncio
import os
import struct

import pytest
from fido2.ctap import CtapError
from fido2.hid import CTAPHID
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.passkeys import ctaphid
from heartauthd.passkeys.ctaphid import BROADCAST, Transport

ERR = CtapError.ERR


def first(channel, command, length, data=b""):
    return (struct.pack(">IBH", channel, 0x80 | command, length) + data).ljust(64, b"\0")


def following(channel, number):
    return struct.pack(">IB", channel, number).ljust(64, b"\0")


class Line:
    """A transport with two channels, whose requests are never answered."""

    def __init__(self):
        self.sent = []
        self.transport = Transport(self.sent.append, lambda *_: asyncio.Event().wait())
        self.one, self.two = self.new_channel(), self.new_channel()

    def new_channel(self):
        (reply,) = self.send(first(BROADCAST, CTAPHID.INIT, 8, b"a nonce!"))
        assert reply[7:15] == b"a nonce!"
        return int.from_bytes(reply[15:19])

    def send(self, *reports):
        self.sent.clear()
        for report in reports:
            self.transport.receive(report)
        return list(self.sent)


def error(channel, code):
    return [first(channel, CTAPHID.ERROR, 1, bytes([code]))]


@pytest.mark.parametrize("size", [0, 57, 58, 116, 117, 7609])
def test_a_ping_of_any_size_comes_back(key, size):
    assert key.kernel.open().ping(message := os.urandom(size)) == message


async def test_a_malformed_frame_gets_its_error(monkeypatch):
    line = Line()
    one, two, send = line.one, line.two, line.send
    begun = first(one, CTAPHID.PING, 200)
    assert send(first(one, CTAPHID.PING, 7610)) == error(one, ERR.INVALID_LENGTH)
    assert send(first(one, CTAPHID.CBOR, 0)) == error(one, ERR.INVALID_LENGTH)
    assert send(first(BROADCAST, CTAPHID.INIT, 9)) == error(BROADCAST, ERR.INVALID_LENGTH)
    assert send(begun + b"more") == send(begun[:20]) == error(one, ERR.INVALID_LENGTH)
    assert send(first(one, CTAPHID.MSG, 1)) == error(one, ERR.INVALID_COMMAND)
    for channel in (0, 7, BROADCAST):
        assert send(first(channel, CTAPHID.PING, 0)) == error(channel, ERR.INVALID_CHANNEL)
    assert send(begun, following(one, 1)) == send(begun, begun) == error(one, ERR.INVALID_SEQ)
    assert send(following(one, 0), first(one, CTAPHID.CANCEL, 0)) == []

    monkeypatch.setattr(ctaphid, "MESSAGE_S", 0)
    assert send(begun, first(two, CTAPHID.PING, 0)) == error(two, ERR.CHANNEL_BUSY)
    while len(line.sent) < 2:
        await asyncio.sleep(0)
    assert line.sent[1:] == error(one, ERR.TIMEOUT)


async def test_a_channel_has_one_request_until_it_is_cancelled_or_begun_anew():
    line = Line()
    request = first(line.one, CTAPHID.CBOR, 1, b"\x0b")
    cancelled = first(line.one, CTAPHID.CBOR, 1, bytes([ERR.KEEPALIVE_CANCEL]))
    assert line.send(request, request) == error(line.one, ERR.CHANNEL_BUSY)
    assert line.send(first(line.two, CTAPHID.CANCEL, 0)) == []
    assert line.send(first(line.one, CTAPHID.CANCEL, 0)) == [cancelled]
    (reply,) = line.send(request, first(line.one, CTAPHID.INIT, 8))
    assert int.from_bytes(reply[15:19]) == line.one and line.send(request) == []
    line.transport.abandon()


KINDS = st.sampled_from([0, 1, 2, 0x81, 0x86, 0x90, 0x91]) | st.integers(0, 255)
LENGTHS = st.sampled_from([0, 1, 8, 57, 58, 150]) | st.integers(0, 65535)
FRAMES = st.tuples(st.integers(0, 3), KINDS, LENGTHS, st.just(64) | st.integers(0, 200))


@settings(max_examples=int(os.environ.get("HEARTAUTH_FUZZ", 150)))
@given(st.lists(FRAMES, max_size=25))
def test_no_frames_leave_the_key_unusable(frames):
    async def play():
        line = Line()
        channels = (line.one, line.two, BROADCAST, 0)
        for at, kind, length, size in frames:
            report = struct.pack(">IBH", channels[at], kind, length).ljust(size, b"\1")[:size]
            assert all(len(reply) == 64 for reply in line.send(report))
            await asyncio.sleep(0)
        line.transport.abandon()
        ping = first(line.new_channel(), CTAPHID.PING, 2, b"hi")
        assert line.send(ping) == [ping]

    asyncio.run(play())
