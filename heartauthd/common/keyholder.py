"""The interface of a watch that keeps track of its own wear, and holds a key for it.

The trust machine gives these orders and hears these reports. A watch's package under `bluetooth`
carries them over its own protocol, which must be authenticated and encrypted.
"""

import hmac
from collections.abc import Callable
from enum import Enum
from typing import Protocol

from msgspec import Struct

KEY_BYTES = 32


class Proof(Enum):
    """What a watch is challenged for. It signs the word, so no answer serves for another."""

    CHECK = "check"  # It shows that it has the key. The wearer notices nothing.
    UNLOCK = "unlock"  # It answers at once, and tells the wearer.
    APPROVE = "approve"  # It shows the request, and answers only after a press.
    # As APPROVE, for a second factor. That comes before the password, so the watch needs no key:
    # it must be in a wear, and answers with an empty signature over its authenticated link.
    PRESS = "press"


class WearEnd(Enum):
    """Why the watch ended a wear."""

    TAKEN_OFF = "off"
    NO_PULSE = "no-pulse"  # The sensor sees a surface, but no life.
    CHARGER = "charger"
    BUTTON = "button"  # The wearer pressed the button to lock.
    RESTART = "restart"
    STALLED = "stalled"  # Other code kept the program from watching for too long.
    SENSOR_STOPPED = "sensor"
    CONSOLE_OPENED = "console"


class GiveKey(Struct, frozen=True):
    """The watch takes it only in the wear with that number, and erases it after `lifetime_s`."""

    wear: int
    key: bytes
    lifetime_s: float


class DropKey(Struct, frozen=True): ...


class Challenge(Struct, frozen=True):
    """For a press, `title` says who asks (a PAM service or a site) and `detail` for what.

    Both are untrusted text of any length. The watch's package fits them to its screen.
    """

    proof: Proof
    nonce: str
    wait_s: float
    title: str = ""
    detail: str = ""


class Withdraw(Struct, frozen=True):
    """Nobody waits for the wearer's approval any more."""

    nonce: str


class WearReport(Struct, frozen=True):
    """Sent at least once a second. `wear` names one unbroken wear in which the watch has seen
    life, and is 0 at any other time."""

    wear: int
    last_ending: WearEnd


class Answer(Struct, frozen=True):
    nonce: str
    signature: bytes


Order = GiveKey | DropKey | Challenge | Withdraw
Report = WearReport | Answer


def signature(key: bytes, proof: Proof, nonce: str) -> bytes:
    return hmac.digest(key, f"{proof.value} {nonce}".encode(), "sha256")


class KeyHolder(Protocol):
    """One link to such a watch."""

    def listen(self, hear: Callable[[Report], None]) -> None: ...

    def order(self, order: Order) -> None: ...

    async def keep(self) -> None:
        """The secret of a new set-up has been stored. Until this, the watch would undo it."""

    async def uninstall(self) -> str:
        """Take our program off. Returns a sentence that says how that went."""
