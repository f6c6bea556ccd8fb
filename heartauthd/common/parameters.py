"""What a command asks for. The same structures cross the socket."""

import re
import unicodedata
from typing import Annotated

from msgspec import Meta, Struct

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level, Mode

ADDRESS_PATTERN = r"([0-9A-F]{2}:){5}[0-9A-F]{2}"
_MAX_NAME_CHARACTERS = 256


class Live(Struct, frozen=True, forbid_unknown_fields=True):
    """A Bluetooth source: the device at `address`, or else the user's bound one."""

    address: str | None = None
    profile: str | None = None

    def __post_init__(self) -> None:
        if self.address is not None and not re.fullmatch(ADDRESS_PATTERN, self.address):
            raise BadInput(
                f"{self.address[:40]!r} is not a Bluetooth address",
                "It looks like ble:A0:9E:1A:12:34:56; `heartauth scan` lists them.",
            )


class EnrolParameters(Struct, frozen=True, forbid_unknown_fields=True):
    user: str
    method: str | None = None
    mode: Mode = Mode.NEW
    draw: bool = False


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
