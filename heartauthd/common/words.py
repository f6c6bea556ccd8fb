"""Reasons as a newcomer reads them. JSON and the audit trail keep the manual's terms."""

SET_UP = "To set up a wearable, run `sudo heartauth start`."
_ONCE = "your password is needed once after you put the device on"
_PLAIN = {
    "this wear has not been vouched for": _ONCE,
    "no password has vouched for this wear yet": _ONCE,
    "vouched for by the password": "you typed your password while wearing the device",
    "resumed by a match with the wear before": "the heart is the same as before the link was lost",
    "a strong match with the template": "the heart matches the enrolled one",
    "the first wear of a recording counts as vouched": "a dry run takes the password as typed",
    "the signal matches the template": "the heart is the enrolled one",
    "the signal is clearly unlike the template": "the heart is clearly another",
    "the signal did not become alike enough": "the heart is not enough like the enrolled one",
    "the signal has changed": "the heart looks different; if that lasts, type your password",
    "the device has lost its bond": "the device is no longer paired",
    "no device is bound": "no wearable is enrolled",
    "this wear is now trusted": "the device is trusted while it stays on",
    "only a password that root has checked can vouch": "the password was not checked by root",
    "a password at the lock screen turned the lock on, but cannot vouch for this wear": (
        "this lock screen's password can arm the continuous lock, but not let the device unlock"
    ),
    "the watch gets its key once it finds your pulse; rest your arm": (
        "the watch is trusted as soon as it finds your pulse; rest your arm"
    ),
    "the watch no longer holds its key": "the watch cannot prove that it has stayed on",
    "the watch's key is being checked": "the watch is being asked whether it has stayed on",
}


def plainly(reason: str) -> str:
    """A reason may have further clauses, such as that no double tap came."""
    for said, plain in _PLAIN.items():
        if reason == said or reason.startswith(f"{said}; "):
            return plain + reason.removeprefix(said)
    return reason


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
