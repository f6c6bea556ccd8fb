"""What the service may ask of the daemon's keyring: one JSON object a line, in both directions."""

from enum import StrEnum
from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_ORDER_BYTES = 2**15
# More requests than this at once are no person's doing.
MAX_OPEN_ORDERS = 8
# COSE's numbers for the two algorithms.
ES256, EDDSA = -7, -8
MAX_NAME = 128
# Tells sites the model of the key. It is the same on every machine, and nobody has certified it.
AAGUID = bytes.fromhex("7c3cb5c854804547861b36aa5198b0c5")

Site = Annotated[str, Meta(min_length=1, max_length=253)]
Hash = Annotated[bytes, Meta(min_length=32, max_length=32)]
Name = Annotated[str, Meta(max_length=MAX_NAME)]
UserId = Annotated[bytes, Meta(min_length=1, max_length=64)]
Algorithm = Literal[-7, -8]
CredProtect = Literal[1, 2, 3]


class Operation(StrEnum):
    """What a press is for, in the words that the watch shows."""

    CREATE = "New passkey"
    SIGN = "Sign in"
    DELETE = "Delete passkey"
    RENAME = "Rename passkey"
    SELECT = "Use this key"


class Owner(Struct, frozen=True):
    """An account at a site."""

    id: UserId
    name: Name = ""
    display_name: Name = ""


class Salts(Struct, frozen=True):
    """For hmac-secret. The outputs are encrypted for the client, with its `shared_secret`."""

    salts: Annotated[list[Hash], Meta(min_length=1, max_length=2)]
    protocol: Literal[1, 2]
    shared_secret: bytes


class Order(Struct, frozen=True, tag=True): ...


class Approve(Order, frozen=True):
    """Ask for the press now. It covers the next `Create` or `Sign` that is `approved`."""

    site: Site
    operation: Operation


class Select(Order, frozen=True):
    """A client with several security keys asks which one is meant."""


class Create(Order, frozen=True):
    site: Site
    client_data_hash: Hash
    owner: Owner
    algorithm: Algorithm
    discoverable: bool
    cred_protect: CredProtect | None
    hmac_secret: bool
    excluded: list[bytes]
    approved: bool


class Sign(Order, frozen=True):
    """With no `allowed` IDs, each discoverable passkey of the site signs."""

    site: Site
    client_data_hash: Hash
    allowed: list[bytes]
    salts: Salts | None
    approved: bool


class Probe(Order, frozen=True):
    """Ask silently which passkeys a `Sign` would use."""

    site: Site
    allowed: list[bytes]
    verified: bool


class Check(Order, frozen=True):
    """Ask silently whether the wearer is at the machine."""


class List(Order, frozen=True):
    """The discoverable passkeys. Public keys come only with those of one site."""

    site: Site | None = None


class Delete(Order, frozen=True):
    credential_id: bytes


class Rename(Order, frozen=True):
    credential_id: bytes
    owner: Owner


class Reset(Order, frozen=True):
    """It is always refused, and the user is told why."""


AnyOrder = Approve | Select | Create | Sign | Probe | Check | List | Delete | Rename | Reset


class Credential(Struct, frozen=True):
    """A passkey in an answer, with whatever the order called for. `public_key` is a COSE key."""

    id: bytes
    site: str
    owner: Owner
    discoverable: bool
    cred_protect: int
    public_key: bytes = b""
    auth_data: bytes = b""
    signature: bytes = b""


class Question(Struct, frozen=True):
    """With no order, it withdraws the open question of that number."""

    number: int
    order: AnyOrder | None = None


class Answer(Struct, frozen=True):
    """`status` is CTAP's."""

    number: int
    status: int = 0
    credentials: list[Credential] = []
