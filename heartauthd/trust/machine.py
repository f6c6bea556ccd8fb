"""One user's trust machine. Every grant, refusal and lock is decided here.

Theory of operation
-------------------
`Machine.handle(now, event)` is the only way in. It returns the effects that the caller must carry
out, and what comes of those returns as further events. `now` is any clock that only runs forward,
also during sleep. Everything else on a machine only reads it.

Its state has four parts. They change only inside `handle`:

    wearables   for each device, its wear and its wearer's presence       device/wearable.py
                and for a watch, its wear key                             device/keyed_watch.py
    ledger      the password's age, the failed matches and the pause      standing.py
    prompts     PAM's open prompts, and the requests for a tap            prompts.py
    locking     a lock that is owed, and the locks that we made           locking.py

An event goes to the part that it concerns. Then `_settle` draws the conclusions, the same ones
after every event, so that none depends on what happened to come last: it brings each wear up to
the present, locks if an armed wearer has gone, answers prompts that wait for a tap, and saves.

Four methods can let someone in:

    _unlock          a trusted wear that is here stands in for the password
    _second_factor   a worn device, and with ECG a match, is added to the password
    _vouch           a password that root has checked makes a wear trusted
    _on_return       a trusted wearer who comes back opens a lock that we made

The only other ways to trust are a match (`Wear.conclude_attempt`), and a watch's proof that it
holds the key from a vouch (`KeyedWatch._follow_key`). Whatever is not granted falls back to the
password.
"""

from collections.abc import Collection, Iterator, Sequence
from math import inf

from heartauthd.common.vocabulary import MAX_TAP_WAIT_S, Decision, SavedState
from heartauthd.trust import callers, effects, events, returning
from heartauthd.trust.device.keyed_watch import KeyedWatch
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wear import Stage, Wear
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect, Refuse
from heartauthd.trust.events import Action, Gathered
from heartauthd.trust.locking import Locking
from heartauthd.trust.prompts import Prompt, Prompts
from heartauthd.trust.reasons import Away, Doubt, Ending, Proof, Purpose, Reason, Why
from heartauthd.trust.sessions import Session
from heartauthd.trust.standing import MAX_FAILURES, AccountState

# A double tap counts from this long before the question until the end of the wait, and only once.
TAP_BEFORE_S = 4.0
# A watch must be raised and read before it is pressed, so it gets this much longer than a tap.
READING_S = 6.0
# A second factor looks at so many windows of signal, and after a miss at none of them again.
JUDGED_WINDOWS = 10
# All that is heeded of a device that is paused or revoked. None of it can begin a wear.
_OF_THE_LINK = (
    events.Linked | events.Unlinked | events.Streaming | events.WearBroken | events.TemplateLoaded
)


class Machine:
    def __init__(
        self, now: float, time: float, stored: SavedState, enrolled_time: float | None = None
    ) -> None:
        """`time` is the date at `now`."""
        self.now, self.settings = now, events.Settings()
        self.wearables: dict[str, Wearable] = {}
        self.ledger = AccountState(stored, enrolled_time or time, now, time)
        self.prompts, self.locking = Prompts(), Locking()
        # How often an armed wearer has left, and why the last one left or their wear ended.
        self.departures = 0
        self.left_because: Reason | None = None
        self._saved: SavedState | None = None
        self._failsafe = False
        self._revoked: set[str] = set()

    def handle(self, now: float, event: events.TrustEvent) -> list[Effect]:
        self.now = max(self.now, now)  # Signal is stamped before it is read.
        # What fell due before the event comes first. A device sees to that itself, and the
        # settings must be known before anything is concluded.
        overdue = () if isinstance(event, events.FromDevice | events.Settings) else self._settle()
        return [effect for effect in (*overdue, *self._take(event), *self._settle()) if effect]

    def _take(self, event: events.TrustEvent) -> Iterator[Effect | None]:
        now, ledger, locking = self.now, self.ledger, self.locking
        match event:
            case events.FromDevice(address, sign) if wearable := self.wearables.get(address):
                yield self._sense(wearable, sign)
            case events.Tick(time):
                ledger.set_date(now, time)
            case events.Settings():
                self._configure(event)
            case events.Bound():
                self._bind(event)
            case events.Revoked(address) if wearable := self.wearables.get(address):
                self._revoke(wearable)
            case events.Unbound(address):
                self.wearables.pop(address, None)
                self._revoked.discard(address)
            case events.EnrolledByRoot(address, at_the_machine):
                ledger.lockout.password(now)  # Being root is as good as the password.
                self._revoked.discard(address)
                if at_the_machine and (wearable := self.wearables.get(address)):
                    wearable.presence.confirmed(now)
            case events.Verified(decision):
                ledger.lockout.failures += decision is Decision.NO_MATCH
            case events.Paused(on, for_s):
                self._pause(on, for_s)
            case events.Slept():
                ledger.awaited_at = -inf  # A lock that is due comes before the sleep.
                for wearable in self.wearables.values():
                    wearable.wear.end(now, Ending.SLEEP)
            case events.Saved():
                ledger.lockout.is_kept = True
            case events.Asked():
                yield self._asked(event)
            case events.Gathered(number) if prompt := self.prompts.open.get(number):
                yield from self._gathered(prompt, event)
            case events.HungUp(number) if prompt := self.prompts.open.get(number):
                yield self._refuse(prompt, Why.GAVE_UP)
            case events.TrialAsked():
                self._order_lock(Why.TRIAL)
            case events.LockSent(were_open):
                locking.sent(now, were_open)
            case events.LockSeen(session):  # Someone else wants it locked too.
                locking.own.discard(session)
            case events.SessionsSeen(sessions, bar):
                yield from locking.seen(now, sessions)
                yield from self._on_return(sessions or (), bar)

    def _settle(self) -> Iterator[Effect | None]:
        yield from self._follow_wears()
        yield from self._follow_pause()
        for prompt in [prompt for prompt in self.prompts.open.values() if prompt.waiting]:
            yield self._unlock(prompt)
        for wearable in self.wearables.values():
            if isinstance(wearable, KeyedWatch):
                yield from wearable.orders(self.now, self.prompts.open)
        if self._failsafe != self.is_guarded:
            self._failsafe = self.is_guarded
            yield effects.SetFailsafe(self._failsafe)
        yield from self.locking.due(self.now, bool(self.locking.own and self._is_back()))
        if (standing := self.ledger.standing()) != self._saved:
            self._saved = standing
            yield effects.Save(standing)

    # Devices.

    def _configure(self, settings: events.Settings) -> None:
        self.settings, lockout = settings, self.ledger.lockout
        lockout.password_s, lockout.bar = settings.password_s, settings.bar
        for wearable in self.wearables.values():
            wearable.configure(settings)
            if not settings.heart_alone:
                wearable.wear.disregard_matches(self.now)
        self.locking.owed &= settings.locks or self.locking.is_ordered
        if not settings.unlock_on_return:
            self.locking.disown()

    def _bind(self, bound: events.Bound) -> None:
        silence = Ending.LINK if bound.can.gives_waveform else Ending.BROADCAST
        presence = Presence(level=bound.desk_dbm, away=bound.away, blind=bound.blind)
        kind = KeyedWatch if bound.can.keeps_wear else Wearable
        wearable = kind(bound.address, bound.can, Wear(self.ledger.lockout, silence), presence)
        wearable.template = bound.template
        wearable.configure(self.settings)
        self.wearables[bound.address] = wearable

    def _revoke(self, wearable: Wearable) -> None:
        """This is how a lost device is shut out, so it locks whatever else is going on."""
        self._revoked.add(wearable.address)
        is_awaited = self.ledger.lock_due and wearable.presence.away is Away.PAUSE
        if wearable.revoke(self.now) or is_awaited:
            self.locking.disown()
            self._order_lock(Ending.REMOVED)

    def _sense(self, wearable: Wearable, sign: events.DeviceEvent) -> Effect | None:
        is_let_go = self.ledger.paused or wearable.address in self._revoked
        if is_let_go and not isinstance(sign, _OF_THE_LINK):
            return None
        if isinstance(sign, events.MomentFound):
            return wearable.offer(self.ledger.date(self.now))
        if isinstance(sign, events.Judged):
            return self._judged(wearable, sign)
        before, effect = wearable.presence.departures, wearable.sense(self.now, sign)
        presence = wearable.presence
        if presence.departures > before and presence.away is Away.WALKED and wearable.wear.armed:
            for other in self.wearables.values():  # One person wears them all.
                if not other.presence.away:
                    other.presence.stepped(self.now)
        return effect

    # Locking.

    def _follow_wears(self) -> Iterator[Effect]:
        """A walk always locks. A weak signal, or a wear's end, does not while another is here."""
        ended, ordered, left = False, False, set[Away | None]()
        for wearable in self.wearables.values():
            before = wearable.departures
            for news in wearable.news(self.now):
                if isinstance(news, effects.Changed) and news.stage is Stage.ENDED:
                    ended |= news.reason is not Ending.REMOVED  # That has its lock already.
                    self.left_because = news.reason
                    if news.reason is not Ending.LINK:
                        self.locking.disown()
                    ordered |= news.reason is Ending.BUTTON
                yield news
            if wearable.departures > before:
                left.add(wearable.presence.away)
                self.left_because = wearable.presence.away
        if ordered:
            self._order_lock(Ending.BUTTON)
            return
        if not (Away.WALKED in left or ((ended or left) and not self._is_trusted_and_here)):
            return
        self.departures += bool(left) or self.is_armed
        if self.settings.locks:
            self.locking.owe(to_own=bool(left) and not ended and self.settings.unlock_on_return)

    def _order_lock(self, why: Reason) -> None:
        """Somebody has asked for it, so it holds whatever the settings are."""
        self.departures, self.left_because = self.departures + 1, why
        self.locking.owe(ordered=True)

    def _pause(self, on: bool, for_s: float | None) -> None:
        """Nothing is seen during a pause, so it ends every wear as a lost link would, but with no
        lock. Whoever resumes by hand is at the machine."""
        ledger = self.ledger
        ledger.pause(self.now, on, for_s)
        ledger.lock_due = on and (ledger.lock_due or self.is_armed)
        for wearable in self.wearables.values() if on else ():
            wearable.wear.end(self.now, Ending.PAUSE)

    def _follow_pause(self) -> Iterator[Effect]:
        """Whoever is not back soon after a timed pause has run out is locked."""
        ledger, wearables = self.ledger, self.wearables.values()
        if self.now >= ledger.pause_ends_at:
            ledger.awaited_at = ledger.pause_ends_at
            ledger.pause(self.now, False, None)
            yield effects.PauseEnded()
        if ledger.paused or not ledger.lock_due:
            return
        if any(map(returning.is_back, wearables)):
            ledger.lock_due = False
        elif self.now >= ledger.awaited_at + max(map(returning.patience_s, wearables), default=0):
            ledger.lock_due = False
            self.departures, self.left_because = self.departures + 1, Why.NOT_BACK
            if self.settings.locks:
                self.locking.owe()

    def _on_return(self, sessions: Sequence[Session], bar: Why | None) -> Iterator[Effect]:
        locking = self.locking
        ours = [s.id for s in sessions if s.id in locking.own and s.locked and s.active]
        if ours and not bar and not locking.owed and (wearable := self._is_back()):
            if isinstance(wearable, KeyedWatch) and not wearable.proves_return(self.now):
                return
            wearable.tapped_at = -inf
            locking.own.remove(ours[0])
            locking.passed(self.now)
            yield effects.OpenSession(ours[0])

    def _is_back(self) -> Wearable | None:
        """With nobody at a prompt, a tap settles no doubt."""
        for wearable, doubt in self.doubts():
            tapped = wearable.tapped_at > self.now - TAP_BEFORE_S
            if doubt is None and (tapped or not self.settings.always_tap):
                return wearable
        return None

    # PAM.

    def _asked(self, asked: events.Asked) -> Effect:
        if not (prompt := self.prompts.begin(self.now, asked)):
            return effects.Dismiss(asked.prompt)
        if asked.action is Action.UNLOCK and prompt.typed and asked.needs_tap:
            return self._refuse(prompt, Why.TYPED)
        return effects.Gather(asked.prompt)

    def _gathered(self, prompt: Prompt, facts: Gathered) -> Iterator[Effect | None]:
        asked, caller, screens = prompt.asked, facts.caller, facts.screens
        if caller is None:
            yield self._refuse(prompt, Why.UNIDENTIFIED)
        elif asked.action is Action.REQUIRE:
            yield self._refuse(prompt, Why.REMOTE) if caller.remote else self._second_factor(prompt)
        elif asked.action is Action.UNLOCK:
            why = (
                callers.not_at_the_machine(caller)
                or callers.unsafe_service(caller)
                or callers.not_entitled(caller, screens, asked.first_login)
                or facts.bar
                or callers.home_is_shut(caller, screens, facts.encrypted_home)
            )
            yield self._refuse(prompt, why) if why else self._unlock(prompt)
        elif not asked.is_root:
            armed = not callers.not_entitled(caller, screens, False) and self._arm(prompt)
            yield self._refuse(prompt, Why.ARMED if armed else Why.NOT_ROOT)
        elif why := callers.cannot_vouch(caller, screens) or facts.bar:
            yield self._refuse(prompt, why)
        else:
            yield from self._vouch(prompt)

    def _unlock(self, prompt: Prompt) -> Effect | None:
        """The caller is entitled. This is asked again after every event, until it is answered."""
        now, asked = self.now, prompt.asked
        if not (ranked := self.doubts()):
            return self._refuse(prompt, Why.NO_DEVICE)
        nearest, doubt = ranked[0]
        if isinstance(nearest, KeyedWatch) and (doubt is None or doubt.tap_helps):
            return self._unlock_by_key(prompt, nearest, doubt)
        if doubt is None and not asked.needs_tap:
            nearest.presence.unlocked(now)
            return self._grant_unlock(prompt, nearest)
        tapping = [(w, d) for w, d in ranked if w.can.confirms and not w.can.keeps_wear]
        candidates = [(w, d) for w, d in tapping if d is None or d.tap_helps]
        if candidates and prompt.typed:  # That is no request for a tap, so no tap answers it.
            return self._refuse(prompt, Why.TYPED)
        tappable = [
            w for w, d in candidates if d is None or self.prompts.may_ask_for_presence(now, prompt)
        ]
        for wearable in tappable:
            if wearable.tapped_at > prompt.at - TAP_BEFORE_S:
                wearable.tapped_at = -inf
                wearable.presence.confirmed(now)
                return self._grant_unlock(prompt, wearable)
        lag_s = max((wearable.presence.lag_s for wearable in tappable), default=0.0)
        if not (tappable and prompt.tap_wait_s) or now > prompt.at + prompt.tap_wait_s + lag_s:
            return self._refuse(prompt, doubt or Why.NO_TAP, nearest, bool(doubt and tappable))
        was_waiting, prompt.waiting = prompt.waiting, True
        return None if was_waiting else effects.AskForTap(asked.prompt)

    def _unlock_by_key(
        self, prompt: Prompt, watch: KeyedWatch, doubt: Doubt | None
    ) -> Effect | None:
        """Where another device needs a tap, the watch shows the request and waits for a press."""
        now, asked = self.now, prompt.asked
        if prompt.typed:  # The password is left to do its work, and to vouch.
            return self._refuse(prompt, Why.TYPED)
        was_asking = prompt.counted
        if not (asked.needs_tap or doubt or watch.has_approved(asked.prompt)):
            demand = watch.demand(now, asked.prompt, Proof.UNLOCK)
        elif not prompt.tap_wait_s:
            return self._refuse(prompt, doubt or Why.NO_PRESS, watch)
        elif not self.prompts.may_ask_for_presence(now, prompt):
            return self._refuse(prompt, doubt or Why.TOO_MANY_REQUESTS, watch)
        else:
            wait_s = min(prompt.tap_wait_s + READING_S, MAX_TAP_WAIT_S)
            demand = watch.demand(now, asked.prompt, Proof.APPROVE, asked.application[0], wait_s)
        if demand.failed is Why.NO_PRESS and doubt:
            return self._refuse(prompt, doubt, watch, untapped=True)
        if demand.failed:
            return self._refuse(prompt, demand.failed, watch)
        if demand.answered:
            presence = watch.presence
            (presence.confirmed if demand.proof is Proof.APPROVE else presence.unlocked)(now)
            return self._grant_unlock(prompt, watch)
        prompt.waiting = True
        is_new = prompt.counted and not was_asking
        return effects.AskForTap(asked.prompt, by_press=True) if is_new else None

    def _grant_unlock(self, prompt: Prompt, by: Wearable) -> Effect:
        self.prompts.unlocked(self.now, prompt)
        self.locking.passed(self.now)
        return self._close(effects.Grant(prompt.asked.prompt, address=by.address))

    def _second_factor(self, prompt: Prompt) -> Effect:
        """It only ever adds to the password, which cannot have been typed yet. So neither the
        password's age nor the failures of the daemon's own matches count against it."""
        number, lockout = prompt.asked.prompt, self.ledger.lockout
        if self.ledger.paused:
            return self._refuse(prompt, Why.PAUSED)
        able = [w for w in self.wearables.values() if w.can.proves_wear]
        reasons = {w: w.absence() or w.not_worn(self.now) for w in able}
        if not (worn := [w for w in able if not reasons[w]]):
            nearest, why = next(iter(reasons.items()), (None, None))
            return self._refuse(prompt, why or Why.ONLY_LOCKS, nearest)
        for wearable in worn:
            matched = wearable.wear.reason is Purpose.STRONG and not wearable.changed
            if matched or not (wearable.template.lasting or wearable.template.strong):
                return self._close(effects.Grant(number, address=wearable.address))
        if lockout.second_factor_failures >= MAX_FAILURES:
            return self._refuse(prompt, Why.SECOND_FACTOR_SPENT)
        if not (fresh := [w for w in worn if w.unjudged >= JUDGED_WINDOWS]):
            return self._refuse(prompt, Why.HEART_DIFFERS)
        lockout.second_factor_failures += 1  # It is paid for first, as every match is.
        fresh[0].unjudged = 0
        return effects.Judge(fresh[0].address, number, JUDGED_WINDOWS)

    def _judged(self, wearable: Wearable, judged: events.Judged) -> Effect | None:
        lockout, decision = self.ledger.lockout, judged.decision
        if decision is not Decision.NO_MATCH:
            wearable.unjudged, paid = inf, lockout.second_factor_failures
            lockout.second_factor_failures = 0 if decision is Decision.MATCH else max(0, paid - 1)
        if not (prompt := self.prompts.open.get(judged.prompt)):
            return None
        if decision is Decision.MATCH:
            return self._close(effects.Grant(judged.prompt, address=wearable.address))
        return self._refuse(prompt, Why.HEART_DIFFERS)

    def _vouch(self, prompt: Prompt) -> Iterator[Effect]:
        """Root has seen the right password, typed at this machine."""
        now, worn, bar = self.now, self._worn_at(prompt), self.settings.bar
        self.ledger.lockout.password(now)
        self.prompts.unanswered.clear()
        self.locking.owed = False
        self.ledger.lock_due &= self.ledger.paused  # They may yet leave before it ends.
        self.locking.passed(now)
        for wearable in self.wearables.values():
            if wearable.streaming:
                wearable.presence.confirmed(now)
        awaiting = 0
        for wearable in worn:
            if bar or not wearable.can.proves_wear:
                wearable.wear.arm(now, bar if bar and wearable.can.proves_wear else Why.ARMED)
            elif isinstance(wearable, KeyedWatch):
                awaiting += wearable.vouch(now)
            else:
                wearable.wear.vouch(now)
                wearable.changed, wearable.unjudged = False, inf
                yield effects.TakeReference(wearable.address)
        address = worn[0].address if len(worn) == 1 else None
        grant = effects.Grant(prompt.asked.prompt, awaiting == len(worn), address)
        why = bar if worn else Why.NOTHING_WORN
        yield self._refuse(prompt, why) if why else self._close(grant)

    def _arm(self, prompt: Prompt) -> bool:
        """A locker that is not root says that it saw a password. Any program of the user's could
        say so, so it may lead to a lock, and to nothing that an unlock goes by."""
        worn = self._worn_at(prompt)
        for wearable in worn:
            wearable.wear.arm(self.now)
            if not wearable.can.proves_wear:
                wearable.presence.confirmed(self.now)
        return bool(worn)

    def _worn_at(self, prompt: Prompt) -> list[Wearable]:
        return [w for w in self.wearables.values() if w.was_worn_at(prompt.at, self.now)]

    def _refuse(
        self,
        prompt: Prompt,
        why: Reason | Doubt,
        by: Wearable | None = None,
        untapped: bool = False,
    ) -> Effect:
        doubt, address = why if isinstance(why, Doubt) else Doubt(why), by.address if by else None
        return self._close(Refuse(prompt.asked.prompt, doubt, address, untapped, prompt.typed))

    def _close(self, answer: effects.ForPrompt) -> Effect:
        del self.prompts.open[answer.prompt]
        return answer

    # Reading it.

    def doubts(self) -> list[tuple[Wearable, Doubt | None]]:
        """What stands against each device. The nearest to unlocking comes first."""

        def distance(pair: tuple[Wearable, Doubt | None]) -> tuple[bool, ...]:
            wearable, doubt = pair
            helps = doubt and doubt.tap_helps
            can = wearable.can
            return (
                bool(doubt),
                not can.proves_wear,
                not helps,
                not wearable.streaming,
                not can.keeps_wear,
            )

        paused = Doubt(Why.PAUSED) if self.ledger.paused else None
        return sorted(
            ((w, paused or w.doubt(self.now)) for w in self.wearables.values()), key=distance
        )

    def why_password(self) -> Reason | None:
        """Why no device that is being worn can do its job without the password, if that is so."""
        unlocks = {w: w.can.proves_wear and not self.settings.bar for w in self.wearables.values()}
        reasons = [
            w.why_password(self.now) if may or not w.wear.armed else None
            for w, may in unlocks.items()
            if w.wear.ongoing and (may or self.settings.locks)
        ]
        return reasons[0] if reasons and all(reasons) else None

    @property
    def may_verify(self) -> bool:
        return not self.ledger.lockout.locked_out

    @property
    def is_armed(self) -> bool:
        return any(wearable.wear.armed for wearable in self.wearables.values())

    @property
    def is_guarded(self) -> bool:
        """Whether the sessions must lock if the daemon dies."""
        return self.locking.owed or (self.settings.locks and (self.is_armed or self._is_awaiting))

    @property
    def is_idle(self) -> bool:
        """Whether nothing can fall due within seconds."""
        in_use = any(w.streaming or w.wear.ongoing for w in self.wearables.values())
        return not (in_use or self.locking.is_busy or self.prompts.open or self._is_awaiting)

    @property
    def _is_awaiting(self) -> bool:
        return self.ledger.lock_due and not self.ledger.paused

    @property
    def _is_trusted_and_here(self) -> bool:
        return any(w.wear.was_trusted and not w.presence.away for w in self.wearables.values())


def is_exempt(
    account: int | str, enrolled: Collection[int | str], unreadable: Collection[int | str]
) -> bool:
    """Whether `--enrolled-only` passes someone who has no machine. An account is its uid, or its
    name if it has none. An unreadable enrolment with no uid may be anyone's, garbled."""
    return account not in (*enrolled, *unreadable) and all(isinstance(a, int) for a in unreadable)
