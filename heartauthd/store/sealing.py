"""Seals health data with ChaCha20-Poly1305, tied to whose it is and what it is."""

import json
import os
from contextlib import suppress
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from heartauthd.common.errors import Unavailable
from heartauthd.common.files import atomically

_KEY_BYTES = 32
_NONCE_BYTES = 12
_FORMAT = b"\x01"
RESTORE = "Restore the key and the database from one backup, or move both away and enrol again."


class Seal:
    def __init__(self, key_path: Path, create: bool) -> None:
        if create and not key_path.exists():
            with suppress(FileExistsError), atomically(key_path, 0o600, replace=False) as file:
                file.write(os.urandom(_KEY_BYTES))
        try:
            with key_path.open("rb") as source:
                key = source.read(_KEY_BYTES + 1)
        except FileNotFoundError:
            raise Unavailable(f"the store's key {key_path} is missing", RESTORE) from None
        if len(key) != _KEY_BYTES:
            raise Unavailable(f"the store's key {key_path} is damaged", RESTORE)
        self._cipher = ChaCha20Poly1305(key)

    def close(self, data: bytes, *context: str) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return _FORMAT + nonce + self._cipher.encrypt(nonce, data, json.dumps(context).encode())

    def open(self, sealed: bytes, *context: str) -> bytes | None:
        """None if the data was altered, or sealed with another key or in another context."""
        if not isinstance(sealed, bytes) or sealed[:1] != _FORMAT or len(sealed) <= _NONCE_BYTES:
            return None
        nonce, body = sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
        try:
            return self._cipher.decrypt(nonce, body, json.dumps(context).encode())
        except InvalidTag:
            return None
