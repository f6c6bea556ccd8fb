"""What a machine and the program on a watch say to each other. See docs/watch-protocol.md."""

import base64
import struct
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from heartauthd.common import keyholder

PROTOCOL = 1
MARK = "~HA"
BY_HAND = 'To take it off by hand, delete "heartauth" in the Bangle.js App Loader.'
_MAX_LINE_BYTES = 1024
_MAX_TEXT = 24


class Order(Struct, frozen=True, tag_field="do", tag=str.lower):
    """From the machine."""


class Hello(Order, frozen=True):
    machine: str
    name: str
    protocol: int = PROTOCOL


class Read(Order, frozen=True):
    """The last report has arrived, so the next may be sent."""


class AskBattery(Order, frozen=True, tag="battery"): ...


class Key(Order, frozen=True):
    wear: int
    key: tuple[int, ...]


class Drop(Order, frozen=True): ...


class Rest(Order, frozen=True):
    ms: int


class Check(Order, frozen=True):
    nonce: str


class Unlock(Order, frozen=True):
    nonce: str


class Approve(Order, frozen=True):
    nonce: str
    who: str
    ms: int


class Cancel(Order, frozen=True, tag="withdraw"):
    nonce: str


class Leave(Order, frozen=True): ...


class Said(Struct, frozen=True, array_like=True, tag=str.lower):
    """From the watch. A later program may add fields at the end."""


class Greeting(Said, frozen=True, tag="hello"):
    protocol: int
    version: int
    secure: bool
    programmable: bool


class Report(Said, frozen=True):
    """`wear` names one unbroken wear, and is 0 off the wrist."""

    wear: int
    ended: keyholder.WearEnd
    samples: bytes


class Answer(Said, frozen=True):
    nonce: str
    signature: bytes


class Charge(Said, frozen=True, tag="battery"):
    percent: Annotated[float, Meta(ge=0, le=100)]


class Value(Said, frozen=True):
    """Of an expression that was typed on the console."""

    number: int
    value: Any


def order_of(order: keyholder.Order) -> Order:
    match order:
        case keyholder.GiveKey(wear, key):
            return Key(wear, struct.unpack("<8i", key))
        case keyholder.DropKey():
            return Drop()
        case keyholder.Challenge(keyholder.Proof.CHECK, nonce):
            return Check(nonce)
        case keyholder.Challenge(keyholder.Proof.UNLOCK, nonce):
            return Unlock(nonce)
        case keyholder.Challenge(_, nonce, wait_s, title):
            return Approve(nonce, showable(title), round(1000 * wait_s))
        case keyholder.Withdraw(nonce):
            return Cancel(nonce)


_said: msgspec.json.Decoder[Said] = msgspec.json.Decoder(
    Greeting | Report | Answer | Charge | Value
)


def line_of(order: Order) -> str:
    """Base64 has no quotation mark, so nothing in an order can be taken for code."""
    encoded = base64.b64encode(msgspec.json.encode(order)).decode()
    return f'global.heartauth&&heartauth("{encoded}")'


def showable(text: str) -> str:
    """The watch's fonts have only ASCII, and its screen has little room."""
    plain = "".join(c if " " <= c <= "~" else "?" for c in text)
    return plain if len(plain) <= _MAX_TEXT else f"{plain[: _MAX_TEXT - 3]}..."


class Reader:
    """Picks our messages out of the console's output, among prompts and what other apps print."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[Said]:
        *lines, rest = (self._rest + data.translate(None, b"\x11\x13")).split(b"\n")  # XON, XOFF.
        self._rest, found = rest[:_MAX_LINE_BYTES], []
        for line in lines:
            if line.startswith(MARK.encode()):
                with suppress(msgspec.MsgspecError, RecursionError, UnicodeError):
                    found.append(_said.decode(line[len(MARK) : _MAX_LINE_BYTES]))
        return found
