"""One user's audit trail. Each entry is a finished sentence, and goes to the journal as well."""

import logging
import syslog
import threading
import time
from collections.abc import Collection

from heartauthd.common.status import AuditEntry, Change
from heartauthd.common.text import counted
from heartauthd.daemon import journal
from heartauthd.daemon.writer import StoreWriter
from heartauthd.trust import effects
from heartauthd.trust.reasons import Reason, Why, code_of
from heartauthd.wording import words

_MAX_WAITING = 100
_MAX_CHARACTERS = 300
_WARNINGS = ("lock-failed", "lock-unconfirmed", "battery", "stranger")
_OF_A_DEVICE = {
    "worn": "the device is being worn: {reason}",
    "trusted": "the device is trusted: {reason}",
    "away": "away from the machine: {reason}",
    "locked": "the device is no longer trusted: {reason}",
    "absent": "the device no longer counts as worn: {reason}",
}
# `at` names the service, if there was one.
_NOT_VOUCHED = "the password{at} did not make a device trusted: {reason}"
_OF_A_PROMPT = {
    "unlock": "unlocked by the wearable{at}",
    "unlock-refused": "not unlocked{at}: {reason}",
    "require": "the wearable passed as a second factor{at}",
    "require-refused": "the wearable did not pass as a second factor{at}: {reason}",
    "vouch": "the password was typed{at}: {reason}",
    "vouch-refused": _NOT_VOUCHED,
    "vouch-begin-refused": _NOT_VOUCHED,
    "vouch-confirm-refused": _NOT_VOUCHED,
    "armed": "the password{at} armed the continuous lock",
}
log = logging.getLogger(__name__)


class Trail:
    """`fields` are those of an `AuditEntry`. `at` is its Unix time, if that is not now."""

    def __init__(self, user: str, writer: StoreWriter) -> None:
        self._user = user
        self._writer = writer
        self._free_slots = threading.Semaphore(_MAX_WAITING)

    def record(
        self, event: str, detail: str, at: float | None = None, **fields: str | None
    ) -> None:
        """A flood of one user's entries is dropped here, before it can delay anyone's."""
        if not self._free_slots.acquire(blocking=False):
            return
        record_in_journal(self._user, event, detail, **fields)
        entry = AuditEntry(
            at or time.time(), self._user, event, _printable(detail), **_known(fields)
        )
        written = self._writer.try_once(lambda: self._writer.accounts.record(entry))
        written.add_done_callback(lambda _: self._free_slots.release())

    def because(
        self,
        event: str,
        what: str,
        why: Reason | None,
        device: str | None = None,
        at: float | None = None,
    ) -> None:
        if why is None:
            self.record(event, what, at, device=device)
            return
        reason = words(why)
        detail = f"{what}: {reason}"
        self.record(event, detail, at, device=device, reason=reason, reason_code=code_of(why))

    def changed(self, change: Change, effect: effects.ForDevice) -> None:
        event = "away" if change.away else str(change.state)
        detail = _OF_A_DEVICE[event].format(reason=change.reason)
        if isinstance(effect, effects.Changed):
            code = code_of(effect.reason)
        elif isinstance(effect, effects.Left):
            code = code_of(effect.away)
        else:
            code = code_of(Why.BACK)
            detail = change.reason
        self.record(event, detail, device=effect.address, reason=change.reason, reason_code=code)

    def prompted(
        self, event: str, service: str, said: str, device: str | None, why: Reason | None = None
    ) -> None:
        """What a PAM service was told. `device` is the one that decided it."""
        detail = _OF_A_PROMPT[event].format(at=f" at {service}" if service else "", reason=said)
        code = code_of(why) if why else None
        self.record(event, detail, service=service, device=device, reason=said, reason_code=code)


def asked_to_lock(sessions: int) -> str:
    if not sessions:
        return "there was no session to lock"
    return f"asked {counted(sessions, 'session')} to lock"


def only(addresses: Collection[str]) -> str | None:
    """An entry names a device only if it can have been no other."""
    return next(iter(addresses)) if len(addresses) == 1 else None


def record_in_journal(user: str, event: str, detail: str, **fields: str | None) -> None:
    """Only the journal gets it, which suits a removed user, of whom the store keeps nothing."""
    named = {"user": user, "event": event, **_known(fields)}
    sent = {f"HEARTAUTH_{name.upper()}": text for name, text in named.items()}
    extra = {journal.FIELDS: {**sent, "PRIORITY": _priority(event)}}
    log.info("%r: %s: %s", user, event, _printable(detail), extra=extra)


def _known(fields: dict[str, str | None]) -> dict[str, str]:
    return {name: _printable(text) for name, text in fields.items() if text}


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text[:_MAX_CHARACTERS])


def _priority(event: str) -> int:
    if event in _WARNINGS:
        return syslog.LOG_WARNING
    return syslog.LOG_NOTICE if event.endswith("-refused") else syslog.LOG_INFO
