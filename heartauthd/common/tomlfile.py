"""Reads a TOML file into a validated structure."""

from pathlib import Path
from typing import TypeVar

import msgspec

from heartauthd.common.errors import BadInput

_MOST_BYTES = 2**18
T = TypeVar("T")


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table in which a misspelt key is an error, not a silent default."""


def decoded(data: bytes) -> str:
    """The text without its byte order mark, which some editors write."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read_toml(path: Path, shape: type[T]) -> T:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise BadInput(f"{path} is larger than {_MOST_BYTES // 1024} KiB")
        return msgspec.toml.decode(decoded(data), type=shape)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise BadInput(f"{path} is not UTF-8 text", "Save it as UTF-8.") from error
    except (msgspec.MsgspecError, RecursionError) as error:
        raise BadInput(f"{path}: {str(error).replace('`$.', '`')}") from error
