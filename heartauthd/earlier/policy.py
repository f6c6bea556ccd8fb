"""`trust.policy`: the decision on a snapshot of facts, in sentences. The daemon never asks it."""

from heartauthd.common.vocabulary import State
from heartauthd.continuous.wording import words
from heartauthd.earlier import facts
from heartauthd.earlier.facts import Caller, Heart, Request, Screens, User, Wearable
from heartauthd.earlier.presence import Doubt
from heartauthd.trust import callers
from heartauthd.trust.device.wearable import FRESH_PULSE_S, SUSPECT_S
from heartauthd.trust.device.wearable import FRESH_SIGNAL_S as FRESH_SIGNAL_S
from heartauthd.trust.machine import TAP_BEFORE_S
from heartauthd.trust.prompts import MOST_UNANSWERED as MOST_UNANSWERED
from heartauthd.trust.prompts import UNANSWERED_S
from heartauthd.trust.reasons import Why

_TAP_WAIT_S = 6.0


def decide(
    request: Request, user: User, now: float
) -> facts.Grant | facts.AskForTap | facts.Refusal:
    caller, ranked = request.caller, doubts(user, now)
    if why := (
        not_at_the_machine(caller)
        or unsafe_service(caller)
        or not_entitled(caller, request.screens, request.first_login)
        or barred(request.bar)
        or (None if ranked else words(Why.NO_DEVICE))
    ):
        return facts.Refusal(why)
    recent = sum(request.asked_at - at < UNANSWERED_S for at in request.unanswered)
    able = [(w, d) for w, d in ranked if d is None or (d.tap_helps and recent < MOST_UNANSWERED)]
    for wearable, doubt in able:
        by_tap = doubt is not None or request.needs_tap
        if not by_tap or wearable.tapped_at > request.asked_at - TAP_BEFORE_S:
            return facts.Grant(wearable.address, by_tap)
    least = ranked[0][1]
    if able and now <= request.asked_at + _TAP_WAIT_S:
        return facts.AskForTap(for_presence=least is not None)
    said = [least.reason] if least else []
    return facts.Refusal("; ".join(said + [words(Why.NO_TAP)] * bool(able)))


def decide_on_return(
    user: User, bar: str | None, needs_tap: bool, now: float
) -> facts.Grant | None:
    for wearable, doubt in doubts(user, now):
        if not bar and doubt is None and (not needs_tap or wearable.tapped_at > now - TAP_BEFORE_S):
            return facts.Grant(wearable.address, by_tap=needs_tap)
    return None


def not_at_the_machine(caller: Caller) -> str | None:
    return _said(callers.not_at_the_machine(caller), caller)


def unsafe_service(caller: Caller) -> str | None:
    return _said(callers.unsafe_service(caller), caller)


def not_entitled(caller: Caller, screens: Screens, first_login: bool) -> str | None:
    return _said(callers.not_entitled(caller, screens, first_login), caller)


def _said(why: Why | None, caller: Caller) -> str | None:
    return words(why, caller) if why else None


def barred(bar: str | None) -> str | None:
    return f"this account is {bar}" if bar else None


def doubts(user: User, now: float) -> list[tuple[Wearable, Doubt | None]]:
    pairs = ((wearable, _doubt(user, wearable, now)) for wearable in user.wearables)
    return sorted(
        pairs, key=lambda p: (bool(p[1]), not (p[1] and p[1].tap_helps), not p[0].streaming)
    )


def _doubt(user: User, wearable: Wearable, now: float) -> Doubt | None:
    heart, elsewhere = wearable.heart, wearable.elsewhere
    why = words(Why.PAUSED) if user.paused else wearable.absence
    why = why or (None if heart.matching else user.password_needed)
    if not (why or (elsewhere and not elsewhere.tap_helps and heart.was_trusted)):
        why = not_trusted(heart, now)
    return Doubt(why) if why else elsewhere


def not_trusted(heart: Heart, now: float) -> str | None:
    why = Why.CHANGED if heart.changed else None
    if heart.state is not State.TRUSTED:
        why = Why.MATCHING if heart.matching else Why.NOT_VOUCHED
    return not_worn(heart, now) or (words(why) if why else None)


def not_worn(heart: Heart, now: float) -> str | None:
    if heart.state not in (State.WORN, State.TRUSTED):
        return heart.reason
    if now - heart.heard_at > FRESH_SIGNAL_S:
        return words(Why.OUT_OF_REACH)
    is_faint = now - heart.pulse_at > FRESH_PULSE_S or heart.lifeless_s >= SUSPECT_S
    return words(Why.NO_CLEAR_PULSE) if is_faint else None
