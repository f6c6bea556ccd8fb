"""A file's bytes, unpacked if it is gzipped. The limit of size holds for what comes out."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from heartauthd.common.errors import BadInput
from heartauthd.recordings import limits

_GZIP = b"\x1f\x8b"


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as binary:
        if not binary.peek(2).startswith(_GZIP):
            yield binary
            return
        try:
            with gzip.GzipFile(fileobj=binary) as unpacked:
                yield cast(IO[bytes], unpacked)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise BadInput(
                f"{path} is a gzip file that is damaged or cut off",
                "`gzip -dc` writes out what can be read of it.",
            ) from None


def checked_size(path: Path) -> int:
    """A gzip file's own word for its size may be false, so it is unpacked and counted."""
    limits.check_bytes(path, size := path.stat().st_size, limits.MAX_BYTES)
    with opened(path) as binary:
        if isinstance(binary, gzip.GzipFile):
            size = 0
            while block := binary.read(2**20):
                limits.check_bytes(
                    f"{path}, unpacked,", size := size + len(block), limits.MAX_BYTES
                )
    return size
