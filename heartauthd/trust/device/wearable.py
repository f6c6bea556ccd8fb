"""One bound device. It turns signs into a wear and a presence, and says what stands against it."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

from heartauthd.common.vocabulary import Abilities
from heartauthd.trust import effects, events
from heartauthd.trust.device.contact import ContactMonitor
from heartauthd.trust.device.pacing import Pacing, day_of_offer
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wear import UNOBSERVED, Stage, Wear
from heartauthd.trust.effects import Effect
from heartauthd.trust.events import Gait
from heartauthd.trust.reasons import Away, Doubt, Ending, Purpose, Reason, Why

# How old the last signal and the last clear pulse may be, and how long it may look lifeless.
FRESH_SIGNAL_S, FRESH_PULSE_S, SUSPECT_S = 5.0, 30.0, 8.0
# Strength counts only while the device streams: a silent one may be carried past the desk.
_FRESH_STREAM_S = 4.0
# A watch loses the pulse for some seconds whenever its wearer moves an arm.
_MIN_BPM, _NO_RATE_S = 25, 15.0


class Wearable:
    def __init__(self, address: str, can: Abilities, wear: Wear, presence: Presence) -> None:
        self.address, self.can, self.wear, self.presence = address, can, wear, presence
        self.contact, self.pace = ContactMonitor(), Pacing()
        self.template, self.settings = events.TemplateLoaded(), events.Settings()
        self.linked = self.bonded = self.streaming = self.changed = self.shown_away = False
        self.tapped_at = self.pulse_at = -inf
        self.lifeless_s = 0.0
        # Windows of signal since a second factor last refused this device.
        self.unjudged: float = inf
        self.departures = 0
        self._counted, self._saved_dbm = presence.departures, presence.level
        # The wear that last offered a moment, and the day that the moment was given.
        self._offered = (0, 0)

    def configure(self, settings: events.Settings) -> None:
        self.settings = settings
        self.presence.reconfigure(settings.walking, settings.near_db, settings.carried)
        self._allow_matches()

    def sense(self, now: float, sign: events.DeviceEvent) -> Effect | None:
        wear, contact = self.wear, self.contact
        self._tick(now)
        match sign:
            case events.Linked(bonded, warm_up_s):
                self.linked, self.bonded = True, bonded
                self._allow_matches()
                contact.connected()
                if bonded and self.can.proves_wear and warm_up_s:
                    wear.hold(now, warm_up_s)
            case events.Unlinked():
                self.linked = self.streaming = False
                contact.disconnected()
                wear.hold(now, 0)
            case events.Streaming(can):
                self.streaming = can is not None
                if can:  # A device can start without its accelerometer.
                    self.can = replace(can, proves_wear=can.proves_wear and self.can.proves_wear)
            case events.Heard(lifeless_s):
                self.lifeless_s = lifeless_s
                self._heard(now)
            case events.PulseSeen():
                self._pulse(now)
            case events.RateReported(bpm) if not self.can.gives_waveform:
                self._heard(now)
                if bpm >= _MIN_BPM:
                    self._pulse(now)
                elif now - self.pulse_at >= _NO_RATE_S and not contact.lost(now):
                    wear.end(now, Ending.PULSE)
            case events.SkinReported(touching):
                contact.report(now, touching)
            case events.WearBroken(ending):
                wear.end(now, ending)
            case events.Moved(gait, lag_s) if self.can.feels_motion:
                self._moved(now, gait, lag_s)
            case events.Tapped() if self.can.confirms:
                self.tapped_at = now
            case events.StrengthRead(dbm) if now - wear.heard_at <= _FRESH_STREAM_S:
                self._strength(now, dbm)
            case events.CleanBeats(changed, reseated):
                self.changed, self.unjudged = changed, self.unjudged + 1
                return self._try(now, reseated)
            case events.MatchEnded(matched) if purpose := wear.attempt:
                wear.conclude_attempt(now, matched)
                if wear.stage is Stage.TRUSTED:
                    self.changed = False
                else:
                    self.pace.missed(now, purpose is Purpose.STRONG)
            case events.TemplateLoaded():
                self.template = sign
                self._allow_matches()
        return None

    def _tick(self, now: float) -> None:
        self.wear.tick(now)
        if self.contact.lost(now):
            self.wear.end(now, Ending.CONTACT)

    def _allow_matches(self) -> None:
        proves = self.can.proves_wear and self.settings.heart_alone
        self.wear.strong = proves and self.bonded and self.template.strong
        self.wear.resumable = proves and (self.bonded or self.settings.resume_unbonded)

    def _heard(self, now: float) -> None:
        """Signal with no strength counts as unreadable strength, as when the broker hangs."""
        self.wear.heard(now)
        self.presence.reading(now, None)

    def _strength(self, now: float, dbm: float | None) -> None:
        presence = self.presence
        if presence.blind and dbm is not None:  # A recording's strength can start late.
            presence.blind = False
            if self.wear.armed and not presence.away:
                presence.confirmed(now)
        presence.reading(now, dbm)

    def _pulse(self, now: float) -> None:
        self.contact.pulse()
        if not self.contact.lost(now):
            self.wear.pulse(now)
            self.pulse_at = now

    def _moved(self, now: float, gait: Gait, lag_s: float) -> None:
        presence = self.presence
        presence.lag_s = max(presence.lag_s, lag_s)
        if gait is Gait.STEPPING:
            presence.stepped(now)
        elif gait is Gait.SWAYING:
            presence.moved(now)
        else:
            presence.felt(now, gait is Gait.STIRRING)

    def _try(self, now: float, reseated: bool) -> Effect | None:
        wear = self.wear
        if wear.attempt or not (purpose := wear.purpose(now)):
            return None
        if not wear.lockout.failures:
            self.pace.misses = 0
        if not self.pace.allows(now, purpose is Purpose.STRONG, reseated):
            return None
        wear.begin_attempt(now)
        return effects.StartMatch(self.address, purpose)

    def offer(self, time: float) -> Effect | None:
        """Only a wear that a password has vouched for teaches, and on one day only."""
        if not (self.settings.learn and self.wear.vouched) or self.changed:
            return None
        last, (wear, its_day) = self.template.day, self._offered
        may_begin = wear != self.wear.number or its_day > last.number  # That offer was not kept.
        if not (day := day_of_offer(last, time, self.template.lasting, may_begin)):
            return None
        self._offered = (self.wear.number, day.number)
        return effects.Learn(self.address, day)

    def revoke(self, now: float) -> bool:
        """End the wear for good. Returns whether it held any trust."""
        self._tick(now)
        held = self.wear.holds_trust(now)
        self.wear.end(now, Ending.REMOVED)
        return held

    def was_worn_at(self, at: float, now: float) -> bool:
        """Whether a password from that time can speak for this wear. In the grace it cannot."""
        wear = self.wear
        is_heard = self.streaming and now - wear.heard_at <= FRESH_SIGNAL_S
        return is_heard and wear.ongoing and wear.began_at <= at

    def news(self, now: float) -> Iterator[Effect]:
        """Bring it up to the present. `departures` counts the times that an armed wearer left."""
        wear, presence = self.wear, self.presence
        self._tick(now)
        moves, wear.moves = wear.moves, []
        for at, stage, reason in moves:
            if reason in UNOBSERVED:
                presence.lost(Away.PAUSE if reason is Ending.PAUSE else Away.LINK)
            self.shown_away = False
            yield effects.Changed(self.address, at, stage, reason)
        presence.tick(now)
        left, self._counted = presence.departures > self._counted, presence.departures
        if left and presence.away and wear.armed:
            self.departures += 1
            if not self.shown_away:
                yield effects.Left(self.address, presence.away)
            self.shown_away = True
        elif self.shown_away and not presence.away:
            self.shown_away = False
            yield effects.Returned(self.address, wear.stage)
        if presence.level != self._saved_dbm:
            self._saved_dbm = presence.level
            yield effects.SaveLevel(self.address, presence.level)

    # What stands against it. None of these changes anything.

    def why_password(self, now: float) -> Reason | None:
        return self.wear.why_password(now)

    def absence(self) -> Reason | None:
        """Why it is not streaming from skin."""
        if self.streaming:
            return Ending.CONTACT if self.contact.doubtful else None
        if self.linked:
            return Why.STARTING if self.wear.ongoing else Why.RESTING
        return Why.NOT_CONNECTED

    def not_worn(self, now: float) -> Reason | None:
        """Why it cannot be said to be on a living wearer at this very moment."""
        if not self.wear.ongoing:
            return self.wear.reason
        if now - self.wear.heard_at > FRESH_SIGNAL_S:
            return Why.OUT_OF_REACH
        if now - self.pulse_at > FRESH_PULSE_S or self.lifeless_s >= SUSPECT_S:
            return Why.NO_CLEAR_PULSE
        return None

    def not_trusted(self, now: float) -> Reason | None:
        """Why the wearer may not be the user."""
        if why := self.not_worn(now):
            return why
        if self.wear.stage is not Stage.TRUSTED:
            return Why.MATCHING if self.wear.attempt else Why.NOT_VOUCHED
        return Why.CHANGED if self.changed else None

    def doubt(self, now: float) -> Doubt | None:
        """Why it cannot unlock."""
        if not self.can.proves_wear:  # Most do not bond, and some find a pulse on a table.
            return Doubt(Why.ONLY_LOCKS)
        wear, elsewhere = self.wear, self.presence.doubt(now)
        if why := self.absence() or (None if wear.attempt else wear.lockout.why_password(now)):
            return Doubt(why)
        if elsewhere and not elsewhere.tap_helps and wear.was_trusted:
            return elsewhere  # A walk also hides the pulse, and is the better explanation.
        return Doubt(why) if (why := self.not_trusted(now)) else elsewhere
