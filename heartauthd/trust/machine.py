"""One user's trust machine. Every grant, refusal and lock is decided in this package.

Theory of operation
-------------------
`Machine.handle(now, event)` is the only way in. It returns the effects that the caller must carry
out, and what comes of those returns as further events. `now` is the time since boot, which also
runs during sleep. Everything else on a machine only reads it.

It has three parts, which change only inside `handle`:

    state     each device's wear and its wearer's presence,     account_state.py, device/
              the password's age, the failures and the pause    lockout.py, pause.py
    access    the open prompts, and every way in                access.py
    locking   a lock that is owed, and the locks that we made   locking.py

An event goes to the part that it concerns. Then `_settle` draws the conclusions, the same ones
after every event, so that none depends on what happened to come last: it brings each wear up to
the present, locks if an armed wearer has gone, answers the prompts that wait, and saves.

A wear becomes trusted in three ways only: a password (`Wearable.follow_password`), a heart
sensor's match (`HeartSensor._match_ended`), or a watch's proof that it holds the key from a
password (`KeyedWatch._check_key`).
"""

from collections.abc import Iterator, Mapping
from math import inf

from heartauthd.common.vocabulary import SavedState
from heartauthd.trust import effects, events, pause
from heartauthd.trust.access import Access
from heartauthd.trust.account_state import AccountState
from heartauthd.trust.device.heart_sensor import HeartSensor
from heartauthd.trust.device.keyed_watch import KeyedWatch
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect
from heartauthd.trust.locking import Locking, OwedLock
from heartauthd.trust.reasons import Away, Doubt, Ending, Reason, Stage, Why
from heartauthd.trust.view import AccountView, DeviceView

# A command has the devices connected for this long after it last wanted them.
COMMAND_HOLDS_S = 10.0
# All that is heeded of a device that is paused or revoked. None of it can begin a wear.
_OF_THE_LINK = (
    events.Linked | events.Unlinked | events.Streaming | events.WearBroken | events.TemplateLoaded
)


class Machine:
    def __init__(
        self,
        now: float,
        date: float,
        saved: SavedState,
        enrolled_date: float | None = None,
        boot: str = "",
    ) -> None:
        """`date` is the date at `now`, and `boot` names the boot that `now` counts from."""
        self._state = AccountState(now, date, boot, saved, enrolled_date or date)
        self._locking = Locking()
        self._access = Access(self._state, self._locking)
        # What the caller was last told.
        self._saved: SavedState | None = None
        self._has_failsafe = False
        self._presumes_locked = False
        self._holds_devices = True

    def handle(self, now: float, event: events.TrustEvent) -> list[Effect]:
        self._state.now = max(self._state.now, now)  # Signal is stamped before it is read.
        done: list[Effect] = []
        # What fell due before the event comes first. A device sees to that itself, and the
        # settings must be known before anything is concluded.
        if not isinstance(event, events.FromDevice | events.Settings):
            done += self._settle()
        done += self._dispatch(event)
        done += self._settle()
        return done

    def _dispatch(self, event: events.TrustEvent) -> Iterator[Effect]:
        state, access, locking = self._state, self._access, self._locking
        match event:
            case events.FromDevice(address) if wearable := state.wearables.get(address):
                yield from self._sense(wearable, event.event)
            case events.Tick(date):
                state.set_date(date)
            case events.Settings():
                self._configure(event)
            case events.Bound():
                self._bind(event)
            case events.Revoked(address) if wearable := state.wearables.get(address):
                self._revoke(wearable)
            case events.Unbound(address) if wearable := state.wearables.pop(address, None):
                self._revoke(wearable)
            case events.EnrolledByRoot():
                self._enrolled(event)
            case events.DeskConfirmed():
                for wearable in state.wearables.values():
                    wearable.confirm_desk(state.now)
            case events.Verified(decision):
                state.lockout.verified(decision)
            case events.Paused(for_s):
                state.pause.begin(state.now, for_s, lock_due=state.is_armed)
                self._end_wears(Ending.PAUSE)
            case events.Resumed(by_root):
                self._resume(by_root)
            case events.Seated(has_session):
                self._seated(has_session)
            case events.Wanted():
                state.wanted_until = max(state.wanted_until, state.now + COMMAND_HOLDS_S)
            case events.Slept():
                state.pause.stop_waiting()  # A lock that is due comes before the sleep.
                self._end_wears(Ending.SLEEP)
            case events.Woke():
                state.looking_since = state.now
                access.prompts.woke()
            case events.Saved():
                state.lockout.is_saved = True
            case events.Asked():
                yield from access.asked(event)
            case events.ApprovalAsked():
                yield from access.approval_asked(event)
            case events.Gathered(number) if prompt := access.prompts.open.get(number):
                yield from access.gathered(prompt, event)
            case events.HungUp(number) if prompt := access.prompts.open.get(number):
                yield from access.refuse(prompt, Why.GAVE_UP)
            case events.TrialAsked():
                locking.order_lock(Why.TRIAL)
            case events.LockSent(were_open):
                locking.sent(state.now, were_open)
            case events.LockSeen(session):  # Someone else wants it locked too.
                locking.locked_by_us.sessions.discard(session)
            case events.SessionsSeen(sessions, block_reason):
                yield from locking.seen(state.now, sessions)
                yield from access.on_return(sessions or (), block_reason)

    def _settle(self) -> Iterator[Effect]:
        state, locking = self._state, self._locking
        yield from self._follow_hold()
        yield from self._follow_wears()
        yield from self._follow_pause()
        yield from self._access.follow()
        for wearable in state.wearables.values():
            if isinstance(wearable, KeyedWatch):
                yield from wearable.orders(state.now, self._access.prompts.open)
        if self._has_failsafe != self.is_guarded:
            self._has_failsafe = self.is_guarded
            yield effects.SetFailsafe(self._has_failsafe)
        is_back = bool(locking.locked_by_us.sessions and self._access.who_is_back())
        yield from locking.due(state.now, is_back)
        if locking.is_presumed_locked or self._presumes_locked:
            yield from self._follow_unreported_lock()
        saved = state.saved()
        if saved != self._saved:
            self._saved = saved
            yield effects.Save(saved)

    # Devices.

    def _configure(self, settings: events.Settings) -> None:
        state, locking = self._state, self._locking
        state.settings = settings
        state.lockout.password_s = settings.own.trust.password_hours * 3600
        state.lockout.block_reason = settings.block_reason
        for wearable in state.wearables.values():
            wearable.configure(state.now, settings.own)
        if locking.owed and not (settings.locks or locking.owed.is_ordered):
            locking.owed = None
        if not settings.own.presence.unlock_on_return:
            locking.forget_our_locks()

    def _bind(self, bound: events.Bound) -> None:
        state = self._state
        replaced = state.wearables.get(bound.address)
        if replaced and replaced.wear.is_armed:
            self._revoke(replaced)
        kind = KeyedWatch if bound.can.keeps_wear else HeartSensor
        wearable = kind(bound, state.lockout)
        wearable.configure(state.now, state.settings.own)
        state.wearables[bound.address] = wearable

    def _enrolled(self, enrolled: events.EnrolledByRoot) -> None:
        state = self._state
        state.lockout.password_checked(state.now)  # Being root is as good as the password.
        if wearable := state.wearables.get(enrolled.address):
            wearable.is_revoked = False
            if enrolled.at_the_machine:
                wearable.presence.confirmed(state.now)

    def _revoke(self, wearable: Wearable) -> None:
        """This is how a lost device is shut out, so it locks whatever else is going on."""
        if wearable.is_revoked:
            return
        was_paused_while_armed = self._state.pause.lock_due and wearable.presence.away is Away.PAUSE
        if wearable.revoke(self._state.now) or was_paused_while_armed:
            self._locking.forget_our_locks()
            self._locking.order_lock(Ending.REMOVED, wearable.address)

    def _sense(self, wearable: Wearable, event: events.DeviceEvent) -> Iterator[Effect]:
        state = self._state
        if (state.pause.is_on or wearable.is_revoked) and not isinstance(event, _OF_THE_LINK):
            return
        match event:
            case events.MomentFound() if isinstance(wearable, HeartSensor):
                yield from wearable.offer_moment(state.date(state.now))
            case events.Judged() if isinstance(wearable, HeartSensor):
                yield from self._access.judged(wearable, event)
            case _:
                yield from wearable.sense(state.now, event)
        presence = wearable.presence
        if presence.departures and presence.away is Away.WALKED and wearable.wear.is_armed:
            for other in state.wearables.values():  # One person wears them all.
                if not other.presence.away:
                    other.presence.stepped(state.now)

    def _end_wears(self, ending: Ending) -> None:
        for wearable in self._state.wearables.values():
            wearable.end(self._state.now, ending)

    def _seated(self, has_session: bool) -> None:
        state = self._state
        if state.has_session and not has_session:
            state.wanted_until = -inf
            if state.pause.is_awaiting:  # Nothing is left to lock.
                state.pause.cancel()
        state.has_session = has_session

    def _follow_hold(self) -> Iterator[Effect]:
        """With no session there is nothing to lock, so the wears end quietly."""
        state = self._state
        if self._holds_devices == state.needs_devices:
            return
        self._holds_devices = state.needs_devices
        if self._holds_devices:
            state.looking_since = state.now
        elif not state.pause.is_on:
            self._end_wears(Ending.LOGGED_OUT)
        yield effects.HoldDevices(self._holds_devices)

    # Locking.

    def _follow_wears(self) -> Iterator[Effect]:
        """A walk always locks. A weak signal or a wear's end does so unless another trusted device
        is here."""
        state, locking = self._state, self._locking
        gone: dict[str, Reason] = {}
        for wearable in state.wearables.values():
            for news in wearable.news(state.now):
                if isinstance(news, effects.Changed) and news.stage is Stage.ENDED:
                    gone[wearable.address] = news.reason
                    if news.reason is not Ending.LINK:
                        locking.forget_our_locks()
                yield news
            if wearable.just_left:
                gone[wearable.address] = wearable.just_left
            if wearable.is_revoked:  # That has its lock already.
                gone.pop(wearable.address, None)
            if isinstance(wearable, KeyedWatch) and wearable.asks_for_lock:
                wearable.asks_for_lock = False
                gone.pop(wearable.address, None)
                locking.forget_our_locks()
                locking.order_lock(Ending.BUTTON, wearable.address)
        if gone and (Away.WALKED in gone.values() or not state.is_trusted_and_here):
            address, reason = list(gone.items())[-1]
            has_only_left = all(isinstance(each, Away) for each in gone.values())
            self._depart(reason, address, has_only_left)

    def _depart(self, reason: Reason, address: str | None, has_only_left: bool) -> None:
        settings = self._state.settings
        self._locking.count_departure(reason, address)
        if settings.locks:
            may_reopen = has_only_left and settings.own.presence.unlock_on_return
            self._locking.request_lock(OwedLock(may_reopen=may_reopen))

    def _follow_unreported_lock(self) -> Iterator[Effect]:
        """swaylock tells logind nothing. If it does not ask heartauth either, we would never hear
        that it has opened, and the wearer's return has to stand for that."""
        state, locking = self._state, self._locking
        if not state.has_session or (state.is_trusted_and_here and not locking.has_heard_a_locker):
            locking.is_presumed_locked = False
        if self._presumes_locked != locking.is_presumed_locked:
            self._presumes_locked = locking.is_presumed_locked
            yield effects.PresumeLocked(self._presumes_locked)

    def _resume(self, by_root: bool) -> None:
        """Whoever resumes by hand is at the machine, so no lock is due. But where pausing takes the
        password, so does cancelling the lock at the end of a timed pause."""
        state = self._state
        is_timed = state.pause.length_s is not None or state.pause.is_awaiting
        if by_root or not (is_timed and state.settings.pause_needs_password):
            state.pause.cancel()
        elif state.pause.is_on:
            state.pause.run_out(state.now)

    def _follow_pause(self) -> Iterator[Effect]:
        """Whoever is not back soon after a timed pause has run out is locked."""
        state = self._state
        if state.pause.is_on and state.now >= state.pause.ends_at:
            state.pause.run_out(state.pause.ends_at)
            yield effects.PauseEnded()
            yield from self._follow_hold()
        if not state.pause.is_awaiting:
            return
        if any(map(pause.is_back, state.wearables.values())):
            state.pause.cancel()
        elif state.pause.is_overdue(state.now, state.wearables.values()):
            state.pause.cancel()
            self._depart(Why.NOT_BACK, None, has_only_left=False)

    # Reading it.

    def device(self, address: str) -> DeviceView:
        return DeviceView(self._state.wearables[address])

    def view(self) -> AccountView:
        return AccountView(self._state, self._locking)

    def doubt_for_passkeys(self) -> tuple[str | None, Doubt | None]:
        """The device that is nearest to approving one, and what stands against it."""
        doubts = self._access.doubts_for_passkeys()
        if not doubts:
            return None, Doubt(Why.NO_DEVICE)
        nearest, doubt = doubts[0]
        return nearest.address, doubt

    @property
    def now(self) -> float:
        return self._state.now

    @property
    def may_verify(self) -> bool:
        return not self._state.lockout.is_locked_out

    @property
    def awaits_saved(self) -> bool:
        return not self._state.lockout.is_saved

    @property
    def can_be_second_factor(self) -> bool:
        return any(wearable.can.proves_wear for wearable in self._state.wearables.values())

    @property
    def is_guarded(self) -> bool:
        """Whether the sessions must lock if the daemon dies."""
        state = self._state
        if self._locking.owed:
            return True
        return state.settings.locks and (state.is_armed or state.pause.is_awaiting)

    @property
    def is_presumed_locked(self) -> bool:
        return self._locking.is_presumed_locked

    @property
    def is_idle(self) -> bool:
        """Whether nothing can fall due within seconds."""
        state = self._state
        if self._locking.is_busy or self._access.prompts.open or state.pause.is_awaiting:
            return False
        return not any(w.is_streaming or w.wear.is_ongoing for w in state.wearables.values())


def is_exempt(
    account: int | str, machines: Mapping[str, Machine], accounts: Mapping[str, int | str]
) -> bool:
    """Whether `--enrolled-only` passes someone who has no device that could be a second factor.

    An account is its uid, or its name if it has none, since a directory may know one account by
    several names. `accounts` has that of each enrolled user, also of those with no machine because
    their enrolment cannot be read. Such a one with no uid may be anyone's, garbled.
    """
    unreadable = [accounts[user] for user in accounts.keys() - machines]
    bound = [accounts[user] for user, machine in machines.items() if machine.can_be_second_factor]
    if account in bound or account in unreadable:
        return False
    return all(isinstance(each, int) for each in unreadable)
