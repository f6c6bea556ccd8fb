"""An application that runs a stack from a scratch folder through the real libpam."""

import ctypes
import re
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_char_p, c_int, c_void_p

_PROMPT, _ESTABLISH, _RHOST, _FAIL_DELAY, _CONVERSATION_ERROR = 1, 2, 4, 10, 19
_ASKS_THE_WEARER = re.compile(b"to confirm|when it asks")
_libpam, _libc = ctypes.CDLL("libpam.so.0"), ctypes.CDLL(None)
_libc.calloc.restype = _libc.strdup.restype = c_void_p


class _Message(Structure):
    _fields_ = (("style", c_int), ("text", c_char_p))


class _Response(Structure):
    _fields_ = (("text", c_void_p), ("code", c_int))


_Talk = CFUNCTYPE(c_int, c_int, POINTER(POINTER(_Message)), POINTER(c_void_p), c_void_p)
_no_delay = CFUNCTYPE(None, c_int, c_int, c_void_p)(lambda *_: None)


class _Conversation(Structure):
    _fields_ = (("talk", _Talk), ("data", c_void_p))


class Outcome:
    def __init__(self):
        self.granted, self.asked_password, self.said = False, False, ""

    def __bool__(self):
        return self.granted

    def __repr__(self):
        return repr(vars(self))


def authenticate(folder, service, user, password="", rhost=None, account=False, on_prompt=None):
    outcome = Outcome()

    def talk(count, messages, responses, _data):
        responses[0] = _libc.calloc(count, ctypes.sizeof(_Response))
        for index in range(count):
            if messages[index][0].style == _PROMPT:
                outcome.asked_password = True
                if password == "CANCEL":  # As when a locker gives its prompt up.
                    return _CONVERSATION_ERROR
                ctypes.cast(responses[0], POINTER(_Response))[index].text = _libc.strdup(
                    password.encode()
                )
            else:
                outcome.said += messages[index][0].text.decode() + "\n"
                if on_prompt and _ASKS_THE_WEARER.search(messages[index][0].text):
                    on_prompt()
        return 0

    conversation, handle = _Conversation(_Talk(talk)), c_void_p()
    assert not _libpam.pam_start_confdir(
        service.encode(), user.encode(), byref(conversation), bytes(folder), byref(handle)
    )
    _libpam.pam_set_item(handle, _FAIL_DELAY, _no_delay)
    if rhost:
        _libpam.pam_set_item(handle, _RHOST, rhost.encode())
    status = _libpam.pam_authenticate(handle, 0)
    if account and not status:
        status = _libpam.pam_acct_mgmt(handle, 0)
    _libpam.pam_end(handle, status)
    outcome.granted = status == 0
    return outcome


def sets_credentials(folder, service, user, authenticated):
    conversation, handle = _Conversation(_Talk(lambda *_: 1)), c_void_p()
    _libpam.pam_start_confdir(
        service.encode(), user.encode(), byref(conversation), bytes(folder), byref(handle)
    )
    status = (authenticated and _libpam.pam_authenticate(handle, 0)) or _libpam.pam_setcred(
        handle, _ESTABLISH
    )
    _libpam.pam_end(handle, status)
    return status == 0


def password_module(folder):
    """Stands where pam_unix would, and takes the password `secret` from anyone."""
    script = folder / "check-password"
    script.write_text('#!/bin/sh\n[ "$(/usr/bin/tr -d "\\0")" = secret ]\n')
    script.chmod(0o755)
    return f"pam_exec.so quiet expose_authtok {script}"
