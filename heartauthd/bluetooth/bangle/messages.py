"""What a machine and the program on a watch say to each other, and the lines that carry it."""

import base64
import binascii
import struct
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from heartauthd.common import keyholder
from heartauthd.common.keyholder import WearEnd

PROTOCOL = 2
# A line from the watch holds a frame in base64, or during set-up the console's answer in JSON.
FRAME_MARK, VALUE_MARK = "~HA", "~HV"
# What a card has room for.
MAX_TITLE, MAX_DETAIL, MAX_NAME = 84, 40, 24
# In the order of ENDINGS in bangle-js2.js.
_ENDINGS = (
    WearEnd.RESTART,
    WearEnd.TAKEN_OFF,
    WearEnd.NO_PULSE,
    WearEnd.CHARGER,
    WearEnd.BUTTON,
    WearEnd.STALLED,
    WearEnd.SENSOR_STOPPED,
    WearEnd.CONSOLE_OPENED,
)
_REPORT_HEAD = struct.Struct("<xBHI")
_MAX_LINE_BYTES = 512
_MAX_S = 10**9
# From the machine: a JSON object. docs/watch-protocol.md lists the fields for each "do".
Order = dict[str, object]


class Said(Struct, frozen=True, array_like=True, tag=str.lower):
    """From the watch. A later program may add fields at the end."""


class Greeting(Said, frozen=True, tag="hello"):
    protocol: int
    version: int


class Report(Said, frozen=True):
    """`wear` names one unbroken wear, and is 0 off the wrist. timeline.py reads `samples`."""

    wear: int
    ended: WearEnd
    ticket: int
    samples: bytes


class Answer(Said, frozen=True):
    nonce: str
    signature: bytes


class Charge(Said, frozen=True, tag="battery"):
    percent: Annotated[float, Meta(ge=0, le=100)]


class Value(Said, frozen=True):
    """Of an expression that the watch was asked to run."""

    number: int
    value: Any


_json: msgspec.json.Decoder[Said] = msgspec.json.Decoder(Greeting | Answer | Charge | Value)


def decode(message: bytes) -> Said | None:
    """None if it makes no sense. A report is binary, so that it fits the radio's buffer."""
    with suppress(msgspec.MsgspecError, RecursionError, UnicodeError, struct.error, IndexError):
        if message[0]:
            return _json.decode(message)
        ending, ticket, wear = _REPORT_HEAD.unpack_from(message)
        return Report(wear, _ENDINGS[ending], ticket, message[_REPORT_HEAD.size :])
    return None


def order_of(order: keyholder.Order) -> Order:
    match order:
        case keyholder.GiveKey(wear, key, lifetime_s):
            words = struct.unpack("<8i", key)
            return {"do": "key", "wear": wear, "key": words, "ms": _milliseconds(lifetime_s)}
        case keyholder.DropKey():
            return {"do": "drop"}
        case keyholder.Challenge(proof, nonce, wait_s, title, detail):
            ms = _milliseconds(wait_s)
            fields: Order = {"do": "challenge", "proof": proof, "nonce": nonce, "ms": ms}
            if title:
                fields["title"] = keep_end(title, MAX_TITLE)
            if detail:
                fields["detail"] = keep_start(detail, MAX_DETAIL)
            return fields
        case keyholder.Withdraw(nonce):
            return {"do": "withdraw", "nonce": nonce}


def _milliseconds(seconds: float) -> int:
    return round(1000 * min(seconds, _MAX_S))


def keep_start(text: str, room: int) -> str:
    """The watch's fonts have only ASCII, and its screen has little room."""
    cut = text if len(text) <= room else f"{text[: room - 3]}..."
    return "".join(c if " " <= c <= "~" else "?" for c in cut)


def keep_end(text: str, room: int) -> str:
    """The end of a site's name says whose it is."""
    return keep_start(text if len(text) <= room else f"...{text[3 - room :]}", room)


def line_of(frame: bytes) -> str:
    """Base64 has no quotation mark, so even an open console takes nothing in it for code."""
    return f'global.heartauth&&heartauth("{base64.b64encode(frame).decode()}")'


class Reader:
    """Picks our frames and values out of the watch's output, among what other apps print."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes | Value]:
        *lines, rest = (self._rest + data.translate(None, b"\x11\x13")).split(b"\n")  # XON, XOFF.
        self._rest = rest[:_MAX_LINE_BYTES]
        found: list[bytes | Value] = []
        for line in lines:
            mark, text = line[:3], line[3:_MAX_LINE_BYTES]
            if mark == FRAME_MARK.encode():
                with suppress(binascii.Error):
                    found.append(base64.b64decode(text))
            elif mark == VALUE_MARK.encode() and isinstance(value := decode(text), Value):
                found.append(value)
        return found
