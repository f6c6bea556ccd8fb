"""The one sentence for each of the trust machine's reasons.

The JSON, the log, a PAM prompt and `status` all show these. Programs go by `reasons.code_of`.
"""

from heartauthd.common.status import Change
from heartauthd.common.vocabulary import ONLY_LOCKS, Abilities, State
from heartauthd.trust import effects
from heartauthd.trust.callers import Caller
from heartauthd.trust.reasons import (
    MAX_FAILURES,
    Away,
    Doubt,
    Ending,
    Overdue,
    Purpose,
    Reason,
    Stage,
    Why,
    code_of,
)

_WORDS: dict[Reason, str] = {
    Ending.LINK: "the link was lost",
    Ending.BROADCAST: "the link was lost: the device has ended its broadcast, or is out of range",
    Ending.SLEEP: "the machine went to sleep",
    Ending.PAUSE: "the device was let go for a pause",
    Ending.REMOVED: "the device has been revoked",
    Ending.LOGGED_OUT: "the device was let go, because its owner has no session here",
    Ending.PULSE: "the pulse is gone",
    Ending.CONTACT: "the device reports no skin contact",
    Ending.STRANGER: "someone else seems to wear the device",
    Ending.BOND: "the device is no longer paired",
    Ending.REPLAY: "the device repeats signal that was already seen",
    Ending.FROZEN: "the device has repeated one heart rate for too long, as some do when taken off",
    Ending.TAKEN_OFF: "the watch has been off the wrist",
    Ending.CHARGER: "the watch has been on its charger",
    Ending.RESTART: "the watch has been restarted",
    Ending.BUTTON: "the wearer pressed the watch's button to lock",
    Ending.STALLED: "the watch was too busy to watch its sensor, so it may have been off the wrist",
    Ending.SENSOR_STOPPED: "the watch's pulse sensor has stopped",
    Ending.CONSOLE_OPENED: "the watch's console has been opened",
    Ending.WRONG_ANSWER: "the watch cannot prove that it has stayed on",
    Away.WALKED: "the wearer walked away",
    Away.WEAK: "the signal is far weaker than at the desk",
    Away.LINK: "the link was lost",
    Away.UNSEEN: "the wearer has not been seen at this machine yet",
    Away.PAUSE: "the wearer has not been seen at this machine since the pause",
    Purpose.RESUME: "the wear has resumed, with the same heart as before",
    Purpose.STRONG: "the heart matches the enrolled one",
    Why.NO_WEAR_YET: "the device is not connected",
    Why.PULSE_FOUND: "a pulse was found",
    Why.ON_WRIST: "the watch is on a wrist",
    Why.ARMED: "this lock screen's password can arm the lock, but not let the device unlock",
    Why.VOUCHED: "you typed your password while wearing the device",
    Why.NO_MATCH: "the heart did not match",
    Why.MATCH_NOT_ENOUGH: "the settings no longer let a match stand in for the password",
    Why.AWAITING_DEVICE: "it counts for a device that is worn here within moments",
    Why.ELSEWHERE: "the device did not seem to be at the machine when the password was typed",
    Why.UNBONDED_LINK: "the device has reconnected, and cannot prove that it is the same one",
    Why.BACK: "the wearer is back",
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
    Why.NOT_ROOT: "the password was not checked by root",
    Why.TYPED: "a password was typed, so no double tap is asked for",
    Why.ACCOUNT_LOCKED: "this account is locked",
    Why.ACCOUNT_EXPIRED: "this account is expired",
    Why.ACCOUNT_UNKNOWN: "it cannot be told whether this account is locked",
    Why.LOGGED_OUT: "the device is not connected while you have no session here",
    Why.PAUSED: "heartauth is paused",
    Why.TOO_MANY_FAILURES: f"{MAX_FAILURES} matches failed in a row",
    Why.SECOND_FACTOR_SPENT: "too many matches failed; log in elsewhere with the password",
    Why.EXCLUDED: "the settings do not let this user unlock with a wearable",
    Why.GROUPS_UNKNOWN: "the settings depend on this user's groups, which cannot be looked up",
    Why.FAILURES_NOT_KEPT: "the store cannot be written, so failed matches may have been lost",
    Why.NO_DEVICE: "no wearable is enrolled",
    Why.NOTHING_WORN: "no device is being worn",
    Why.ONLY_LOCKS: ONLY_LOCKS,
    Why.NOT_CONNECTED: "the device is not connected",
    Why.NOT_BONDED: "the device is not paired, so anything could pass for it",
    Why.CANNOT_CONFIRM: "the device has no button or motion sensor to confirm with",
    Why.NO_PULSE_YET: "no pulse has been found yet",
    Why.STARTING: "the device is starting",
    Why.RESTING: "the device is not being worn",
    Why.OUT_OF_REACH: "the device is out of reach",
    Why.NO_CLEAR_PULSE: "no clear pulse just now; hold still",
    Why.MATCHING: "the heart has not matched yet",
    Why.NOT_VOUCHED: "your password is needed once after you put the device on",
    Why.CHANGED: "the heart looks different; if that lasts, type your password",
    Why.HEART_DIFFERS: "the heart does not match",
    Why.CHECKING_KEY: "the watch is being asked whether it has stayed on",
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
    Why.DAEMON_STOPPED: "the daemon stopped",
    Why.TIME_UP: "its time is up",
}
_PASSWORD = "Wear the device, lock the screen, and unlock it with your password."
_PUT_ON = "Put the device on, snugly, and keep still for a few seconds."
_CONNECT = "Wear the device near this machine."
_KEEP_STILL = "Keep still for a few seconds, or use your password."
_COME_BACK = "Sit still at this machine for a few seconds, or use your password."
_DESK = (
    "If you are wearing it at this machine, run `sudo heartauth desk`, and type your password "
    "again. If you are not, someone else may have it."
)
_CLOSE_CONSOLE = 'Turn "Programmable" off in the watch\'s Bluetooth settings.'
# Whatever has no advice passes by itself, or says what to do in its own words.
_ADVICE: dict[str, tuple[Reason, ...]] = {
    _PASSWORD: (
        *(Why.CHANGED, Why.FAILURES_NOT_KEPT, Why.NO_MATCH, Why.TOO_MANY_FAILURES, Overdue(0)),
        *(Why.NOT_VOUCHED, Why.UNBONDED_LINK, Why.TOO_MANY_REQUESTS),
        *(Ending.STRANGER, Ending.REPLAY, Ending.BUTTON, Ending.WRONG_ANSWER, Ending.STALLED),
    ),
    _PUT_ON: (
        *(Why.NO_PULSE_YET, Why.RESTING, Ending.CONTACT, Ending.PULSE, Ending.FROZEN),
        *(Ending.TAKEN_OFF, Ending.CHARGER, Ending.RESTART),
    ),
    _CONNECT: (Why.NOT_CONNECTED, Why.OUT_OF_REACH),
    _KEEP_STILL: (Why.MATCHING, Why.MOVING, Why.NO_CLEAR_PULSE),
    _COME_BACK: (Away.WEAK, Why.FAR, Why.STRENGTH_UNKNOWN, Why.WEAKER),
    _DESK: (Why.ELSEWHERE,),
    _CLOSE_CONSOLE: (Ending.CONSOLE_OPENED,),
    "Restart the watch.": (Ending.SENSOR_STOPPED,),
    "Run `heartauth resume`.": (Why.PAUSED,),
    "Try again, and confirm when you are asked.": (Why.NO_PRESS, Why.NO_TAP, Why.TWO_REQUESTS),
}
_ADVICE_BY_CODE = {code_of(why): advice for advice, whys in _ADVICE.items() for why in whys}
ASSUMED_VOUCH = "a dry run takes the password as typed"
_STATES = {
    Stage.ABSENT: State.ABSENT,
    Stage.WORN: State.WORN,
    Stage.ARMED: State.WORN,
    Stage.TRUSTED: State.TRUSTED,
    Stage.ENDED: State.LOCKED,
}


def words(reason: Reason | Doubt, caller: Caller | None = None) -> str:
    if isinstance(reason, Doubt):
        why = words(reason.reason, caller)
        return f"away: {words(reason.away)}; {why}" if reason.away else why
    if isinstance(reason, Overdue):
        hours = reason.after_s / 3600
        return "no password for 1 hour" if hours == 1 else f"no password for {hours:g} hours"
    return _WORDS[reason].format_map(vars(caller)) if caller else _WORDS[reason]


def advice(doubt: Doubt) -> str:
    """What the user can do about it, or else nothing."""
    return _COME_BACK if doubt.away else _ADVICE_BY_CODE.get(code_of(doubt.reason), "")


def state_of(stage: Stage, can: Abilities) -> State:
    """A device that can only lock is shown as trusted once it has been armed."""
    return State.TRUSTED if stage is Stage.ARMED and not can.proves_wear else _STATES[stage]


def wear_words(reason: Reason, can: Abilities) -> str:
    if reason is Why.TOO_MANY_FAILURES or isinstance(reason, Overdue):
        return f"the password is needed: {words(reason)}"
    if reason is Why.ARMED and not can.proves_wear:
        return words(Why.VOUCHED)
    return words(reason)


def change_of(effect: effects.Effect, now: float, can: Abilities) -> Change | None:
    """What `monitor` and the log show of an effect, if anything. Leaving shows as a lock."""
    match effect:
        case effects.Changed(_, _, Stage.ARMED, Why.ARMED | Why.CHECKING_KEY) if can.proves_wear:
            return None  # It is still shown as worn.
        case effects.Changed(_, at, stage, why):
            return Change(at, state_of(stage, can), wear_words(why, can))
        case effects.Left(_, away):
            return Change(now, State.LOCKED, words(away), away=True)
        case effects.Returned(_, stage):
            return Change(now, state_of(stage, can), words(Why.BACK))
    return None
