"""Words one user's entries of the audit trail. Each is written as a finished sentence."""

from typing import Unpack

from heartauthd.common.events import Change
from heartauthd.common.text import counted
from heartauthd.daemon.audit import AuditWriter, Fields
from heartauthd.trust import effects
from heartauthd.trust.reasons import Reason, Why, code_of
from heartauthd.wording import words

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


class Trail:
    def __init__(self, user: str, audit: AuditWriter) -> None:
        self._user = user
        self._audit = audit

    def record(self, event: str, detail: str, **fields: Unpack[Fields]) -> None:
        self._audit.record(self._user, event, detail, **fields)

    def because(self, event: str, what: str, why: Reason | None, device: str | None = None) -> None:
        if why is None:
            self.record(event, what, device=device)
            return
        reason = words(why)
        detail = f"{what}: {reason}"
        self.record(event, detail, device=device, reason=reason, reason_code=code_of(why))

    def changed(self, change: Change, effect: effects.ForDevice) -> None:
        event = "away" if change.away else str(change.state)
        detail = _OF_A_DEVICE[event].format(reason=change.reason)
        why: Reason
        if isinstance(effect, effects.Changed):
            why = effect.reason
        elif isinstance(effect, effects.Left):
            why = effect.away
        else:
            why, detail = Why.BACK, change.reason
        code = code_of(why)
        self.record(event, detail, device=effect.address, reason=change.reason, reason_code=code)

    def prompted(
        self, event: str, service: str, said: str, device: str | None, why: Reason | None = None
    ) -> None:
        """What a PAM service was told. `device` is the one that decided it."""
        detail = _OF_A_PROMPT[event].format(at=f" at {service}" if service else "", reason=said)
        code = code_of(why) if why else None
        self.record(event, detail, service=service, device=device, reason=said, reason_code=code)

    def locked(self, sessions: int, lock: effects.LockSessions) -> None:
        self.because("lock", _asked_to_lock(sessions), lock.reason, lock.address)

    def locked_by_failsafe(self, sessions: int, at: float) -> None:
        why = Why.DAEMON_STOPPED
        detail = f"{_asked_to_lock(sessions)}: {words(why)}"
        self._audit.record(
            self._user, "lock", detail, at, reason=words(why), reason_code=code_of(why)
        )


def _asked_to_lock(sessions: int) -> str:
    if not sessions:
        return "there was no session to lock"
    return f"asked {counted(sessions, 'session')} to lock"
