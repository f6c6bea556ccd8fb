"""One bound device. Its events become a wear and a presence, and it says what stands against it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf

from heartauthd.common.settings import OwnTables
from heartauthd.trust import effects, events
from heartauthd.trust.device.contact import ContactMonitor
from heartauthd.trust.device.pacing import Pacing, day_of_offer
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.suspicion import Suspicion
from heartauthd.trust.device.wear import Move, Wear
from heartauthd.trust.effects import Effect
from heartauthd.trust.events import Gait
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import UNOBSERVED, Away, Doubt, Ending, Purpose, Reason, Stage, Why

# How old the last signal and the last clear pulse may be, and how long it may look lifeless.
FRESH_SIGNAL_S, FRESH_PULSE_S, SUSPECT_S = 5.0, 30.0, 8.0
# A password waits so long for a worn device to be seen near, and for one whose link is coming.
NEAR_WAIT_S, LATE_LINK_S = 10.0, 30.0
# A new link has had its strength read by then, if the adapter can read it.
_FIRST_READINGS_S = 2.0
# Strength counts only while the device streams: a silent one may be carried past the desk.
_FRESH_STREAM_S = 4.0
# A watch loses the pulse for some seconds whenever its wearer moves an arm.
_MIN_BPM, _NO_RATE_S = 25, 15.0


class LinkState(Enum):
    DOWN = auto()
    UP = auto()
    STREAMING = auto()


@dataclass
class PendingVouch:
    """A password that counts for this device as soon as it is worn at the machine."""

    password_at: float
    until: float


class Wearable:
    def __init__(self, bound: events.Bound, lockout: Lockout) -> None:
        self.address = bound.address
        self.can = bound.can
        self.template = bound.template
        self.settings = OwnTables()
        self.wear = Wear(lockout, Ending.LINK if bound.can.gives_waveform else Ending.BROADCAST)
        self.presence = Presence(level=bound.desk_dbm, away=bound.away, blind=bound.blind)
        self.contact = ContactMonitor()
        self.is_revoked = False
        self.is_authenticated = False
        self.streaming_since = -inf
        self.tapped_at = -inf
        self.pulse_at = -inf
        self.clean_beats_at = -inf
        # Windows of signal since a second factor last refused this device.
        self.unjudged_windows: float = inf
        # How often an armed wearer has left, and whether the last news was that they had.
        self.departures = 0
        self.is_shown_away = False
        self._link = LinkState.DOWN
        self._lifeless_s = 0.0
        self._pending: PendingVouch | None = None
        self._suspicion = Suspicion()
        self._pacing = Pacing()
        self._counted_departures = 0
        self._saved_dbm = bound.desk_dbm
        # The wear that last offered the template a moment, and the day that the moment was given.
        self._offering_wear = 0
        self._offered_day = 0

    @property
    def is_linked(self) -> bool:
        return self._link is not LinkState.DOWN

    @property
    def is_streaming(self) -> bool:
        return self._link is LinkState.STREAMING

    @property
    def has_changed(self) -> bool:
        """Whether the heart has begun to look like someone else's."""
        return self.wear.was_trusted and self._suspicion.is_doubtful

    def configure(self, now: float, settings: OwnTables) -> None:
        self.settings = settings
        self.presence.settings = settings.presence
        self._allow_matches()
        if not settings.trust.heart_alone:
            self.wear.disregard_matches(now)

    def _allow_matches(self) -> None:
        trust, allowed = self.settings.trust, set()
        if self.can.proves_wear and trust.heart_alone and not self.can.keeps_wear:
            if self.is_authenticated or trust.resume_unbonded:
                allowed.add(Purpose.RESUME)
            if self.is_authenticated and self.template.strong:
                allowed.add(Purpose.STRONG)
        self.wear.allowed_matches = allowed

    # What the device shows.

    def sense(self, now: float, event: events.DeviceEvent) -> Iterator[Effect]:
        self._tick(now)
        match event:
            case events.Linked(bonded, warm_up_s):
                self._linked(now, bonded, warm_up_s)
            case events.Unlinked():
                if self.wear.is_ongoing:  # The next link may be to anything with this address.
                    self._pending = None
                self._link = LinkState.DOWN
                self.contact.disconnected()
                self.wear.hold(now, 0)
            case events.Streaming(None):
                if self.is_streaming:
                    self._link = LinkState.UP
            case events.Streaming(can) if can:
                self._link = LinkState.STREAMING
                self.streaming_since = now
                # A device can start without its accelerometer.
                self.can = replace(can, proves_wear=can.proves_wear and self.can.proves_wear)
            case events.Heard(lifeless_s):
                self._lifeless_s = lifeless_s
                self._heard(now)
            case events.PulseSeen():
                self._pulse(now)
            case events.RateReported(bpm) if not self.can.gives_waveform:
                self._rate(now, bpm)
            case events.SkinReported(touching):
                self.contact.report(now, touching)
            case events.WearBroken(ending):
                self.end(now, ending)
            case events.Moved(gait, lag_s) if self.can.feels_motion:
                self._moved(now, gait, lag_s)
            case events.Tapped() if self.can.confirms:
                self.tapped_at = now
            case events.StrengthRead(dbm) if now - self.wear.heard_at <= _FRESH_STREAM_S:
                self._strength(now, dbm)
            case events.Compared() if self.wear.was_trusted:
                self._suspicion.add(event)
                if self._suspicion.is_stranger:
                    self.end(now, Ending.STRANGER)
            case events.CleanBeats(reseated):
                self.clean_beats_at = now
                self.unjudged_windows += 1
                yield from self._try_match(now, reseated)
            case events.MatchEnded(matched):
                self._match_ended(now, matched)
            case events.TemplateLoaded():
                self.template = event
                self._allow_matches()

    def _tick(self, now: float) -> None:
        self.wear.tick(now)
        if self.contact.lost(now):
            self.wear.end(now, Ending.CONTACT)

    def _linked(self, now: float, is_authenticated: bool, warm_up_s: float) -> None:
        self._link = LinkState.UP
        self.is_authenticated = is_authenticated
        self._allow_matches()
        self.contact.connected()
        if self._pending:
            warmed_up_at = self._pending.password_at + LATE_LINK_S + warm_up_s
            self._pending.until = max(self._pending.until, warmed_up_at)
        if not is_authenticated:
            self.wear.relinked_without_bond(now)
        elif self.can.proves_wear and warm_up_s:
            self.wear.hold(now, warm_up_s)

    def _heard(self, now: float) -> None:
        """Signal with no strength counts as unreadable strength, as when the broker hangs."""
        self.wear.heard(now)
        self.presence.reading(now, None)

    def _pulse(self, now: float) -> None:
        self.contact.pulse()
        if not self.contact.lost(now):
            self.wear.pulse(now)
            self.pulse_at = now

    def _rate(self, now: float, bpm: int) -> None:
        self._heard(now)
        if bpm >= _MIN_BPM:
            self._pulse(now)
        elif now - self.pulse_at >= _NO_RATE_S and not self.contact.lost(now):
            self.wear.end(now, Ending.PULSE)

    def _strength(self, now: float, dbm: float | None) -> None:
        presence = self.presence
        if presence.blind and dbm is not None:  # A recording's strength can start late.
            presence.blind = False
            if self.wear.is_armed and not presence.away:
                presence.confirmed(now)
        presence.reading(now, dbm)

    def _moved(self, now: float, gait: Gait, lag_s: float) -> None:
        presence = self.presence
        presence.lag_s = max(presence.lag_s, lag_s)
        if gait is Gait.STEPPING:
            presence.stepped(now)
        elif gait is Gait.SWAYING:
            presence.moved(now)
        else:
            presence.felt(now, stirring=gait is Gait.STIRRING)

    # Matches and learning.

    def _try_match(self, now: float, reseated: bool) -> Iterator[Effect]:
        purpose = None if self.wear.attempt else self.wear.next_match(now)
        if purpose is None:
            return
        if not self.wear.lockout.failures:
            self._pacing.forget_misses()
        if self._pacing.allows(now, purpose, reseated):
            self.wear.begin_attempt(purpose)
            yield effects.StartMatch(self.address, purpose)

    def _match_ended(self, now: float, matched: bool) -> None:
        purpose = self.wear.attempt
        if purpose is None:
            return
        self.wear.conclude_attempt(now, matched)
        if self.wear.stage is Stage.TRUSTED:
            self._suspicion = Suspicion()
        else:
            self._pacing.missed(now, purpose)

    def offer_moment(self, date: float) -> Iterator[Effect]:
        """Only a wear that a password has vouched for teaches, and on one day only."""
        if not (self.settings.trust.learn and self.wear.is_vouched) or self.has_changed:
            return
        last_day = self.template.day
        last_offer_was_lost = self._offered_day > last_day.number
        may_begin_a_day = self._offering_wear != self.wear.number or last_offer_was_lost
        if day := day_of_offer(last_day, date, self.template.lasting, may_begin_a_day):
            self._offering_wear = self.wear.number
            self._offered_day = day.number
            yield effects.Learn(self.address, day)

    # A password.

    def was_worn_at(self, at: float, now: float) -> bool:
        """Whether a password from that time can speak for this wear."""
        return self._is_heard(now) and self.wear.is_ongoing and self.wear.began_at <= at

    def arm(self, now: float, why: Why = Why.ARMED) -> None:
        """A device that only locks takes any password as a sign that its wearer is here."""
        self.wear.arm(now, why)
        if not self.can.proves_wear:
            self.presence.confirmed(now)

    def offer_password(self, now: float, is_worn: bool, is_arriving: bool) -> None:
        """Root has checked the password. `is_arriving`: the machine has only just begun to look
        for this device, which may well have been worn all along."""
        if self.is_revoked:
            return
        if is_worn:
            self._pending = PendingVouch(now, now + NEAR_WAIT_S)
        elif is_arriving:
            self._pending = PendingVouch(now, now + LATE_LINK_S)

    @property
    def awaits_vouch(self) -> bool:
        return self._pending is not None

    def follow_password(self, now: float) -> Iterator[Effect]:
        """A thief forces the owner to type the password, so it trusts only a device that is here.
        One that is elsewhere is armed, which can only lead to a lock."""
        if self._pending and now > self._pending.until:
            self._pending = None
        pending = self._pending
        if pending is None or not (self._is_heard(now) and self.wear.is_ongoing):
            return
        if not self.can.proves_wear:
            self._pending = None
            self.arm(now)
        elif block_reason := self.wear.lockout.block_reason:
            self._pending = None
            self.arm(now, block_reason)
            if self.presence.is_at_the_desk(now):
                self.presence.password_typed(now)
        elif self.presence.is_at_the_desk(now):
            self._pending = None
            self.presence.password_typed(now)
            yield from self._vouch(now, pending.password_at)
        elif not self._awaits_readings(now):
            self.wear.arm(now, Why.ELSEWHERE)
            if self.wear.stage is Stage.ARMED:
                self.wear.reason = Why.ELSEWHERE

    def _vouch(self, now: float, password_at: float) -> list[Effect]:
        self.wear.vouch(now, password_at)
        self._suspicion = Suspicion()
        self.unjudged_windows = inf
        return [effects.TakeReference(self.address)]

    def confirm_desk(self, now: float) -> None:
        if not self.is_streaming:
            return
        if not self.presence.can_read_strength(now) and not self._awaits_readings(now):
            self.presence.forget_level()
        self.presence.confirmed(now)

    # Endings, and the news.

    def end(self, now: float, ending: Ending) -> None:
        self.wear.end(now, ending)
        self._pending = None

    def revoke(self, now: float) -> bool:
        """End the wear for good. Returns whether it held any trust."""
        self._tick(now)
        held_trust = self.wear.holds_trust(now)
        self.is_revoked = True
        self.end(now, Ending.REMOVED)
        return held_trust

    def news(self, now: float) -> Iterator[Effect]:
        """Bring it up to the present, and report what has changed."""
        self._tick(now)
        if any(map(_is_seen_ending, self.wear.moves)):
            self._pending = None  # The password was for the wear that has ended.
        yield from self.follow_password(now)
        while self.wear.moves:
            move = self.wear.moves.pop(0)
            if move.reason in UNOBSERVED:
                self.presence.lost(Away.PAUSE if move.reason is Ending.PAUSE else Away.LINK)
            self.is_shown_away = False
            yield effects.Changed(self.address, move.at, move.stage, move.reason)
        yield from self._news_of_presence(now)

    def _news_of_presence(self, now: float) -> Iterator[Effect]:
        presence = self.presence
        presence.tick(now)
        has_left = presence.departures > self._counted_departures
        self._counted_departures = presence.departures
        if has_left and presence.away and self.wear.is_armed:
            self.departures += 1
            if not self.is_shown_away:
                yield effects.Left(self.address, presence.away)
            self.is_shown_away = True
        elif self.is_shown_away and not presence.away:
            self.is_shown_away = False
            yield effects.Returned(self.address, self.wear.stage)
        if presence.level != self._saved_dbm:
            self._saved_dbm = presence.level
            yield effects.SaveLevel(self.address, presence.level)

    # What stands against it. None of these changes anything.

    @property
    def needs_only_a_link(self) -> bool:
        """Whether it could unlock within moments of connecting."""
        return self.wear.stage is Stage.TRUSTED and self.is_authenticated and not self.is_streaming

    def why_password(self, now: float) -> Reason | None:
        return self.wear.why_password(now)

    def why_not_worn_here(self, now: float) -> Reason | None:
        """For a second factor. Where the strength cannot be read, being in range has to do."""
        if why := self._why_not_streaming() or self._why_not_worn(now):
            return why
        if self.presence.seems_elsewhere(now):
            return Why.FAR
        is_unknown = not self.presence.is_at_the_desk(now)
        return Why.STRENGTH_UNKNOWN if is_unknown and self._awaits_readings(now) else None

    def doubt(self, now: float) -> Doubt | None:
        """Why it cannot unlock."""
        if not self.can.proves_wear:  # Most do not bond, and some find a pulse on a table.
            return Doubt(Why.ONLY_LOCKS)
        if why_not_streaming := self._why_not_streaming():
            return Doubt(why_not_streaming)
        if not self.wear.attempt and (why_password := self.wear.lockout.why_password(now)):
            return Doubt(why_password)
        of_presence = self.presence.doubt(now)
        if of_presence and not of_presence.tap_helps and self.wear.was_trusted:
            return of_presence  # A walk also hides the pulse, and is the better explanation.
        if why_not_trusted := self._why_not_worn(now) or self._why_not_trusted(now):
            return Doubt(why_not_trusted)
        return of_presence

    def _why_not_streaming(self) -> Reason | None:
        if self.is_streaming:
            return Ending.CONTACT if self.contact.doubtful else None
        if self.is_linked:
            return Why.STARTING if self.wear.is_ongoing else Why.RESTING
        return Why.NOT_CONNECTED

    def _why_not_worn(self, now: float) -> Reason | None:
        """Why it cannot be said to be on a living wearer at this very moment."""
        if not self.wear.is_ongoing:
            return self.wear.reason
        if now - self.wear.heard_at > FRESH_SIGNAL_S:
            return Why.OUT_OF_REACH
        if now - self.pulse_at > FRESH_PULSE_S or self._lifeless_s >= SUSPECT_S:
            return Why.NO_CLEAR_PULSE
        return None

    def _why_not_trusted(self, now: float) -> Reason | None:
        """Why the wearer may not be the user."""
        if self.wear.stage is not Stage.TRUSTED:
            return Why.MATCHING if self.wear.attempt else self.wear.why_untrusted
        return Why.CHANGED if self.has_changed else None

    def _is_heard(self, now: float) -> bool:
        return self.is_streaming and now - self.wear.heard_at <= FRESH_SIGNAL_S

    def _awaits_readings(self, now: float) -> bool:
        return now - self.streaming_since < _FIRST_READINGS_S


def _is_seen_ending(move: Move) -> bool:
    return isinstance(move.reason, Ending) and move.reason not in UNOBSERVED
