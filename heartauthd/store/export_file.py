"""The outside of an export file: a header, contents sealed by a passphrase, and a checksum.

docs/storage.md describes the format. Every later release must open each version.
"""

import hashlib
import os
import struct
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.vocabulary import MAX_EXPORT_BYTES

# Version 2 holds passkeys, which a release that knows only 1 would drop without a word.
VERSIONS = (1, 2)
_MAGIC = b"heartauth export"
_START = struct.Struct(">16sH")
# After the magic and the version: scrypt's log2(N), r and p, its salt, and the cipher's nonce.
_HEADER = struct.Struct(">16sHBBB16s12s")
_KEY_BYTES, _TAG_BYTES, _CHECKSUM_BYTES = 32, 16, 32
_OVERHEAD_BYTES = _HEADER.size + _TAG_BYTES + _CHECKSUM_BYTES
_MAX_WORK_BYTES = 2**29
_COPY = "Copy it again, or make a new export."


@dataclass(frozen=True)
class Cost:
    """scrypt's parameters; these take 128 MiB. Argon2id would need cryptography 44."""

    log2_n: int = 17
    r: int = 8
    p: int = 1

    @property
    def is_affordable(self) -> bool:
        """Valid by RFC 7914, and bounded in both memory and time."""
        work_bytes = 128 * 2**self.log2_n * self.r * self.p
        return 0 < self.log2_n < 16 * self.r and 0 < work_bytes <= _MAX_WORK_BYTES


def seal(contents: bytes, passphrase: str, cost: Cost | None = None, version: int = 1) -> bytes:
    cost, salt, nonce = cost or Cost(), os.urandom(16), os.urandom(12)
    header = _HEADER.pack(_MAGIC, version, cost.log2_n, cost.r, cost.p, salt, nonce)
    sealed = header + _cipher(passphrase, salt, cost).encrypt(nonce, contents, header)
    return sealed + hashlib.sha256(sealed).digest()


class ExportFile:
    """All that can be checked without the passphrase is checked before anyone types it."""

    def __init__(self, name: str, data: bytes) -> None:
        if len(data) < _START.size or not data.startswith(_MAGIC):
            raise BadInput(f"{name} is not a heartauth export", "`heartauth export` writes one.")
        _, version = _START.unpack_from(data)
        if version > max(VERSIONS):
            raise BadInput(
                f"{name} has a newer format (version {version}) than this release knows",
                "Upgrade heartauth.",
            )
        sealed, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        is_whole = len(data) >= _OVERHEAD_BYTES and hashlib.sha256(sealed).digest() == checksum
        if not is_whole or version not in VERSIONS:
            raise BadInput(f"{name} is damaged: it was cut short or altered", _COPY)
        _, _, log2_n, r, p, self._salt, self._nonce = _HEADER.unpack_from(data)
        self._name, self._sealed, self._cost = name, sealed, Cost(log2_n, r, p)
        if not self._cost.is_affordable:
            cause = f"{name} is damaged: its key would take too much memory or time to derive"
            raise BadInput(cause, _COPY)

    @classmethod
    def read(cls, path: Path) -> "ExportFile":
        max_bytes = MAX_EXPORT_BYTES + _OVERHEAD_BYTES
        try:
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                data = b"" if size > max_bytes else file.read(max_bytes + 1)  # A pipe has no size.
        except OSError as error:
            raise BadInput(f"cannot read {path}: {error.strerror}") from error
        if max(size, len(data)) > max_bytes:
            limit = f"{MAX_EXPORT_BYTES // 2**20} MiB"
            raise BadInput(f"{path} is too large for an export, which is at most {limit}")
        return cls(str(path), data)

    def open(self, passphrase: str) -> bytes:
        header, body = self._sealed[: _HEADER.size], self._sealed[_HEADER.size :]
        try:
            return _cipher(passphrase, self._salt, self._cost).decrypt(self._nonce, body, header)
        except InvalidTag:
            raise BadInput(
                f"wrong passphrase for {self._name}, unless the file was altered on purpose",
                "Nothing was changed.",
            ) from None


def _cipher(passphrase: str, salt: bytes, cost: Cost) -> ChaCha20Poly1305:
    # Keyboards differ in how they compose an accented letter.
    secret = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    try:
        key = Scrypt(salt, _KEY_BYTES, 2**cost.log2_n, cost.r, cost.p).derive(secret)
    except MemoryError:
        raise Unavailable("there is too little free memory to derive the file's key") from None
    return ChaCha20Poly1305(key)
