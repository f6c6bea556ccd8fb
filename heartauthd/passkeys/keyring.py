"""The daemon's side: asks the wearer, and makes and uses one user's passkeys.

Nothing is signed without a press. The keyring builds all that it signs from the site that the
wearer was shown, so the service cannot turn a press for one site into a signature for another.
"""

import asyncio
import logging
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import msgspec
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from fido2 import cbor, cose
from fido2.ctap import CtapError
from fido2.utils import hmac_sha256, sha256
from fido2.webauthn import AttestedCredentialData, AuthenticatorData
from msgspec.structs import replace

from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.passkeys import shown_site
from heartauthd.passkeys import orders
from heartauthd.passkeys.orders import Credential, Operation, Owner
from heartauthd.passkeys.tokens import PROTOCOLS
from heartauthd.store.passkeys import Passkey, Passkeys, TooMany

PRESS_WAIT_S = 30.0
# A client sends its request as soon as it has the token that the press was for.
APPROVAL_S = 10.0
_WATCH_WIDTH = 48
_LOG_WIDTH = 100
_ANY_SITE = "security key"
# credProtect's levels.
_UV_OPTIONAL, _UV_OPTIONAL_WITH_ID = 1, 2
ERR, FLAG = CtapError.ERR, AuthenticatorData.FLAG
log = logging.getLogger(__name__)


class Wearer(Protocol):
    """The user's account in the daemon. The first two raise `Refused`."""

    async def approve(self, title: str, detail: str, wait_s: float) -> None: ...

    def check_wearer(self) -> None: ...

    def record(self, event: str, detail: str, *, service: str | None = ...) -> None: ...

    def notify(self, title: str, body: str) -> None: ...


@dataclass(frozen=True)
class _Approval:
    site: str
    operation: Operation
    until: float


class Keyring:
    def __init__(self, store: Passkeys, wearer: Wearer) -> None:
        self._store = store
        self._wearer = wearer
        self._approval: _Approval | None = None

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Answer the service until it leaves. If it breaks the protocol, this raises."""
        open_orders: dict[int, asyncio.Task[None]] = {}

        async def answer(number: int, order: orders.AnyOrder) -> None:
            try:
                reply = orders.Answer(number, credentials=await self.carry_out(order))
            except CtapError as error:
                reply = orders.Answer(number, error.code)
            writer.write(msgspec.json.encode(reply) + b"\n")

        try:
            while line := await reader.readline():
                question = msgspec.json.decode(line, type=orders.Question)
                open_orders = {n: task for n, task in open_orders.items() if not task.done()}
                if question.number in open_orders:
                    open_orders[question.number].cancel()
                elif question.order:
                    if len(open_orders) > 2 * orders.MAX_OPEN_ORDERS:
                        raise ValueError("the service has too many orders open")
                    work = answer(question.number, question.order)
                    open_orders[question.number] = asyncio.create_task(work)
                await writer.drain()
        finally:
            for task in open_orders.values():
                task.cancel()

    async def carry_out(self, order: orders.AnyOrder) -> list[Credential]:
        """Raises only `CtapError`. A client shows no reasons, so the user is told of them here."""
        try:
            return await self._carry_out(order)
        except CtapError:
            raise
        except HeartauthError as error:
            self._refuse(getattr(order, "site", None), error)
            # Chromium takes OPERATION_DENIED for the user's "no", and then tries no other key.
            status = ERR.KEY_STORE_FULL if isinstance(error, TooMany) else ERR.NOT_ALLOWED
            raise CtapError(status) from error
        except Exception as error:
            log.exception("unexpected fault in a passkey request")
            raise CtapError(ERR.OTHER) from error

    async def _carry_out(self, order: orders.AnyOrder) -> list[Credential]:
        match order:
            case orders.Approve(site, operation):
                await self._approve_ahead(site, operation)
            case orders.Select():
                await self._select()
            case orders.Create():
                await self._wait_for_press(order.site, Operation.CREATE, order.approved)
                return [await asyncio.shield(self._create(order))]
            case orders.Sign():
                await self._need_passkey(order.site, order.allowed)
                await self._wait_for_press(order.site, Operation.SIGN, order.approved)
                return await asyncio.shield(self._sign(order))
            case orders.Probe():
                return await self._probe(order)
            case orders.Check():
                self._wearer.check_wearer()
            case orders.List(site):
                self._wearer.check_wearer()
                return await asyncio.to_thread(self._list, site)
            case orders.Delete(credential_id):
                passkey = await self._find(credential_id)
                await self._wait_for_press(passkey.site, Operation.DELETE)
                await asyncio.shield(self._delete(passkey))
            case orders.Rename(credential_id, owner):
                await self._rename(await self._find(credential_id), owner)
            case orders.Reset():
                raise Refused(
                    "a reset would erase all your passkeys",
                    "Erase those that you no longer need with `sudo heartauth passkeys remove`.",
                )
        return []

    # Asking the wearer.

    async def _wait_for_press(
        self, site: str, operation: Operation, approved: bool = False
    ) -> None:
        """Wait for a press. If the request was `approved` ahead, use that press up instead."""
        approval = self._spend_approval()
        if not approved:
            await self._wearer.approve(shown_site(site, _WATCH_WIDTH), operation, PRESS_WAIT_S)
            return
        if approval is None or (approval.site, approval.operation) != (site, operation):
            raise Refused("the press was for another request", "Try again.")
        if time.monotonic() > approval.until:
            raise Refused("the request came too long after the press", "Try again.")
        self._wearer.check_wearer()

    async def _approve_ahead(self, site: str, operation: Operation) -> None:
        """A browser takes the first key that gives it a token, and forgets the others. So the
        press comes before the token, or no other key or phone could be used beside this one."""
        if operation is Operation.SIGN and not await asyncio.to_thread(self._store.load, site):
            raise self._no_passkey(site)
        await self._wait_for_press(site, operation)
        self._approval = _Approval(site, operation, time.monotonic() + APPROVAL_S)

    async def _select(self) -> None:
        """Firefox also asks this before it reports a failure. The earlier press covers that."""
        approval = self._spend_approval()
        if approval is None or time.monotonic() > approval.until:
            await self._wait_for_press(_ANY_SITE, Operation.SELECT)

    def _spend_approval(self) -> _Approval | None:
        approval = self._approval
        self._approval = None
        return approval

    # Using passkeys.

    async def _create(self, order: orders.Create) -> Credential:
        if order.excluded and await self._matching(order.site, order.excluded):
            self._refuse(order.site, Refused("this account already has a passkey here"))
            raise CtapError(ERR.CREDENTIAL_EXCLUDED)
        passkey = Passkey(
            credential_id=os.urandom(16),
            site=order.site,
            user_id=order.owner.id,
            name=order.owner.name,
            display_name=order.owner.display_name,
            algorithm=order.algorithm,
            private_key=_new_private_key(order.algorithm),
            hmac_secret=os.urandom(32),
            discoverable=order.discoverable,
            cred_protect=order.cred_protect or _UV_OPTIONAL,
            created_time=time.time(),
        )
        extensions: dict[str, Any] = {}
        if order.cred_protect:
            extensions["credProtect"] = order.cred_protect
        if order.hmac_secret:
            extensions["hmac-secret"] = True
        key = _public_key(passkey)
        attested = AttestedCredentialData.create(orders.AAGUID, passkey.credential_id, key)
        credential = _signed(passkey, order.client_data_hash, extensions, attested)
        await asyncio.to_thread(self._store.add, passkey)
        self._record("passkey-created", "made a passkey for", [passkey])
        return credential

    async def _sign(self, order: orders.Sign) -> list[Credential]:
        passkeys = await self._need_passkey(order.site, order.allowed)

        def sign() -> list[Credential]:
            with suppress(Unavailable):  # A full disk must not keep anyone from their accounts.
                self._store.mark_used([each.credential_id for each in passkeys], time.time())
            return [
                _signed(each, order.client_data_hash, _hmac_secret_output(each, order.salts))
                for each in passkeys
            ]

        credentials = await asyncio.to_thread(sign)
        self._record("passkey-used", "signed for", passkeys)
        return credentials

    async def _probe(self, order: orders.Probe) -> list[Credential]:
        """CTAP has a probe signed without the presence flag, but not every verifier looks at that
        flag. Clients only ask whether the passkey is here, so the signature is by no real key."""
        passkeys = await self._matching(order.site, order.allowed)
        if order.verified:
            self._wearer.check_wearer()
        else:
            max_level = _UV_OPTIONAL_WITH_ID if order.allowed else _UV_OPTIONAL
            passkeys = [passkey for passkey in passkeys if passkey.cred_protect <= max_level]
        if not passkeys:
            raise CtapError(ERR.NO_CREDENTIALS)
        flags = FLAG.UV if order.verified else FLAG(0)
        signature = _signature(orders.ES256, _new_private_key(orders.ES256), b"")
        return [
            replace(
                _credential(passkey),
                owner=Owner(passkey.user_id),
                auth_data=bytes(_auth_data(passkey, flags)),
                signature=signature,
            )
            for passkey in (passkeys[:1] if order.allowed else passkeys)
        ]

    async def _matching(self, site: str, allowed: Sequence[bytes]) -> list[Passkey]:
        held = await asyncio.to_thread(self._store.load, site, allowed or None)
        return held if allowed else [passkey for passkey in held if passkey.discoverable]

    async def _need_passkey(self, site: str, allowed: Sequence[bytes]) -> list[Passkey]:
        if passkeys := await self._matching(site, allowed):
            return passkeys[:1] if allowed else passkeys
        raise self._no_passkey(site)

    def _no_passkey(self, site: str) -> CtapError:
        if not site.startswith("ssh:"):  # ssh-keygen asks this before it makes a resident key.
            remedy = "Sign in another way, and then add a passkey in the site's settings."
            self._refuse(site, Refused("this machine has no passkey for that account", remedy))
        return CtapError(ERR.NO_CREDENTIALS)

    # Managing them.

    def _list(self, site: str | None) -> list[Credential]:
        passkeys = [passkey for passkey in self._store.load(site) if passkey.discoverable]
        if site is None:
            return [_credential(passkey) for passkey in passkeys]
        return [replace(_credential(p), public_key=cbor.encode(_public_key(p))) for p in passkeys]

    async def _find(self, credential_id: bytes) -> Passkey:
        found = await asyncio.to_thread(self._store.load, None, [credential_id])
        if not found:
            raise CtapError(ERR.NO_CREDENTIALS)
        return found[0]

    async def _delete(self, passkey: Passkey) -> None:
        await asyncio.to_thread(self._store.remove, [passkey.credential_id])
        self._record("passkey-removed", "erased the passkey for", [passkey])

    async def _rename(self, passkey: Passkey, owner: Owner) -> None:
        if owner.id != passkey.user_id:
            raise CtapError(ERR.INVALID_PARAMETER)
        await self._wait_for_press(passkey.site, Operation.RENAME)
        await asyncio.to_thread(self._store.rename, passkey, owner.name, owner.display_name)
        self._record("passkey-used", "renamed the passkey for", [passkey])

    # Telling the user.

    def _record(self, event: str, doing: str, passkeys: Sequence[Passkey]) -> None:
        site = shown_site(passkeys[0].site, _LOG_WIDTH)
        names = ", ".join(filter(None, (each.name or each.display_name for each in passkeys)))
        detail = f"{doing} {site} ({names})" if names else f"{doing} {site}"
        self._wearer.record(event, detail, service=site)

    def _refuse(self, site: str | None, error: HeartauthError) -> None:
        shown = shown_site(site, _LOG_WIDTH) if site else None
        what = f"a passkey request for {shown}" if shown else "a passkey request"
        self._wearer.record("passkey-refused", f"refused {what}: {error.cause}", service=shown)
        why = f"{error.cause[:1].upper()}{error.cause[1:]}. {error.remedy}"
        self._wearer.notify(f"heartauth refused {what}", why.strip())


def _credential(passkey: Passkey) -> Credential:
    owner = Owner(passkey.user_id, passkey.name, passkey.display_name)
    return Credential(
        passkey.credential_id, passkey.site, owner, passkey.discoverable, passkey.cred_protect
    )


def _auth_data(
    passkey: Passkey, flags: int, attested: bytes = b"", extensions: dict[str, Any] | None = None
) -> AuthenticatorData:
    """The counter stays 0, as for any passkey that can be on several machines."""
    flags |= FLAG.BE
    if passkey.backed_up:
        flags |= FLAG.BS
    if attested:
        flags |= FLAG.AT
    if extensions:
        flags |= FLAG.ED
    site_hash = sha256(passkey.site.encode())
    return AuthenticatorData.create(site_hash, FLAG(flags), 0, attested, extensions or None)


def _signed(
    passkey: Passkey, client_data_hash: bytes, extensions: dict[str, Any], attested: bytes = b""
) -> Credential:
    """Only the trusted wear can press, so presence always comes with verification."""
    auth_data = bytes(_auth_data(passkey, FLAG.UP | FLAG.UV, attested, extensions))
    signature = _signature(passkey.algorithm, passkey.private_key, auth_data + client_data_hash)
    return replace(_credential(passkey), auth_data=auth_data, signature=signature)


def _hmac_secret_output(passkey: Passkey, asked: orders.Salts | None) -> dict[str, Any]:
    if asked is None:
        return {}
    outputs = b"".join(hmac_sha256(passkey.hmac_secret, salt) for salt in asked.salts)
    return {"hmac-secret": PROTOCOLS[asked.protocol].encrypt(asked.shared_secret, outputs)}


def _new_private_key(algorithm: int) -> bytes:
    if algorithm == orders.EDDSA:
        return ed25519.Ed25519PrivateKey.generate().private_bytes_raw()
    return ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value.to_bytes(32)


def _signature(algorithm: int, private_key: bytes, message: bytes) -> bytes:
    if algorithm == orders.EDDSA:
        return ed25519.Ed25519PrivateKey.from_private_bytes(private_key).sign(message)
    return _p256(private_key).sign(message, ec.ECDSA(hashes.SHA256()))


def _public_key(passkey: Passkey) -> cose.CoseKey:
    kind = cose.CoseKey.for_alg(passkey.algorithm)
    if passkey.algorithm == orders.EDDSA:
        key = ed25519.Ed25519PrivateKey.from_private_bytes(passkey.private_key)
        return kind.from_cryptography_key(key.public_key())
    return kind.from_cryptography_key(_p256(passkey.private_key).public_key())


def _p256(private_key: bytes) -> ec.EllipticCurvePrivateKey:
    return ec.derive_private_key(int.from_bytes(private_key), ec.SECP256R1())
