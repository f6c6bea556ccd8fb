"""A strap, a band or a heart-rate watch. Its signal shows whether it is worn, and by whom."""

from math import inf

from heartauthd.common.settings import OwnTables
from heartauthd.common.vocabulary import MAX_MOMENTS, LearningDay
from heartauthd.trust import effects, events
from heartauthd.trust.device.contact import ContactMonitor
from heartauthd.trust.device.suspicion import Suspicion
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import Ending, Purpose, Reason, Stage, Why

# How old the last clear pulse may be, and how long the signal may look lifeless.
_FRESH_PULSE_S, _MAX_LIFELESS_S = 30.0, 8.0
# A heart-rate watch loses the pulse for some seconds whenever its wearer moves an arm.
_MIN_BPM, _NO_RATE_S = 25, 15.0
_BETWEEN_TRIES_S = 10.0
# After a miss, a strap that sits differently is tried again soon. Electrodes grow wet and a pulse
# settles, so even the same shape earns a try, ever more rarely.
_IF_RESEATED_S, _IF_SAME_S, _BACKOFF = 30.0, 300.0, 3.0
_DAY_S = 20 * 3600.0
# Two days also have a night between them, in which nothing was offered.
_NIGHT_S = 8 * 3600.0


class HeartSensor(Wearable):
    def __init__(self, bound: events.Bound, lockout: Lockout) -> None:
        super().__init__(bound, lockout)
        self.template = bound.template
        self.contact = ContactMonitor()
        self.clean_beats_at = -inf
        # Windows of signal since a second factor last refused this device.
        self.unjudged_windows: float = inf
        self._lifeless_s = 0.0
        self._suspicion = Suspicion()
        self._strong_misses = 0
        self._missed_at = -inf
        # The wear that last offered the template a moment, and the day that the moment was given.
        self._offering_wear = 0
        self._offered_day = 0

    def configure(self, now: float, settings: OwnTables) -> None:
        super().configure(now, settings)
        if not settings.trust.heart_alone:
            self.wear.disregard_matches(now)

    # Whether it is worn.

    def _sense_wear(self, now: float, event: events.DeviceEvent) -> list[Effect]:
        match event:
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
            case events.Tapped() if self.can.confirms:
                self.tapped_at = now
            case events.Compared() if self.wear.was_trusted:
                self._suspicion.add(event)
                if self._suspicion.is_stranger:
                    self.end(now, Ending.STRANGER)
            case events.CleanBeats(reseated):
                self.clean_beats_at = now
                self.unjudged_windows += 1
                return self._try_match(now, reseated)
            case events.MatchEnded(matched):
                self._match_ended(now, matched)
            case events.TemplateLoaded():
                self.template = event
        return []

    def _tick(self, now: float) -> None:
        super()._tick(now)
        if self.contact.lost(now):
            self._off_the_skin(now, Ending.CONTACT)

    def _linked(self, now: float, is_authenticated: bool, warm_up_s: float) -> None:
        super()._linked(now, is_authenticated, warm_up_s)
        self.contact.connected()

    def _unlinked(self, now: float) -> None:
        super()._unlinked(now)
        self.contact.disconnected()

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
            self._off_the_skin(now, Ending.PULSE)

    def _off_the_skin(self, now: float, ending: Ending) -> None:
        """A password ends with the wear that it was for. One that waits for a wear waits on."""
        if self.wear.is_ongoing:
            self._pending = None
        self.wear.end(now, ending)

    # Earning trust.

    def _vouch(self, now: float, password_at: float) -> list[Effect]:
        self.wear.vouch(now, password_at)
        self._suspicion = Suspicion()
        self.unjudged_windows = inf
        return [effects.TakeReference(self.address)]

    def _may_match(self, purpose: Purpose, now: float) -> bool:
        """Whether the settings, the link, the template and the password's age allow it."""
        trust = self.settings.trust
        if not (self.can.proves_wear and trust.heart_alone):
            return False
        if self.lockout.has_expired(self._password_behind(purpose), now):
            return False
        if purpose is Purpose.RESUME:
            return self.is_authenticated or trust.resume_unbonded
        return self.is_authenticated and self.template.strong

    def _password_behind(self, purpose: Purpose) -> float:
        return self.wear.password_at if purpose is Purpose.RESUME else self.lockout.password_at

    def _next_match(self, now: float) -> Purpose | None:
        """The match that may be tried now, if any."""
        if not self.wear.lacks_trust or self.lockout.why_password(now):
            return None
        if self.wear.may_resume(now) and self._may_match(Purpose.RESUME, now):
            return Purpose.RESUME
        return Purpose.STRONG if self._may_match(Purpose.STRONG, now) else None

    def _try_match(self, now: float, reseated: bool) -> list[Effect]:
        purpose = self._next_match(now)
        if purpose is None or self.wear.attempt:
            return []
        if not self.lockout.failures:
            self._strong_misses = 0
        if now - self._missed_at < self._wait_after_miss_s(purpose, reseated):
            return []
        self.wear.begin_attempt(purpose)
        return [effects.StartMatch(self.address, purpose)]

    def _wait_after_miss_s(self, purpose: Purpose, reseated: bool) -> float:
        """Keeps the few tries from being spent on signal that has been refused already. The wait
        never depends on a score, so it tells a thief nothing."""
        if purpose is Purpose.RESUME or not self._strong_misses:
            return _BETWEEN_TRIES_S
        if reseated:
            return _IF_RESEATED_S
        return _IF_SAME_S * _BACKOFF ** (self._strong_misses - 1)

    def _match_ended(self, now: float, matched: bool) -> None:
        purpose = self.wear.attempt
        if purpose is None:
            return
        if matched and self._may_match(purpose, now):
            self.wear.matched(now, purpose, self._password_behind(purpose))
            self._suspicion = Suspicion()
            return
        self.wear.missed()
        self._missed_at = now
        if purpose is Purpose.STRONG:
            self._strong_misses += 1

    # Teaching the template.

    def offer_moment(self, date: float) -> list[Effect]:
        """Only a wear that a password has vouched for teaches. A candidate is learned when another
        day bears it out, so one wear teaches on one day only, however long it lasts."""
        if not (self.settings.trust.learn and self.wear.is_vouched) or self.has_changed:
            return []
        last = self.template.day
        age_s = abs(date - last.began_time)
        last_offer_was_lost = self._offered_day > last.number
        may_begin_a_day = self._offering_wear != self.wear.number or last_offer_was_lost
        if may_begin_a_day and age_s >= max(_DAY_S, last.span_s + _NIGHT_S):
            day = LearningDay(last.number + 1, date, span_s=0.0, offers=1)
        elif self.template.lasting and 0 < last.offers < MAX_MOMENTS:
            span_s = max(last.span_s, age_s)
            day = LearningDay(last.number, last.began_time, span_s, last.offers + 1)
        else:
            return []
        self._offering_wear = self.wear.number
        self._offered_day = day.number
        return [effects.Learn(self.address, day)]

    # What stands against it.

    @property
    def has_changed(self) -> bool:
        """Whether the heart has begun to look like someone else's."""
        return self.wear.was_trusted and self._suspicion.is_doubtful

    @property
    def needs_match_as_second_factor(self) -> bool:
        """An ECG must have matched, and a pulse wave is too weak to be asked."""
        has_matched = self.wear.reason is Purpose.STRONG and not self.has_changed
        return (self.template.lasting or self.template.strong) and not has_matched

    @property
    def needs_only_a_link(self) -> bool:
        return self.wear.stage is Stage.TRUSTED and self.is_authenticated and not self.is_streaming

    def why_password(self, now: float) -> Reason | None:
        if self.wear.has_missed:
            return Why.NO_MATCH
        return None if self.wear.attempt or self._next_match(now) else super().why_password(now)

    def _why_not_streaming(self) -> Reason | None:
        if self.is_streaming:
            return Ending.CONTACT if self.contact.doubtful else None
        if self.is_linked and not self.wear.is_ongoing:
            return Why.RESTING
        return super()._why_not_streaming()

    def _why_not_worn(self, now: float) -> Reason | None:
        if why := super()._why_not_worn(now):
            return why
        if now - self.pulse_at > _FRESH_PULSE_S or self._lifeless_s >= _MAX_LIFELESS_S:
            return Why.NO_CLEAR_PULSE
        return None

    def _why_not_trusted(self, now: float) -> Reason | None:
        if self.wear.stage is not Stage.TRUSTED:
            return Why.MATCHING if self.wear.attempt else self.wear.why_untrusted
        return Why.CHANGED if self.has_changed else None
