"""Whether a PAM service passes the password on to something that opens an encrypted home."""

import pwd
import re
from contextlib import suppress
from pathlib import Path

from heartauthd.common.vocabulary import PAM_SERVICE_NAME

_FOLDERS = ("etc/pam.d", "usr/lib/pam.d", "usr/etc/pam.d")
_INCLUDE = re.compile(r"^\s*(?:@include|-?(?:auth|session)\s+(?:include|substack))\s+(\S+)", re.M)
# The last kind is a site's own script, as for ZFS or dm-crypt. It is shown the password, and
# has no say in the login.
_OPENER = re.compile(
    r"^[^#\n]*\bpam_(?:ecryptfs|fscrypt|mount|zfs_key|encfs|e4crypt)\.so"
    r"|^\s*-?auth\s+optional\s+\S*pam_exec\.so[^#\n]*\bexpose_authtok",
    re.M,
)
# Some distributions have systemd-homed's module in every stack, so there the user decides.
_HOMED_UIDS = range(60001, 60514)


def needs_password(root: Path, service: str, user: str) -> bool:
    """Any caller can name the service, so it must not lead to a file of their choosing."""
    is_name = PAM_SERVICE_NAME.fullmatch(service)
    return _is_homed(root, user) or bool(is_name and _opens(root, service, set()))


def _is_homed(root: Path, user: str) -> bool:
    with suppress(KeyError):
        if pwd.getpwnam(user).pw_uid in _HOMED_UIDS:
            return True
    return (root / f"var/lib/systemd/home/{user}.identity").exists()


def _opens(root: Path, service: str, seen: set[str]) -> bool:
    if service in seen:
        return False
    seen.add(service)
    for folder in _FOLDERS:
        with suppress(FileNotFoundError):
            text = (root / folder / service).read_text(errors="replace").replace("\\\n", " ")
            return bool(_OPENER.search(text)) or any(
                _opens(root, name, seen) for name in _INCLUDE.findall(text)
            )
    return False
