"""The machine's reasons and stages in the words of the JSON and the log."""

from heartauthd.common.events import Change
from heartauthd.common.vocabulary import ONLY_LOCKS, Abilities, State
from heartauthd.trust import effects
from heartauthd.trust.callers import Caller
from heartauthd.trust.device.wear import Stage
from heartauthd.trust.reasons import Away, Doubt, Ending, Overdue, Purpose, Reason, Why
from heartauthd.trust.standing import MAX_FAILURES

_WORDS: dict[Reason, str] = {
    Ending.LINK: "the link was lost",
    Ending.BROADCAST: "the link was lost: the device has ended its broadcast, or is out of range",
    Ending.SLEEP: "the machine went to sleep",
    Ending.PAUSE: "the device was let go for a pause",
    Ending.REMOVED: "the device was removed",
    Ending.PULSE: "the pulse is gone",
    Ending.CONTACT: "the device reports no skin contact",
    Ending.STRANGER: "someone else seems to wear the device",
    Ending.BOND: "the device has lost its bond",
    Ending.REPLAY: "the device repeats signal that was already seen",
    Ending.FROZEN: "the device has repeated one heart rate for too long, as some do when taken off",
    Ending.TAKEN_OFF: "the watch has been off the wrist",
    Ending.CHARGER: "the watch has been on its charger",
    Ending.RESTART: "the watch has been off the wrist, or has been restarted",
    Ending.BUTTON: "the wearer pressed the watch's button to lock",
    Ending.WRONG_ANSWER: "the watch no longer holds its key",
    Away.WALKED: "the wearer walked away",
    Away.WEAK: "the signal is far weaker than at the desk",
    Away.LINK: "the link was lost",
    Away.UNSEEN: "the wearer has not been seen at this machine yet",
    Away.PAUSE: "the wearer has not been seen at this machine since the pause",
    Purpose.RESUME: "resumed by a match with the wear before",
    Purpose.STRONG: "a strong match with the template",
    Why.NO_WEAR_YET: "the device is not connected",
    Why.PULSE_FOUND: "a pulse was found",
    Why.ON_WRIST: "the watch is on a wrist",
    Why.ARMED: "a password at the lock screen turned the lock on, but cannot vouch for this wear",
    Why.VOUCHED: "vouched for by the password",
    Why.NO_MATCH: "the heart did not match",
    Why.MATCH_NOT_ENOUGH: "the settings no longer let a match stand in for the password",
    Why.AWAITING_PULSE: "the watch gets its key once it finds your pulse; rest your arm",
    Why.NO_PULSE_AT_VOUCH: (
        "the watch found no pulse within a minute of the password; next time, rest your arm"
    ),
    Why.KEY_PROVEN: "the watch has stayed on since the password",
    Why.UNIDENTIFIED: "it cannot be told from where this request comes",
    Why.GAVE_UP: "the program that asked had stopped waiting for the answer",
    Why.REMOTE: "this is a remote login",
    Why.REMOTE_VIEWER: "this {multiplexer} is attached from a remote login",
    Why.REMOTE_LOGIN_OPEN: "this cannot be told from your remote login, while that is open",
    Why.SERIAL_CONSOLE: "this is a serial console",
    Why.NO_SEAT: "this session has no seat at the machine",
    Why.NOT_A_SCREEN: "this terminal is not the machine's own screen",
    Why.NO_VIEWER: "nobody is attached to this {multiplexer}",
    Why.NO_LOGIN: "this does not come from a login at the machine",
    Why.NO_SESSION: "you have no active session at this machine",
    Why.SESSION_BEHIND: "this session is not the one on the screen",
    Why.CONSOLE_BEHIND: "this console is not the one on the screen",
    Why.OTHERS_SESSION: "this is another user's session",
    Why.OTHERS_PROCESS: "this is another user's process",
    Why.FIRST_LOGIN: "the first login takes the password",
    Why.ENCRYPTED_HOME: "the first login takes the password, which an encrypted home may need",
    Why.UNATTENDED: "{service} runs with nobody asking",
    Why.EAGER: "{service} is unsafe until root runs `heartauth pam enable {service}`",
    Why.EAGER_AS_LOGIN: (
        "a lock screen that uses login is unsafe until root runs "
        "`heartauth pam enable login --on-enter`"
    ),
    Why.NOT_ROOT: "only a password that root has checked can vouch",
    Why.TYPED: "a password was typed, so no double tap is asked for",
    Why.ACCOUNT_LOCKED: "this account is locked",
    Why.ACCOUNT_EXPIRED: "this account is expired",
    Why.ACCOUNT_UNKNOWN: "it cannot be told whether this account is locked",
    Why.PAUSED: "heartauth is paused",
    Why.TOO_MANY_FAILURES: f"{MAX_FAILURES} matches failed in a row",
    Why.SECOND_FACTOR_SPENT: "too many matches failed; log in elsewhere with the password",
    Why.EXCLUDED: "the settings do not let this user unlock with a wearable",
    Why.GROUPS_UNKNOWN: "the settings depend on this user's groups, which cannot be looked up",
    Why.FAILURES_NOT_KEPT: "the store cannot be written, so failed matches may have been lost",
    Why.NO_DEVICE: "no device is bound",
    Why.NOTHING_WORN: "no device is being worn",
    Why.ONLY_LOCKS: ONLY_LOCKS,
    Why.NOT_CONNECTED: "the device is not connected",
    Why.STARTING: "the device is starting",
    Why.RESTING: "the device is not being worn",
    Why.OUT_OF_REACH: "the device is out of reach",
    Why.NO_CLEAR_PULSE: "no clear pulse just now; hold still",
    Why.MATCHING: "the heart has not matched yet",
    Why.NOT_VOUCHED: "this wear has not been vouched for",
    Why.CHANGED: "the signal has changed",
    Why.HEART_DIFFERS: "the heart does not match",
    Why.CHECKING_KEY: "the watch's key is being checked",
    Why.NO_ANSWER: "the watch did not answer in time",
    Why.MOVING: "the wearer is moving; stand still",
    Why.STRENGTH_UNKNOWN: "how near the device is cannot be told",
    Why.WEAKER: "the signal is weaker than at the desk",
    Why.FAR: "away: the signal is far weaker than at the desk",
    Why.NO_TAP: "no double tap",
    Why.NO_PRESS: "the watch's button was not pressed",
    Why.TWO_REQUESTS: "two programs asked the watch at once, so neither is allowed",
    Why.TOO_MANY_REQUESTS: "too many requests on the watch went unanswered",
    Why.TRIAL: "you asked for a trial",
    Why.NOT_BACK: "the pause ended, and the wearer was not recognised at this machine",
}
ASSUMED_VOUCH = "the first wear of a recording counts as vouched"
_STATES = {
    Stage.ABSENT: State.ABSENT,
    Stage.WORN: State.WORN,
    Stage.ARMED: State.WORN,
    Stage.TRUSTED: State.TRUSTED,
    Stage.ENDED: State.LOCKED,
}


def words(reason: Reason | Doubt, caller: Caller | None = None) -> str:
    if isinstance(reason, Doubt):
        away = f"away: {_WORDS[reason.away]}; " if reason.away else ""
        return away + words(reason.reason, caller)
    if isinstance(reason, Overdue):
        return f"no password for {reason.after_s / 3600:g} hour{'s' * (reason.after_s != 3600)}"
    return _WORDS[reason].format_map(vars(caller)) if caller else _WORDS[reason]


def why_password(why: Reason) -> str:
    return "no password has vouched for this wear yet" if why is Why.NOT_VOUCHED else words(why)


def state_of(stage: Stage, can: Abilities) -> State:
    """A device that can only lock is shown as trusted once it has been armed."""
    return State.TRUSTED if stage is Stage.ARMED and not can.proves_wear else _STATES[stage]


def wear_words(reason: Reason, can: Abilities) -> str:
    if reason is Why.TOO_MANY_FAILURES or isinstance(reason, Overdue):
        return f"the password is needed: {words(reason)}"
    return words(Why.VOUCHED if reason is Why.ARMED and not can.proves_wear else reason)


def change_of(effect: effects.Effect, now: float, can: Abilities) -> Change | None:
    """What `monitor` and the log show of an effect, if anything. Leaving shows as a lock."""
    match effect:
        case effects.Changed(_, at, stage, why) if why is not Why.ARMED or not can.proves_wear:
            return Change(at, state_of(stage, can), wear_words(why, can))
        case effects.Left(_, away):
            return Change(now, State.LOCKED, words(away), away=True)
        case effects.Returned(_, stage):
            return Change(now, state_of(stage, can), "the wearer is back")
    return None
