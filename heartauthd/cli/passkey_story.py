"""The demo's website. Its checks and the key are the real ones, and nothing is online."""

import asyncio
from collections.abc import Callable, Iterator
from typing import Any

from fido2.client import ClientError, DefaultClientDataCollector, Fido2Client
from fido2.ctap import CtapDevice
from fido2.hid import CAPABILITY
from fido2.server import Fido2Server
from fido2.webauthn import (
    AttestedCredentialData,
    PublicKeyCredentialRpEntity,
    PublicKeyCredentialUserEntity,
    ResidentKeyRequirement,
)

from heartauthd.passkeys.ctap import Authenticator
from heartauthd.passkeys.keyring import Keyring
from heartauthd.store.database import Database
from heartauthd.store.passkeys import Passkeys

_SITE = "example.com"
# It is given the site and the purpose, and raises `Refused` unless the wearer approves.
Approve = Callable[[str, str], None]


class _Wearer:
    def __init__(self, approve: Approve) -> None:
        self._approve = approve
        self.last_entry = ""

    async def approve(self, title: str, detail: str, wait_s: float) -> None:
        self._approve(title, detail)

    def check_wearer(self) -> None:
        """No time passes between the press and the request."""

    def record(self, event: str, detail: str, *, service: str | None = None) -> None:
        self.last_entry = detail

    def notify(self, title: str, body: str) -> None:
        """The demo has no desktop."""


class _Device(CtapDevice):
    """The key, without the kernel's HID device in between."""

    def __init__(self, keyring: Keyring) -> None:
        self._authenticator = Authenticator(keyring.carry_out)

    @property
    def capabilities(self) -> int:
        return CAPABILITY.CBOR

    def call(self, cmd: int, data: bytes = b"", *_: Any, **__: Any) -> bytes:
        return asyncio.run(self._authenticator.answer(0, data))

    @classmethod
    def list_devices(cls) -> Iterator[CtapDevice]:
        return iter(())


class Website:
    """Each method returns what came of it, in words."""

    def __init__(self, database: Database, approve: Approve) -> None:
        self._wearer = _Wearer(approve)
        device = _Device(Keyring(Passkeys(database, "owner"), self._wearer))
        self._browser = Fido2Client(device, DefaultClientDataCollector(f"https://{_SITE}"))
        site = PublicKeyCredentialRpEntity(name=_SITE, id=_SITE)
        self._server = Fido2Server(site, verify_top_origin=lambda _: False)
        self._credentials: list[AttestedCredentialData] = []

    def register(self) -> str:
        options, state = self._server.register_begin(
            PublicKeyCredentialUserEntity(name="owner", id=b"owner"),
            resident_key_requirement=ResidentKeyRequirement.REQUIRED,
        )
        made = self._browser.make_credential(options.public_key)
        credential = self._server.register_complete(state, made).credential_data
        assert credential
        self._credentials.append(credential)
        return f"{_SITE} has a passkey for them"

    def sign_in(self) -> str:
        options, state = self._server.authenticate_begin()
        try:
            answer = self._browser.get_assertion(options.public_key).get_response(0)
        except ClientError:
            return self._wearer.last_entry
        self._server.authenticate_complete(state, self._credentials, answer)
        return f"{_SITE} checks the signature, and signs them in"
