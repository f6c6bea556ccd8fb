"""The password service: lets a password vouch at a lock screen that runs as its user.

The daemon cannot take such a locker's word for a password. So the helper leaves the password here,
and systemd starts this program as root, with the helper's connection as its standard input. It
checks the password for the account that the kernel names as the sender, and tells the daemon only
that it was right. The daemon has already seen where that helper ran. The sender is told nothing.
"""

import argparse
import ctypes
import fcntl
import os
import pwd
import signal
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from heartauthd.common.errors import HeartauthError
from heartauthd.pam import files, helper, stack
from heartauthd.pam.modules import Role
from heartauthd.pam.stack import FAILURE, SUCCESS, Rule

# Each wrong password in a row doubles the wait before that user's next check.
FIRST_DELAY_S = 1
MAX_DELAY_S = 16
_LIFETIME_S = 50

# From <security/_pam_types.h>. The answers are in the order of their codes.
_PROMPT_ECHO_OFF = 1
_FAIL_DELAY = 10
_DISALLOW_NULL_AUTHTOK = 1
_ANSWERS = (
    *("success", "open_err", "symbol_err", "service_err", "system_err", "buf_err", "perm_denied"),
    *("auth_err", "cred_insufficient", "authinfo_unavail", "user_unknown", "maxtries"),
    *("new_authtok_reqd", "acct_expired", "session_err", "cred_unavail", "cred_expired"),
    *("cred_err", "no_module_data", "conv_err", "authtok_err", "authtok_recover_err"),
    *("authtok_lock_busy", "authtok_disable_aging", "try_again", "ignore", "abort"),
    *("authtok_expired", "module_unknown"),
)


class _Message(ctypes.Structure):
    _fields_ = (("style", ctypes.c_int), ("text", ctypes.c_char_p))


class _Response(ctypes.Structure):
    _fields_ = (("text", ctypes.c_void_p), ("code", ctypes.c_int))


_Converse = ctypes.CFUNCTYPE(
    ctypes.c_int,
    ctypes.c_int,
    ctypes.POINTER(ctypes.POINTER(_Message)),
    ctypes.POINTER(ctypes.c_void_p),
    ctypes.c_void_p,
)


class _Conversation(ctypes.Structure):
    _fields_ = (("converse", _Converse), ("data", ctypes.c_void_p))


def run_module(line: str, service: str, user: str, password: bytes) -> str:
    """What one module answers, by libpam's name for it."""
    libpam = ctypes.CDLL("libpam.so.0")
    libc = ctypes.CDLL(None)
    libc.calloc.restype = libc.strdup.restype = ctypes.c_void_p  # libpam frees the responses.

    def converse(count: int, messages: Any, responses: Any, _data: object) -> int:
        responses[0] = libc.calloc(count, ctypes.sizeof(_Response))
        filled = ctypes.cast(responses[0], ctypes.POINTER(_Response))
        for index in range(count):
            if messages[index].contents.style == _PROMPT_ECHO_OFF:
                filled[index].text = libc.strdup(password)
        return 0

    conversation = _Conversation(_Converse(converse))
    no_delay = ctypes.CFUNCTYPE(None)(lambda: None)
    handle = ctypes.c_void_p()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, service).write_text(f"auth [default=ok] {line}\n")
        Path(folder, "other").touch()  # libpam logs an error without it.
        names = (service.encode(), os.fsencode(user), ctypes.byref(conversation), folder.encode())
        if libpam.pam_start_confdir(*names, ctypes.byref(handle)):
            return FAILURE
        libpam.pam_set_item(handle, _FAIL_DELAY, no_delay)
        code = libpam.pam_authenticate(handle, _DISALLOW_NULL_AUTHTOK)
        libpam.pam_end(handle, code)
    return _ANSWERS[code] if code < len(_ANSWERS) else FAILURE


def is_right(rules: Sequence[Rule], service: str, user: str, password: bytes) -> bool:
    """Whether this password, and nothing else, passes the locker's stack.

    Only the modules that check the password or the account are run, each alone. So no fingerprint
    is asked for, and pam_faillock can refuse the account but neither counts nor clears a failure.
    """

    def answer(rule: Rule) -> str:
        if rule.role is Role.PASSWORD:
            # Alone, it has no earlier module to take the password from.
            arguments = rule.arguments.replace("use_first_pass", "")
        elif rule.role is Role.CHECK:
            arguments = rule.dry_run_arguments
        else:
            return SUCCESS if rule.role in (Role.PERMIT, Role.INERT) else FAILURE
        return run_module(f"{rule.path} {arguments}", service, user, password)

    def answer_if_wrong(rule: Rule) -> str:
        return FAILURE if rule.role is Role.PASSWORD else answer(rule)

    if stack.follow(rules, answer_if_wrong).verdict:
        return False
    path = stack.follow(rules, answer)
    return bool(path.verdict and path.password)


def serve(connection: socket.socket, daemon_socket: str, failures_folder: Path) -> None:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    pid, uid, _ = struct.unpack("iII", credentials)
    user = pwd.getpwuid(uid).pw_name
    connection.settimeout(helper.ANSWER_S)
    name, _, password = connection.recv(helper.MAX_BYTES).partition(b"\0")
    service = name.decode()
    rules = files.locker_rules(Path("/"), service)
    if not password or b"\0" in password:
        return
    # The file has a byte for each failure in a row. Its lock makes a user's guesses take turns.
    with (failures_folder / str(uid)).open("ab", buffering=0) as failures:
        fcntl.flock(failures, fcntl.LOCK_EX)
        signal.alarm(_LIFETIME_S)  # A guess that has waited long must still serve its delay.
        earlier = failures.seek(0, os.SEEK_END)
        if not is_right(rules, service, user, password):
            failures.write(b"x")
            time.sleep(min(FIRST_DELAY_S * 2**earlier, MAX_DELAY_S))
            return
        failures.truncate(0)
    request = {"action": "vouch", "user": user, "service": service, "typed": "checked"}
    helper.ask(daemon_socket, request | {"parent": str(pid), "uid": str(uid)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daemon", default=helper.SOCKET)
    parser.add_argument("--failures", type=Path, default=Path("/run/heartauth-password"))
    arguments = parser.parse_args()
    signal.alarm(_LIFETIME_S)
    # Nothing of a malformed request is logged, since it may hold a password.
    with suppress(HeartauthError, KeyError, UnicodeError, TimeoutError):
        try:
            serve(socket.socket(fileno=sys.stdin.fileno()), arguments.daemon, arguments.failures)
        except OSError as error:
            sys.exit(f"the password could not vouch: {error.strerror or error}")


if __name__ == "__main__":
    main()
