"""The key's side of CTAP's PIN/UV auth protocols (section 6.5): shared secrets and tokens.

A token only ties a client's requests together. The daemon checks the wearer by itself.
"""

import hmac
import os
import time
from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec
from fido2.cose import CoseKey
from fido2.ctap import CtapError
from fido2.ctap2.pin import PinProtocolV1, PinProtocolV2

from heartauthd.passkeys import parameters
from heartauthd.passkeys.orders import ES256, Salts
from heartauthd.passkeys.parameters import required

PROTOCOLS = {2: PinProtocolV2(), 1: PinProtocolV1()}
TOKEN_S = 600.0
_ECDH_ES_HKDF_256 = -25
_COSE_ALGORITHM, _COSE_X, _COSE_Y = 3, -2, -3
ERR = CtapError.ERR


@dataclass(frozen=True)
class _Token:
    value: bytes
    permissions: int
    site: str | None
    until: float


class Tokens:
    """Only the latest token counts."""

    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._token: _Token | None = None

    @property
    def key_agreement(self) -> dict[int, Any]:
        key = CoseKey.for_alg(ES256).from_cryptography_key(self._key.public_key())
        return {**key, _COSE_ALGORITHM: _ECDH_ES_HKDF_256}

    def shared_secret(self, version: int | None, peer: dict[int, Any]) -> bytes:
        try:
            point = b"\x04" + peer[_COSE_X] + peer[_COSE_Y]
            key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
        except (KeyError, TypeError, ValueError) as error:
            raise CtapError(ERR.INVALID_PARAMETER) from error
        return protocol(version).kdf(self._key.exchange(ec.ECDH(), key))

    def issue(self, permissions: int, site: str | None) -> bytes:
        self._token = _Token(os.urandom(32), permissions, site, time.monotonic() + TOKEN_S)
        return self._token.value

    def check(self, version: int | None, message: bytes, mac: bytes, needed: int) -> str | None:
        """Returns the site that the token is limited to, if any."""
        token, chosen = self._token, protocol(version)
        if token is None or time.monotonic() > token.until or not token.permissions & needed:
            raise CtapError(ERR.PIN_AUTH_INVALID)
        if not hmac.compare_digest(chosen.authenticate(token.value, message), mac):
            raise CtapError(ERR.PIN_AUTH_INVALID)
        return token.site

    def spend(self) -> None:
        self._token = None

    def salts(self, extension: dict[int, Any]) -> Salts:
        """Opens the input of the hmac-secret extension."""
        asked = parameters.convert(extension, parameters.HmacSecret)
        version = asked.pin_uv_auth_protocol
        secret = self.shared_secret(version, asked.key_agreement)
        chosen = protocol(version)
        if not hmac.compare_digest(chosen.authenticate(secret, asked.salt_enc), asked.salt_auth):
            raise CtapError(ERR.PIN_AUTH_INVALID)
        try:
            salts = chosen.decrypt(secret, asked.salt_enc)
        except ValueError as error:
            raise CtapError(ERR.INVALID_LENGTH) from error
        if len(salts) not in (32, 64):
            raise CtapError(ERR.INVALID_LENGTH)
        each = [salts[at : at + 32] for at in range(0, len(salts), 32)]
        return Salts(each, 1 if version == 1 else 2, secret)


def protocol(version: int | None) -> PinProtocolV1:
    if required(version) not in PROTOCOLS:
        raise CtapError(ERR.INVALID_PARAMETER)
    return PROTOCOLS[required(version)]
