"""Reads a TOML file into a validated structure."""

from datetime import date, datetime, time
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from heartauthd.common.errors import BadInput
from heartauthd.common.settings import Table as Table

_MAX_BYTES = 2**18
T = TypeVar("T")


def decoded(data: bytes) -> str:
    """The text without its byte order mark, which some editors write."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read_toml(path: Path, shape: type[T]) -> T:
    return shaped(read_tables(path), shape, path)


def shaped(tables: object, shape: type[T], path: Path, within: str = "") -> T:
    """An error names the file and the key. `within` is the key under which `tables` stand."""
    try:
        return msgspec.convert(tables, shape, str_keys=True, builtin_types=(datetime, date, time))
    except (msgspec.MsgspecError, RecursionError) as error:
        fault, _, key = str(error).partition(" - at `$")
        key = (within + key.removesuffix("`")).removeprefix(".")
        raise BadInput(f"{path}: {fault}" + f" - at `{key}`" * bool(key)) from error


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise BadInput(f"{path} is larger than {_MAX_BYTES // 1024} KiB")
        return msgspec.toml.decode(decoded(data))
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise BadInput(f"{path} is not UTF-8 text", "Save it as UTF-8.") from error
    except (msgspec.MsgspecError, RecursionError) as error:
        raise BadInput(f"{path}: {error}") from error
