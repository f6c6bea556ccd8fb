"""Reads a TOML file into a validated structure, within limits that keep that quick."""

import os
import re
import stat
from datetime import date, datetime, time
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from heartauthd.common.errors import BadInput
from heartauthd.common.settings import Table as Table

MAX_BYTES = 2**18
_MAX_KEY_PARTS = 16
# The parser's time and memory grow with the square of the number of parts in a dotted key.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{_MAX_KEY_PARTS}}}")
T = TypeVar("T")


def decoded(data: bytes) -> str:
    """The text without its byte order mark, which some editors write."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read_toml(path: Path, shape: type[T]) -> T:
    return shaped(read_tables(path), shape, path)


def read_tables(path: Path) -> dict[str, Any]:
    try:
        text = decoded(_contents(path))
        if _LONG_KEY.search(text):
            raise BadInput(f"{path}: a key may have at most {_MAX_KEY_PARTS} dotted parts")
        return msgspec.toml.decode(text)
    except OSError as error:
        raise unreadable(path, error) from error
    except UnicodeDecodeError as error:
        raise BadInput(f"{path} is not UTF-8 text", "Save it as UTF-8.") from error
    except msgspec.MsgspecError as error:
        raise BadInput(f"{path}: {str(error)[:200]}") from error
    except RecursionError as error:
        raise BadInput(f"{path}: its lists or tables are nested too deeply") from error
    except ValueError as error:
        raise BadInput(f"{path}: a number has too many digits") from error


def unreadable(path: Path, error: OSError) -> BadInput:
    if isinstance(error, FileNotFoundError) and path.is_symlink():
        return BadInput(f"{path} is a link to {path.readlink()}, which is not there")
    return BadInput(f"cannot read {path}: {error.strerror}")


def _contents(path: Path) -> bytes:
    """A link to /dev/null is an empty file, which is the usual way to mask one."""
    found = path.stat()
    if not stat.S_ISREG(found.st_mode) and not path.samefile(os.devnull):
        raise BadInput(f"{path} is not a regular file")  # Opening a FIFO would wait for ever.
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise BadInput(f"{path} is larger than {MAX_BYTES // 1024} KiB")
    return data


def shaped(tables: object, shape: type[T], path: Path, within: str = "") -> T:
    """An error names the file, the key and the choices. `tables` stand under the key `within`."""
    try:
        return msgspec.convert(tables, shape, str_keys=True, builtin_types=(datetime, date, time))
    except msgspec.MsgspecError as error:
        fault, _, key = str(error).partition(" - at `$")
        key = key.removesuffix("`")
        cause = f"{path}: {fault[:200]}"
        if whole_key := (within + key).removeprefix("."):
            cause += f" - at `{whole_key}`"
        choices = _choices(inspect.type_info(shape), re.findall(r"\.(\w+)", key))
        if choices and fault.startswith(("Invalid enum value", "Object contains unknown field")):
            cause += f". The choices are: {', '.join(choices)}"
        raise BadInput(cause) from error


def _choices(kind: inspect.Type, key: list[str]) -> list[str]:
    """The values, or in a table the keys, that may stand at `key`."""
    match kind:
        case inspect.StructType(fields=fields) if key:
            inner = [field.type for field in fields if field.encode_name == key[0]]
            return _choices(inner[0], key[1:]) if inner else []
        case inspect.StructType(fields=fields):
            return [field.encode_name for field in fields]
        case inspect.UnionType(types=types):
            return [choice for each in types for choice in _choices(each, key)]
        case inspect.ListType(item_type=item) | inspect.VarTupleType(item_type=item):
            return _choices(item, key)
        case inspect.EnumType(cls=enum):
            return [str(member.value) for member in enum]
        case inspect.LiteralType(values=values):
            return [str(value) for value in values]
    return []
