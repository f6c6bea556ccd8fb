"""What a command asks for. The same structures cross the socket."""

import re
import unicodedata
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Mode

_MAX_NAME_CHARACTERS = 256
# Six pairs of hex digits, with one kind of separator throughout or with none.
_ADDRESS = re.compile(r"(?:ble: *|dev_)?([0-9a-f]{2}([:_ -]?)(?:[0-9a-f]{2}\2){4}[0-9a-f]{2})")


def is_address(text: str) -> bool:
    return bool(_ADDRESS.fullmatch(text.strip().lower()))


def parse_address(text: str) -> str:
    """A Bluetooth address in any usual spelling, as `A0:9E:1A:12:34:56`."""
    found = _ADDRESS.fullmatch(text.strip().lower())
    if not found:
        raise BadInput(
            f"{text[:40]!r} is not a Bluetooth address",
            "It looks like A0:9E:1A:12:34:56. `heartauth list` and `heartauth scan` show them.",
        )
    return bytes.fromhex(found[1].replace(found[2], "")).hex(":").upper()


def parse_slot(text: str) -> str:
    """Which of a user's enrolments is meant: a device's by its address, a recording's by kind."""
    word = text.strip().lower()
    return word if word in tuple(Kind) else parse_address(text)


class Live(Struct, frozen=True, forbid_unknown_fields=True):
    """A Bluetooth source: the device at `address`, or else the user's bound one."""

    address: str | None = None
    profile: str | None = None

    def __post_init__(self) -> None:
        if self.address is not None:
            force_setattr(self, "address", parse_address(self.address))


class EnrolParameters(Struct, frozen=True, forbid_unknown_fields=True):
    user: str
    method: str | None = None
    mode: Mode = Mode.NEW
    draw: bool = False
    # Keep the signal even if it is clearly someone else's.
    allow_stranger: bool = False


class VerifyParameters(Struct, frozen=True, forbid_unknown_fields=True):
    user: str
    level: Level | None = None
    timeout_s: Annotated[float, Meta(gt=0)] | None = None
    draw: bool = False


def checked_user(name: str) -> str:
    """Any name will do that can be shown on one line."""
    unshowable = any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name)
    if not name.strip() or len(name) > _MAX_NAME_CHARACTERS or unshowable:
        raise BadInput(
            f"{name[:40]!r} cannot be a user's name",
            f"Use 1 to {_MAX_NAME_CHARACTERS} characters, with no control characters.",
        )
    return name
