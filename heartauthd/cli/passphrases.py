"""The passphrase of an export, from a file or from whoever is at the terminal."""

import codecs
import getpass
import sys
from pathlib import Path

from heartauthd.common.errors import BadInput

_MAX_BYTES = 4096


def obtain(path: Path | None, is_new: bool) -> str:
    """A new one is typed twice, since nothing can open an export whose passphrase was mistyped."""
    passphrase = _read(path) if path else _typed("Passphrase for the export: ")
    if not passphrase.strip():
        raise BadInput(f"the passphrase{f' in {path}' if path else ''} is empty")
    if is_new and not path and _typed("The same again: ") != passphrase:
        raise BadInput("the two passphrases differ", "Nothing was written.")
    return passphrase


def _read(path: Path) -> str:
    """All of the file, but for what an editor adds at either end."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"cannot read the passphrase in {path}: {error.strerror}") from error
    if len(data) > _MAX_BYTES:
        raise BadInput(f"{path} is too long for a passphrase, which has at most {_MAX_BYTES} bytes")
    return data.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n").decode(errors="surrogateescape")


def _typed(prompt: str) -> str:
    if not sys.stdin.isatty():
        raise BadInput(
            "there is no terminal at which to ask for the passphrase", "Use --passphrase-file PATH."
        )
    try:
        return getpass.getpass(prompt)
    except EOFError:
        return ""
    except UnicodeError:
        raise BadInput("the passphrase is not text in this terminal's encoding") from None
