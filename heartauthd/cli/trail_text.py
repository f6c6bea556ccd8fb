"""Entries of the audit trail as a table of plain sentences.

An entry's `detail` stays as it was released, for the programs that read it. This rewords it, and
shows as it is any that it does not know.
"""

import pwd
import re
from collections.abc import Sequence
from functools import cache

from heartauthd.cli import terminal, times
from heartauthd.common.events import AuditEntry
from heartauthd.common.words import counted, plainly

# `reason` has been put plainly, and `at` names the service if there was one.
_SENTENCES = {
    "worn": "the device is being worn: {reason}",
    "trusted": "the device is trusted: {reason}",
    "away": "away from the machine: {reason}",
    "locked": "the device is no longer trusted: {reason}",
    "absent": "the device no longer counts as worn: {reason}",
    "battery": "{reason}",
    "learned": "learnt more of the heart, after the password was typed",
    "unlock": "unlocked by the wearable{at}",
    "unlock-refused": "not unlocked{at}: {reason}",
    "require": "the wearable passed as a second factor{at}",
    "require-refused": "the wearable did not pass as a second factor{at}: {reason}",
    "vouch": "the password was typed{at}: {reason}",
    "vouch-refused": "the password{at} did not make a device trusted: {reason}",
    "armed": "the password{at} armed the continuous lock",
    "lock-failed": "the screen could not be locked: {reason}",
    "lock-unconfirmed": "the screen may not have locked: {reason}",
}
_MODES = {"new": "enrolled with", "add": "added signal from", "replace": "enrolled anew with"}
_DECISIONS = {
    "match": "the heart matched",
    "no-match": "the heart did not match",
    "undecided": "there was too little clear signal to decide",
}
_RECORDINGS = {"ecg": "from an ECG recording", "ppg": "from a PPG recording"}


def show(entries: Sequence[AuditEntry]) -> None:
    rows = [(terminal.date(e.time), e.user, e.event, e.device or "-", told(e)) for e in entries]
    terminal.table(("TIME", "USER", "EVENT", "DEVICE", "WHAT HAPPENED"), rows)


def told(entry: AuditEntry) -> str:
    event = re.sub("-(begin|confirm)-", "-", entry.event)  # The two steps of one vouch.
    if event == "unlock" and entry.service is None and entry.detail.startswith("session "):
        return f"unlocked {entry.detail}"
    if event in ("worn", "trusted") and entry.reason == "the wearer is back":
        return entry.reason
    if event in _SENTENCES and entry.reason:
        at = f" at {entry.service}" if entry.service else ""
        return _SENTENCES[event].format(reason=plainly(entry.reason).removeprefix("away: "), at=at)
    return _from_detail(entry) or entry.detail


def _from_detail(entry: AuditEntry) -> str | None:
    event, detail = entry.event, entry.detail
    if event in ("paused", "resumed"):
        if found := re.fullmatch(r"by uid ([0-9]{1,10})(?:, for ([0-9]{1,10}) s)?", detail):
            lasting = f" for {times.spelt(int(found[2]))}" if found[2] else ""
            return f"{event}{lasting} by {_name_of(int(found[1]))}"
        return f"the pause ended: {detail}" if event == "resumed" else None
    if event == "lock" and (found := re.fullmatch(r"asked ([0-9]{1,9}) session\(s\).*", detail)):
        asked = f"asked {counted(count := int(found[1]), 'session')} to lock"
        why = f": {plainly(entry.reason)}" if entry.reason else ""
        return (asked if count else "there was no session to lock") + why
    if event == "enrolled" and (found := re.fullmatch(r"(.*) \((new|add|replace)\)", detail)):
        return f"{_MODES[found[2]]} {found[1]}"
    if event == "verify" and (decision := detail.partition(" ")[0]) in _DECISIONS:
        return f"`heartauth verify`: {_DECISIONS[decision]}{detail.removeprefix(decision)}"
    if event == "exported":
        return f"exported {detail} to a file"
    if event == "imported":
        replacing = ", in place of what was enrolled" * detail.endswith(" (replace)")
        return f"imported {detail.removesuffix(' (replace)')}{replacing}"
    if event == "removed":
        which = "of this device" if entry.device else _RECORDINGS.get(detail)
        return f"removed the enrolment {which}" if which else f"removed {detail}"
    return None


@cache
def _name_of(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except (KeyError, OverflowError):
        return f"an account that no longer exists (number {uid})"
