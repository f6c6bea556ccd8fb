"""Answers from files that the daemon cannot read, and gives away no secret in them.

`bond ADDRESS`: a digest of the keys that BlueZ holds for the device; empty if it holds none.
`pairing ADDRESS`: `secure` if they were all made by LE Secure Connections with a passkey.
`conceal ADDRESS PATH...`: see concealing.py.
`account USER`: `locked` or `expired`; empty if the account is neither.
`home SERVICE USER`: `encrypted` if a first login there may need the password to open the home.
`origin PID`: where the keys of that process come from, as JSON.
"""

import argparse
import ctypes
import hashlib
import json
import pwd
import re
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from heartauthd.brokers import concealing, origin, serving
from heartauthd.common.vocabulary import ADDRESS, PAM_SERVICE_NAME

_KEY = re.compile(r"^\[\w*LongTermKey\]$[^\[]*?^Key=(\w+)$", re.MULTILINE)
_KEY_SECTION = re.compile(r"^\[\w*LongTermKey\]$[^\[]*", re.MULTILINE)
# The kernel's type for an authenticated P-256 key, at its full length.
_SECURE = {"Authenticated=3", "EncSize=16"}
_SHADOW = Path("/etc/shadow")
_ONE_AT_A_TIME = threading.Lock()  # getspnam answers in a buffer that all threads share.
_PAM_FOLDERS = ("etc/pam.d", "usr/lib/pam.d", "usr/etc/pam.d")
_INCLUDE = re.compile(r"^\s*(?:@include|-?(?:auth|session)\s+(?:include|substack))\s+(\S+)", re.M)
# The last kind is a site's own script, as for ZFS or dm-crypt. It is shown the password, and
# has no say in the login.
_OPENS_HOME = re.compile(
    r"^[^#\n]*\bpam_(?:ecryptfs|fscrypt|mount|zfs_key|encfs|e4crypt)\.so"
    r"|^\s*-?auth\s+optional\s+\S*pam_exec\.so[^#\n]*\bexpose_authtok",
    re.M,
)
# Some distributions have systemd-homed's module in every stack, so there the user decides.
_HOMED_UIDS = range(60001, 60514)


class Shadow(ctypes.Structure):
    """shadow(3). Days count from 1970, and -1 is an empty field."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("hash", ctypes.c_char_p),
        *((name, ctypes.c_long) for name in ("lstchg", "min", "max", "warn", "inact", "expire")),
    )


def bond(storage: Path, address: str) -> str:
    """Only the keys count: BlueZ rewrites the rest of the file, and has renamed its sections."""
    keys = {key.upper() for text in _infos(storage, address) for key in _KEY.findall(text)}
    return hashlib.sha256(" ".join(sorted(keys)).encode()).hexdigest() if keys else ""


def pairing(storage: Path, address: str) -> str:
    keys = [key for text in _infos(storage, address) for key in _KEY_SECTION.findall(text)]
    return "secure" if keys and all(_SECURE.issubset(key.split()) for key in keys) else ""


def _infos(storage: Path, address: str) -> list[str]:
    """BlueZ's file on the device, from each adapter."""
    if not ADDRESS.fullmatch(address):
        raise ValueError(address)
    return [file.read_text(errors="replace") for file in storage.glob(f"*/{address}/info")]


def _state_of(entry: Shadow, today: int) -> str:
    """A bare `!` or `*` locks nothing: that account's password is kept elsewhere."""
    if re.match(rb"!+[^!*]", entry.hash or b""):
        return "locked"
    has_expired = 0 <= entry.expire <= today
    has_ageing = entry.lstchg > 0 and entry.max >= 0 and entry.inact >= 0
    is_inactive = has_ageing and today > entry.lstchg + entry.max + entry.inact
    return "expired" if has_expired or is_inactive else ""


def account(user: str) -> str:
    """Raises OSError without the right to read the shadow file. getspnam would just find nobody."""
    with suppress(FileNotFoundError):
        _SHADOW.open("rb").close()
    getspnam = ctypes.CDLL(None).getspnam
    getspnam.restype = ctypes.POINTER(Shadow)
    with _ONE_AT_A_TIME:
        found = getspnam(user.encode())
        return _state_of(found.contents, int(time.time() // 86400)) if found else ""


def home_needs_password(root: Path, service: str, user: str) -> bool:
    """Any caller can name the service, so it must not lead to a file of their choosing."""
    is_name = PAM_SERVICE_NAME.fullmatch(service)
    return _is_homed(root, user) or bool(is_name and _opens_home(root, service, set()))


def _is_homed(root: Path, user: str) -> bool:
    with suppress(KeyError):
        if pwd.getpwnam(user).pw_uid in _HOMED_UIDS:
            return True
    return (root / f"var/lib/systemd/home/{user}.identity").exists()


def _opens_home(root: Path, service: str, seen: set[str]) -> bool:
    if service in seen:
        return False
    seen.add(service)
    for folder in _PAM_FOLDERS:
        with suppress(FileNotFoundError):
            text = (root / folder / service).read_text(errors="replace").replace("\\\n", " ")
            return bool(_OPENS_HOME.search(text)) or any(
                _opens_home(root, name, seen) for name in _INCLUDE.findall(text)
            )
    return False


def answer(storage: Path, question: str, root: Path = Path("/")) -> str:
    match question.split(" ", 1):
        case ["bond", address]:
            return bond(storage, address)
        case ["pairing", address]:
            return pairing(storage, address)
        case ["conceal", words]:
            address, *paths = words.split(" ")
            return concealing.conceal(address, paths)
        case ["account", user]:
            return account(user)
        case ["home", names]:
            service, user = names.split(" ", 1)
            return "encrypted" if home_needs_password(root, service, user) else ""
        case ["origin", pid]:
            return json.dumps(asdict(origin.trace(int(pid))))
    raise ValueError(question)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--socket")
    parser.add_argument("--bluetooth", type=Path, default=Path("/var/lib/bluetooth"))
    arguments = parser.parse_args()
    serving.serve(serving.listener(arguments.socket), partial(answer, arguments.bluetooth))


if __name__ == "__main__":
    main()
