"""The encryption of a link to the watch. bangle-js2-channel.js is the other end.

Each end gives a random nonce. HKDF-SHA-256 makes one key for each direction from those and the
shared secret, and AES-CCM seals each message under its count. Count 0 is the handshake.
"""

import re
import secrets
import struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

SECRET_BYTES, CODE_LENGTH = 32, 20
_NONCE_BYTES = _KEY_BYTES = 16
_COUNT = struct.Struct("<I")
_LOOKALIKES = str.maketrans("OIL", "011")


class WrongSecret(Exception):
    """The watch answered, but it does not share this secret."""


class SecureChannel:
    def __init__(self, secret: bytes, nonces: bytes) -> None:
        keys = HKDF(SHA256(), 2 * _KEY_BYTES, salt=nonces, info=b"heartauth 2").derive(secret)
        self._sending, self._receiving = AESCCM(keys[:_KEY_BYTES]), AESCCM(keys[_KEY_BYTES:])
        self._sent = 0
        # The count of the last message that was opened.
        self.heard = -1

    def seal(self, message: bytes) -> bytes:
        self._sent += 1
        count = _COUNT.pack(self._sent)
        return count + self._sending.encrypt(count + bytes(8), message, None)

    def open(self, frame: bytes) -> bytes | None:
        """None if it is forged, damaged, or not newer than the last."""
        count, sealed = frame[: _COUNT.size], frame[_COUNT.size :]
        number = int.from_bytes(count, "little")
        if number <= self.heard:
            return None
        try:
            message = self._receiving.decrypt(count + bytes(8), sealed, None)
        except InvalidTag:
            return None
        self.heard = number
        return message


class Handshake:
    """`hello` is the frame that begins it."""

    def __init__(self, machine: str, secret: bytes) -> None:
        self._secret, self._nonce = secret, secrets.token_bytes(_NONCE_BYTES)
        self.hello = _COUNT.pack(0) + self._nonce + machine.encode()

    def is_answered_by(self, frame: bytes) -> bool:
        return frame.startswith(_COUNT.pack(0) + self._nonce)

    def finish(self, frame: bytes) -> tuple[SecureChannel, bytes]:
        """The session, and the watch's first message."""
        end = _COUNT.size + 2 * _NONCE_BYTES
        session = SecureChannel(self._secret, frame[_COUNT.size : end])
        greeting = session.open(_COUNT.pack(0) + frame[end:])
        if greeting is None:
            raise WrongSecret
        return session, greeting


def code_of(typed: str) -> bytes | None:
    """The set-up code in what someone typed, in either case and with any spaces or hyphens."""
    code = re.sub(r"[\s-]", "", typed).upper().translate(_LOOKALIKES)
    return code.encode() if re.fullmatch(f"[0-9A-Z]{{{CODE_LENGTH}}}", code) else None
