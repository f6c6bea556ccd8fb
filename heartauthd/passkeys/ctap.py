"""CTAP 2.1's commands (section 6), as orders to the daemon's keyring.

The key has built-in user verification, which is the trusted wear, and no PIN.
"""

import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from fido2 import cbor
from fido2.ctap import CtapError
from fido2.ctap2.base import Ctap2, args
from fido2.ctap2.credman import CredentialManagement
from fido2.ctap2.pin import ClientPin
from fido2.utils import sha256

from heartauthd.common.passkeys import MAX_PASSKEYS
from heartauthd.passkeys import orders, parameters, tokens
from heartauthd.passkeys.orders import Credential, Operation, Owner
from heartauthd.passkeys.parameters import parse, required

ERR, Command, Permission = CtapError.ERR, Ctap2.CMD, ClientPin.PERMISSION
Manage, Managed = CredentialManagement.CMD, CredentialManagement.RESULT
# The members of a response are numbered from 1. `args` numbers them, and leaves out any None.
Response = dict[int, Any]
Ask = Callable[[orders.AnyOrder], Awaitable[list[Credential]]]

_PUBLIC_KEY = "public-key"
_ALGORITHMS = (orders.ES256, orders.EDDSA)
_PERMISSIONS = Permission.MAKE_CREDENTIAL | Permission.GET_ASSERTION | Permission.CREDENTIAL_MGMT
# libfido2, Chromium and Firefox register with these sites only to make a key ask for a touch.
_TOUCH_ONLY_SITES = ("dummy", ".dummy", "make.me.blink")
_NEXT_S = 30.0
# The daemon counts failures, and blocks nothing here. Clients only need a number above 0.
_UV_RETRIES = 5
_INFO = args(
    ["FIDO_2_0", "FIDO_2_1"],
    ["credProtect", "hmac-secret"],
    orders.AAGUID,
    dict.fromkeys(("rk", "up", "uv", "alwaysUv", "pinUvAuthToken", "credMgmt"), True),
    1800,  # The longest request. uhid drops reports if more than 31 are waiting.
    list(tokens.PROTOCOLS),
    16,  # The most credentials in a list.
    32,  # The longest credential ID.
    ["usb"],
    [{"alg": algorithm, "type": _PUBLIC_KEY} for algorithm in _ALGORITHMS],
)


@dataclass
class _Enumeration:
    """The rest of a list, which the client on `channel` fetches one by one with `command`."""

    channel: int
    command: int
    responses: Iterator[Response]
    until: float


class Authenticator:
    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._tokens = tokens.Tokens()
        self._enumeration: _Enumeration | None = None

    async def answer(self, channel: int, request: bytes) -> bytes:
        """A status byte, and then any response."""
        try:
            response = await self._respond(channel, request[0], request[1:])
        except CtapError as error:
            return bytes([error.code])
        return bytes([ERR.SUCCESS]) + (cbor.encode(response) if response else b"")

    async def _respond(self, channel: int, command: int, data: bytes) -> Response | None:
        match command:
            case Command.GET_INFO:
                return _INFO
            case Command.MAKE_CREDENTIAL:
                return await self._make_credential(parse(data, parameters.MakeCredential))
            case Command.GET_ASSERTION:
                found = await self._get_assertions(parse(data, parameters.GetAssertion))
                return self._first(channel, Command.GET_NEXT_ASSERTION, found)
            case Command.GET_NEXT_ASSERTION:
                return self._next(channel, command)
            case Command.CLIENT_PIN:
                return await self._client_pin(parse(data, parameters.ClientPin))
            case Command.CREDENTIAL_MGMT | Command.CREDENTIAL_MGMT_PRE:
                return await self._manage(channel, parse(data, parameters.CredentialManagement))
            case Command.SELECTION:
                await self._ask(orders.Select())
            case Command.RESET:
                await self._ask(orders.Reset())
            case _:
                raise CtapError(ERR.INVALID_COMMAND)
        return None

    async def _make_credential(self, asked: parameters.MakeCredential) -> Response:
        if asked.pin_uv_auth_param == b"" or asked.rp.id in _TOUCH_ONLY_SITES:
            await self._ask(orders.Select())
            raise CtapError(ERR.PIN_NOT_SET)
        offered = [each.alg for each in asked.pub_key_cred_params if each.type == _PUBLIC_KEY]
        algorithm = next((each for each in offered if each in _ALGORITHMS), None)
        if algorithm is None:
            raise CtapError(ERR.UNSUPPORTED_ALGORITHM)
        if not asked.options.up:
            raise CtapError(ERR.INVALID_OPTION)
        cred_protect = asked.extensions.cred_protect
        if asked.enterprise_attestation is not None or cred_protect not in (None, 1, 2, 3):
            raise CtapError(ERR.INVALID_PARAMETER)
        has_token = self._has_token(asked, asked.rp.id, Permission.MAKE_CREDENTIAL)
        self._tokens.spend()
        order = orders.Create(
            site=asked.rp.id,
            client_data_hash=asked.client_data_hash,
            owner=_owner(asked.user),
            algorithm=cast(orders.Algorithm, algorithm),
            discoverable=bool(asked.options.rk),
            cred_protect=cast(orders.CredProtect | None, cred_protect),
            hmac_secret=asked.extensions.hmac_secret,
            excluded=_ids(asked.exclude_list),
            approved=has_token,
        )
        (made,) = await self._ask(order)
        # Self attestation: the new key signs for itself, which claims nothing about this device.
        return args("packed", made.auth_data, {"alg": algorithm, "sig": made.signature})

    async def _get_assertions(self, asked: parameters.GetAssertion) -> list[Response]:
        if asked.pin_uv_auth_param == b"":
            await self._ask(orders.Select())
            raise CtapError(ERR.PIN_NOT_SET)
        if asked.options.rk is not None:
            raise CtapError(ERR.UNSUPPORTED_OPTION)
        site, allowed = asked.rp_id, _ids(asked.allow_list)
        extension = asked.extensions.hmac_secret
        has_token = self._has_token(asked, site, Permission.GET_ASSERTION)
        if asked.allow_list and not allowed:
            raise CtapError(ERR.NO_CREDENTIALS)
        if asked.options.up:
            salts = None if extension is None else self._tokens.salts(extension)
            self._tokens.spend()
            order = orders.Sign(site, asked.client_data_hash, allowed, salts, has_token)
            found = await self._ask(order)
        elif extension is None:
            found = await self._ask(orders.Probe(site, allowed, has_token or asked.options.uv))
        else:
            raise CtapError(ERR.UP_REQUIRED)  # systemd-cryptenroll then asks again, with presence.
        return [_assertion(each, found) for each in found]

    def _has_token(
        self, asked: parameters.MakeCredential | parameters.GetAssertion, site: str, needed: int
    ) -> bool:
        if asked.pin_uv_auth_param is None:
            return False
        version, mac = asked.pin_uv_auth_protocol, asked.pin_uv_auth_param
        if self._tokens.check(version, asked.client_data_hash, mac, needed) != site:
            raise CtapError(ERR.PIN_AUTH_INVALID)
        return True

    async def _client_pin(self, asked: parameters.ClientPin) -> Response:
        match asked.sub_command:
            case ClientPin.CMD.GET_KEY_AGREEMENT:
                tokens.protocol(asked.pin_uv_auth_protocol)
                return {ClientPin.RESULT.KEY_AGREEMENT: self._tokens.key_agreement}
            case ClientPin.CMD.GET_UV_RETRIES:
                return {ClientPin.RESULT.UV_RETRIES: _UV_RETRIES}
            # `ssh-keygen -K` insists on sending a PIN. It is ignored, and the wear verifies.
            case ClientPin.CMD.GET_TOKEN_USING_UV | ClientPin.CMD.GET_TOKEN_USING_PIN:
                return {ClientPin.RESULT.PIN_UV_TOKEN: await self._new_token(asked)}
            case ClientPin.CMD.GET_PIN_RETRIES | ClientPin.CMD.GET_TOKEN_USING_PIN_LEGACY:
                raise CtapError(ERR.PIN_NOT_SET)
        raise CtapError(ERR.INVALID_SUBCOMMAND)

    async def _new_token(self, asked: parameters.ClientPin) -> bytes:
        version, permissions = asked.pin_uv_auth_protocol, required(asked.permissions)
        secret = self._tokens.shared_secret(version, required(asked.key_agreement))
        if permissions <= 0:
            raise CtapError(ERR.INVALID_PARAMETER)
        if permissions & ~int(_PERMISSIONS):
            raise CtapError(ERR.UNAUTHORIZED_PERMISSION)
        if permissions & Permission.MAKE_CREDENTIAL:
            await self._ask(orders.Approve(required(asked.rp_id), Operation.CREATE))
        elif permissions & Permission.GET_ASSERTION:
            await self._ask(orders.Approve(required(asked.rp_id), Operation.SIGN))
        else:
            await self._ask(orders.Check())  # Listing needs no press. Each change gets its own.
        token = self._tokens.issue(permissions, asked.rp_id)
        return tokens.protocol(version).encrypt(secret, token)

    # Credential management.

    async def _manage(
        self, channel: int, asked: parameters.CredentialManagement
    ) -> Response | None:
        step = asked.sub_command
        if step in (Manage.ENUMERATE_RPS_NEXT, Manage.ENUMERATE_CREDS_NEXT):
            return self._next(channel, step)
        if step not in tuple(Manage):
            raise CtapError(ERR.INVALID_SUBCOMMAND)
        only_site = self._check_management_token(asked)
        subject = parameters.convert(asked.sub_command_params or {}, parameters.SubCommandParams)
        if only_site and step in (Manage.GET_CREDS_METADATA, Manage.ENUMERATE_RPS_BEGIN):
            raise CtapError(ERR.PIN_AUTH_INVALID)
        held = await self._ask(orders.List(only_site))
        sites = {sha256(each.site.encode()): each.site for each in held}
        match step:
            case Manage.GET_CREDS_METADATA:
                return args(len(held), MAX_PASSKEYS - len(held))
            case Manage.ENUMERATE_RPS_BEGIN:
                listed = [_listed_site(site) for site in sites.values()]
                first = self._first(channel, Manage.ENUMERATE_RPS_NEXT, listed)
                return first | {Managed.TOTAL_RPS: len(listed)}
            case Manage.ENUMERATE_CREDS_BEGIN:
                site = sites.get(required(subject.rp_id_hash))
                found = await self._ask(orders.List(site)) if site else []
                listed = [_listed_credential(each) for each in found]
                first = self._first(channel, Manage.ENUMERATE_CREDS_NEXT, listed)
                return first | {Managed.TOTAL_CREDENTIALS: len(listed)}
        credential_id = required(subject.credential_id).id
        if all(each.id != credential_id for each in held):
            raise CtapError(ERR.NO_CREDENTIALS)
        if step == Manage.DELETE_CREDENTIAL:
            await self._ask(orders.Delete(credential_id))
        else:
            await self._ask(orders.Rename(credential_id, _owner(required(subject.user))))
        return None

    def _check_management_token(self, asked: parameters.CredentialManagement) -> str | None:
        """Returns the site that it is limited to, if any."""
        if asked.pin_uv_auth_param is None:
            raise CtapError(ERR.PUAT_REQUIRED)
        message = bytes([asked.sub_command])
        if asked.sub_command_params is not None:
            message += cbor.encode(asked.sub_command_params)
        version, mac = asked.pin_uv_auth_protocol, asked.pin_uv_auth_param
        return self._tokens.check(version, message, mac, Permission.CREDENTIAL_MGMT)

    # Lists. The three commands and subcommands that fetch the next have different numbers.

    def _first(self, channel: int, command: int, responses: Sequence[Response]) -> Response:
        if not responses:
            raise CtapError(ERR.NO_CREDENTIALS)
        until = time.monotonic() + _NEXT_S
        self._enumeration = _Enumeration(channel, command, iter(responses[1:]), until)
        return responses[0]

    def _next(self, channel: int, command: int) -> Response:
        rest, now = self._enumeration, time.monotonic()
        if not rest or (rest.channel, rest.command) != (channel, command) or now > rest.until:
            raise CtapError(ERR.NOT_ALLOWED)
        if (response := next(rest.responses, None)) is None:
            raise CtapError(ERR.NOT_ALLOWED)
        rest.until = now + _NEXT_S
        return response


def _assertion(credential: Credential, found: Sequence[Credential]) -> Response:
    # Given a name, Chromium has the user pick the account, even if there is only one.
    user = _user(credential.owner) if len(found) > 1 else {"id": credential.owner.id}
    return args(
        _descriptor(credential),
        credential.auth_data,
        credential.signature,
        user if credential.discoverable else None,
        len(found) if len(found) > 1 and credential is found[0] else None,
    )


def _listed_site(site: str) -> Response:
    return {Managed.RP: {"id": site}, Managed.RP_ID_HASH: sha256(site.encode())}


def _listed_credential(credential: Credential) -> Response:
    return {
        Managed.USER: _user(credential.owner),
        Managed.CREDENTIAL_ID: _descriptor(credential),
        Managed.PUBLIC_KEY: cbor.decode(credential.public_key),
        Managed.CRED_PROTECT: credential.cred_protect,
    }


def _ids(descriptors: Sequence[parameters.Descriptor]) -> list[bytes]:
    return [each.id for each in descriptors if each.type == _PUBLIC_KEY]


def _descriptor(credential: Credential) -> dict[str, Any]:
    return {"id": credential.id, "type": _PUBLIC_KEY}


def _owner(user: parameters.User) -> Owner:
    return Owner(user.id, user.name[: orders.MAX_NAME], user.display_name[: orders.MAX_NAME])


def _user(owner: Owner) -> dict[str, Any]:
    fields = {"id": owner.id, "name": owner.name, "displayName": owner.display_name}
    return {key: value for key, value in fields.items() if value}
