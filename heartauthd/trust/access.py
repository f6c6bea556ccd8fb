"""The ways in. Every grant is made in this file.

    _unlock          a trusted wear that is here stands in for the password
    _approve         a trusted wearer who is here confirms one use of a passkey
    _second_factor   a device that is worn here is added to the password
    _vouch           a password that root has checked makes a wear that is here trusted
    on_return        a trusted wearer who comes back opens a lock that we made

The first four answer a prompt. One that cannot be answered at once waits, and is then judged anew
after every event. Whatever is not granted falls back to the password.
"""

from collections.abc import Sequence
from math import inf

from heartauthd.common.keyholder import Proof
from heartauthd.common.vocabulary import Decision
from heartauthd.trust import callers, effects, events
from heartauthd.trust.account_state import AccountState, Doubts
from heartauthd.trust.callers import Session
from heartauthd.trust.device.heart_sensor import HeartSensor
from heartauthd.trust.device.keyed_watch import ON_RETURN, ChallengeState, KeyedWatch
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect
from heartauthd.trust.events import Action, Gathered
from heartauthd.trust.locking import Locking
from heartauthd.trust.prompts import Prompt, Prompts, Waiting
from heartauthd.trust.reasons import MAX_FAILURES, Doubt, Reason, Why

# For PAM, a double tap counts from this long before the question, and only once.
TAP_BEFORE_S = 4.0
# A watch must be raised and read before it is pressed, so it gets this much longer than a tap.
READING_S = 6.0
# The helper waits 22 s, and a watch that has just unlocked shows a request up to 10 s late.
MAX_PRESS_WAIT_S = 12.0
# After two requests at once, a tap or press that was meant for one of them may still come.
SPOILED_S = 3.0
# How long a prompt waits for a link that may be on its way, and then for the device to be ready.
LINK_WAIT_S = 3.0
# At a login, a second factor's device must first be found, and show a pulse.
LOGIN_WAIT_S = 20.0
# A prompt at the machine has the devices connected for this long, with or without a session.
PROMPT_HOLDS_S = 45.0
# A second factor looks at so many windows of signal, and after a miss at none of them again.
JUDGED_WINDOWS = 10


class Access:
    def __init__(self, state: AccountState, locking: Locking) -> None:
        self.prompts = Prompts()
        self._state = state
        self._locking = locking
        self._spoiled_until = -inf

    # From the question to the caller's checks.

    def asked(self, asked: events.Asked) -> list[Effect]:
        prompt = self.prompts.begin(self._state.now, asked, self._state.settings.own)
        if prompt is None:
            return [effects.Dismiss(asked.prompt)]
        if prompt.action is Action.UNLOCK and prompt.typed and prompt.needs_tap:
            return self.refuse(prompt, Why.TYPED)
        return [effects.Gather(asked.prompt)]

    def approval_asked(self, asked: events.ApprovalAsked) -> list[Effect]:
        self.prompts.begin_approval(self._state.now, asked)
        return [effects.Gather(asked.prompt)]

    def gathered(self, prompt: Prompt, facts: Gathered) -> list[Effect]:
        if why := self._against_caller(prompt, facts):
            return self.refuse(prompt, why)
        if facts.caller:
            prompt.detail = facts.caller.purpose
            prompt.is_at_a_locker = callers.is_a_locker(facts.caller)
            self._want_devices()
        return self._decide(prompt)

    def _against_caller(self, prompt: Prompt, facts: Gathered) -> Why | None:
        caller, screens = facts.caller, facts.screens
        if prompt.action is Action.APPROVE:  # Only the press can tell who asks.
            return facts.block_reason
        if caller is None:
            return Why.UNIDENTIFIED
        if prompt.action is Action.REQUIRE:
            return Why.REMOTE if caller.remote else None
        if prompt.action is Action.UNLOCK:
            return (
                callers.not_at_the_machine(caller)
                or callers.unsafe_service(caller)
                or callers.not_entitled(caller, screens, self._state.settings.own.pam.first_login)
                or facts.block_reason
                or callers.home_is_shut(caller, screens, facts.encrypted_home)
            )
        if prompt.application.is_root:
            return callers.cannot_vouch(caller, screens) or facts.block_reason
        return Why.NOT_ROOT if callers.not_entitled(caller, screens, first_login=False) else None

    def _want_devices(self) -> None:
        state = self._state
        if not state.needs_devices:
            state.looking_since = state.now
        state.wanted_until = state.now + PROMPT_HOLDS_S

    def follow(self) -> list[Effect]:
        """Judge each waiting prompt anew."""
        answers = []
        for prompt in list(self.prompts.open.values()):
            is_waiting = prompt.waiting not in (Waiting.FACTS, Waiting.MATCH)
            if is_waiting and prompt.number in self.prompts.open:  # A rival may have closed it.
                answers += self._decide(prompt)
        return answers

    def _decide(self, prompt: Prompt) -> list[Effect]:
        if prompt.action is Action.UNLOCK:
            return self._unlock(prompt)
        if prompt.action is Action.APPROVE:
            return self._approve(prompt)
        if prompt.action is Action.REQUIRE:
            return self._second_factor(prompt)
        return self._vouch(prompt) if prompt.application.is_root else self._arm(prompt)

    # An unlock.

    def _unlock(self, prompt: Prompt) -> list[Effect]:
        doubts = self._state.doubts()
        if not doubts:
            return self.refuse(prompt, Why.NO_DEVICE)
        nearest, doubt = doubts[0]
        if doubt and self._is_worth_waiting(prompt):
            return self._wait_for_link(prompt)
        if doubt and not doubt.tap_helps:
            return self.refuse(prompt, doubt, nearest)
        if isinstance(nearest, KeyedWatch):
            return self._unlock_by_key(prompt, nearest, doubt)
        if doubt or prompt.needs_tap:
            return self._confirm_by_tap(prompt, doubts)
        return self._grant(prompt, nearest)

    def _unlock_by_key(
        self, prompt: Prompt, watch: KeyedWatch, doubt: Doubt | None
    ) -> list[Effect]:
        if prompt.typed:  # The password is left to do its work, and to vouch.
            return self.refuse(prompt, Why.TYPED)
        if prompt.needs_tap or doubt or watch.was_pressed_for(prompt.number):
            return self._confirm_by_press(prompt, watch, doubt)
        prompt.waiting = Waiting.SIGNATURE
        outcome = watch.challenge(self._state.now, prompt.number, Proof.UNLOCK)
        if outcome is ChallengeState.ANSWERED:
            return self._grant(prompt, watch)
        if outcome is ChallengeState.FAILED:
            return self.refuse(prompt, Why.NO_ANSWER, watch)
        return []

    def _is_worth_waiting(self, prompt: Prompt) -> bool:
        state = self._state
        if prompt.typed or state.pause.is_on:
            return False
        hopeful = [w for w in state.wearables.values() if w.needs_only_a_link]
        is_coming = any(self._is_on_its_way(wearable, prompt) for wearable in hopeful)
        return is_coming and self.prompts.may_wait_for_link(state.now, prompt)

    def _is_on_its_way(self, wearable: Wearable, prompt: Prompt) -> bool:
        """A link that keeps coming and going holds no prompt up for more than both waits."""
        now = self._state.now
        if wearable.is_streaming:
            return now < min(wearable.streaming_since, prompt.at + LINK_WAIT_S) + LINK_WAIT_S
        if wearable.is_linked:
            return now < prompt.at + 2 * LINK_WAIT_S
        return now < prompt.at + LINK_WAIT_S

    def _wait_for_link(self, prompt: Prompt) -> list[Effect]:
        prompt.waiting = Waiting.LINK
        if prompt.has_waited_for_link:
            return []
        prompt.has_waited_for_link = True
        return [effects.AskToWait(prompt.number)]

    # A passkey.

    def _approve(self, prompt: Prompt) -> list[Effect]:
        doubts = self.doubts_for_passkeys()
        if not doubts:
            return self.refuse(prompt, Why.NO_DEVICE)
        nearest, doubt = doubts[0]
        if doubt:
            return self.refuse(prompt, doubt, nearest)
        if isinstance(nearest, KeyedWatch):
            return self._confirm_by_press(prompt, nearest)
        return self._confirm_by_tap(prompt, doubts)

    def doubts_for_passkeys(self) -> Doubts:
        doubts = [(each, _doubt_for_passkeys(each, doubt)) for each, doubt in self._state.doubts()]
        return sorted(doubts, key=lambda pair: pair[1] is not None)

    # The wearer's confirmation.

    def _confirm_by_press(
        self, prompt: Prompt, watch: KeyedWatch, doubt: Doubt | None = None
    ) -> list[Effect]:
        """The watch shows the request, and answers after a press."""
        now, wait_s = self._state.now, prompt.tap_wait_s
        if prompt.action is Action.UNLOCK and not wait_s:
            return self.refuse(prompt, doubt or Why.NO_PRESS, watch)
        if not self.prompts.count_request(now, prompt):
            return self.refuse(prompt, doubt or Why.TOO_MANY_REQUESTS, watch)
        if self._is_contested(prompt):
            return self._refuse_with_rivals(prompt, watch)
        if prompt.action is not Action.APPROVE:
            wait_s = min(wait_s + READING_S, MAX_PRESS_WAIT_S)
        proof = Proof.PRESS if prompt.action is Action.REQUIRE else Proof.APPROVE
        outcome = watch.challenge(now, prompt.number, proof, wait_s, prompt.title, prompt.detail)
        if outcome is ChallengeState.ANSWERED:
            return self._grant(prompt, watch, is_confirmed=True)
        if outcome is ChallengeState.FAILED:
            return self.refuse(prompt, doubt or Why.NO_PRESS, watch, untapped=doubt is not None)
        return self._wait_for_wearer(prompt, by_press=True)

    def _confirm_by_tap(self, prompt: Prompt, doubts: Doubts) -> list[Effect]:
        now = self._state.now
        nearest, doubt = doubts[0]
        # The tap may come from any sensor that is as near to unlocking as the nearest.
        able = [w for w, against in doubts if not against or (doubt and against.tap_helps)]
        tappable = [w for w in able if isinstance(w, HeartSensor) and w.can.confirms]
        if not tappable:
            return self.refuse(prompt, doubt or Why.NO_TAP, nearest)
        if prompt.typed:  # That is no request for a tap, so no tap answers it.
            return self.refuse(prompt, Why.TYPED)
        # A wearer who is known to be at the machine sees each of PAM's requests.
        is_limited = doubt is not None or prompt.action is Action.APPROVE
        if is_limited and not self.prompts.count_request(now, prompt):
            return self.refuse(prompt, doubt or Why.TOO_MANY_REQUESTS, nearest)
        counts_from = prompt.at if prompt.action is Action.APPROVE else prompt.at - TAP_BEFORE_S
        tapped = [wearable for wearable in tappable if wearable.tapped_at >= counts_from]
        if tapped and not self._is_contested(prompt):
            tapped[0].tapped_at = -inf
            return self._grant(prompt, tapped[0], is_confirmed=True)
        asked_at = prompt.confirmation_asked_at or prompt.at
        ends_at = asked_at + prompt.tap_wait_s + max(w.presence.lag_s for w in tappable)
        if not prompt.tap_wait_s or now > ends_at:
            return self.refuse(prompt, doubt or Why.NO_TAP, nearest, untapped=doubt is not None)
        if self._is_contested(prompt):
            return self._refuse_with_rivals(prompt, nearest)
        return self._wait_for_wearer(prompt, by_press=False)

    def _wait_for_wearer(self, prompt: Prompt, by_press: bool) -> list[Effect]:
        if prompt.waiting is Waiting.CONFIRMATION:
            return []
        prompt.waiting = Waiting.CONFIRMATION
        return [effects.AskForTap(prompt.number, by_press)]

    def _is_contested(self, prompt: Prompt) -> bool:
        return bool(self.prompts.rivals_of(prompt)) or self._state.now < self._spoiled_until

    def _refuse_with_rivals(self, prompt: Prompt, by: Wearable) -> list[Effect]:
        """The wearer could not tell which of two requests they confirm, so both are refused."""
        refusals = []
        for rival in self.prompts.rivals_of(prompt):
            self._spoiled_until = self._state.now + SPOILED_S
            refusals += self.refuse(rival, Why.TWO_REQUESTS, by)
        return refusals + self.refuse(prompt, Why.TWO_REQUESTS, by)

    # A second factor.

    def _second_factor(self, prompt: Prompt) -> list[Effect]:
        """It only ever adds to the password, which cannot have been typed yet. So it needs no
        trust, and neither the password's age nor the daemon's own misses count against it."""
        state = self._state
        able = [wearable for wearable in state.wearables.values() if wearable.can.proves_wear]
        if state.pause.is_on:
            return self.refuse(prompt, Why.PAUSED)
        if not able:
            return self.refuse(prompt, Why.ONLY_LOCKS)
        worn = [wearable for wearable in able if not wearable.why_not_worn_here(state.now)]
        sensors = [wearable for wearable in worn if isinstance(wearable, HeartSensor)]
        watches = [wearable for wearable in worn if isinstance(wearable, KeyedWatch)]
        for sensor in sensors:
            if not sensor.needs_match_as_second_factor:
                return self._grant(prompt, sensor)
        if watches:
            return self._confirm_by_press(prompt, watches[0])
        if sensors:
            return self._ask_for_match(prompt, sensors)
        if self._may_yet_arrive(prompt, able):
            return self._wait_for_link(prompt)
        why = able[0].why_not_worn_here(state.now)
        return self.refuse(prompt, why or Why.NOT_CONNECTED, able[0])

    def _may_yet_arrive(self, prompt: Prompt, able: Sequence[Wearable] = ()) -> bool:
        state = self._state
        if prompt.waiting is Waiting.CONFIRMATION:
            return False
        if state.is_arriving:
            return state.now < prompt.at + LOGIN_WAIT_S
        return any(isinstance(w, KeyedWatch) and self._is_on_its_way(w, prompt) for w in able)

    def _ask_for_match(self, prompt: Prompt, sensors: Sequence[HeartSensor]) -> list[Effect]:
        lockout = self._state.lockout
        fresh = [sensor for sensor in sensors if sensor.unjudged_windows >= JUDGED_WINDOWS]
        if lockout.second_factor_failures >= MAX_FAILURES:
            return self.refuse(prompt, Why.SECOND_FACTOR_SPENT)
        if not fresh:
            return self.refuse(prompt, Why.HEART_DIFFERS)
        if prompt.undecided_at is None or fresh[0].clean_beats_at > prompt.undecided_at:
            # A try is counted before it is scored, so that dropping the link does not make it free.
            lockout.second_factor_failures += 1
            fresh[0].unjudged_windows = 0
            prompt.waiting = Waiting.MATCH
            return [effects.Judge(fresh[0].address, prompt.number, JUDGED_WINDOWS)]
        return [] if self._may_yet_arrive(prompt) else self.refuse(prompt, Why.HEART_DIFFERS)

    def judged(self, sensor: HeartSensor, judged: events.Judged) -> list[Effect]:
        lockout, decision = self._state.lockout, judged.decision
        if decision is Decision.MATCH:
            lockout.second_factor_failures = 0
            sensor.unjudged_windows = inf
        elif decision is Decision.UNDECIDED:
            lockout.second_factor_failures = max(0, lockout.second_factor_failures - 1)
            sensor.unjudged_windows = inf
        prompt = self.prompts.open.get(judged.prompt)
        if prompt is None:
            return []
        if decision is Decision.MATCH:
            return self._grant(prompt, sensor)
        if decision is Decision.UNDECIDED and self._may_yet_arrive(prompt):
            prompt.undecided_at = self._state.now  # It is judged again on more signal.
            return self._wait_for_link(prompt)
        return self.refuse(prompt, Why.HEART_DIFFERS)

    # A password.

    def _vouch(self, prompt: Prompt) -> list[Effect]:
        """Root has seen the right password, typed at this machine."""
        state, now = self._state, self._state.now
        state.lockout.password_checked(now)
        self.prompts.password_checked()
        self._locking.owed = None
        self._locking.user_authenticated(now, prompt.is_at_a_locker)
        if state.pause.is_awaiting:
            state.pause.cancel()
        wearables = [] if state.pause.is_on else list(state.wearables.values())
        worn = [wearable for wearable in wearables if wearable.was_worn_at(prompt.at, now)]
        done = []
        for wearable in wearables:
            wearable.offer_password(now, is_worn=wearable in worn, is_arriving=state.is_arriving)
            done += wearable.follow_password(now)
        vouched = [wearable for wearable in worn if not wearable.awaits_vouch]
        coming = [w for w in wearables if w.awaits_vouch and not w.presence.seems_elsewhere(now)]
        if (worn or coming) and state.settings.block_reason:
            return done + self.refuse(prompt, state.settings.block_reason)
        if vouched or coming:
            address = _only_address(vouched or coming)
            return done + self._close(effects.Grant(prompt.number, address, is_pending=not vouched))
        if worn:
            return done + self.refuse(prompt, Why.ELSEWHERE, worn[0])
        return done + self.refuse(prompt, Why.NOTHING_WORN)

    def _arm(self, prompt: Prompt) -> list[Effect]:
        """A locker that is not root says that it saw a password. Any program of the user's could
        say so, so it may lead to a lock, and to nothing that an unlock goes by."""
        now = self._state.now
        worn = [w for w in self._state.wearables.values() if w.was_worn_at(prompt.at, now)]
        for wearable in worn:
            wearable.arm(now)
        why = Why.ARMED if worn else Why.NOT_ROOT
        return self._close(effects.Refuse(prompt.number, Doubt(why), _only_address(worn)))

    # A return.

    def on_return(self, sessions: Sequence[Session], block_reason: Why | None) -> list[Effect]:
        ours = self._locking.locked_by_us.sessions
        locked = [s.id for s in sessions if s.id in ours and s.locked and s.active]
        wearable = self.who_is_back()
        if not locked or wearable is None or block_reason or self._locking.owed:
            return []
        if isinstance(wearable, KeyedWatch):
            outcome = wearable.challenge(self._state.now, ON_RETURN, Proof.UNLOCK)
            if outcome is not ChallengeState.ANSWERED:
                return []
        wearable.tapped_at = -inf
        ours.remove(locked[0])
        self._locking.user_authenticated(self._state.now)
        return [effects.OpenSession(locked[0], wearable.address)]

    def who_is_back(self) -> Wearable | None:
        """With nobody at a prompt, a tap settles no doubt."""
        state = self._state
        for wearable, doubt in state.doubts():
            has_tapped = wearable.tapped_at > state.now - TAP_BEFORE_S
            if doubt is None and (has_tapped or not state.settings.own.presence.always_tap):
                return wearable
        return None

    # The answers.

    def _grant(self, prompt: Prompt, by: Wearable, is_confirmed: bool = False) -> list[Effect]:
        """Only at an unlock does a confirmation show that a trusted wearer is at this machine."""
        now = self._state.now
        if prompt.action is Action.UNLOCK:
            self._locking.user_authenticated(now, prompt.is_at_a_locker)
            if is_confirmed:
                by.presence.confirmed(now)
            else:
                by.presence.unlocked(now)
        if prompt.action is Action.UNLOCK or is_confirmed:
            self.prompts.granted(now, prompt)
        return self._close(effects.Grant(prompt.number, by.address))

    def refuse(
        self,
        prompt: Prompt,
        why: Reason | Doubt,
        by: Wearable | None = None,
        untapped: bool = False,
    ) -> list[Effect]:
        doubt = why if isinstance(why, Doubt) else Doubt(why)
        address = by.address if by else None
        return self._close(effects.Refuse(prompt.number, doubt, address, untapped, prompt.typed))

    def _close(self, answer: effects.ForPrompt) -> list[Effect]:
        del self.prompts.open[answer.prompt]
        return [answer]


def _doubt_for_passkeys(wearable: Wearable, for_unlocking: Doubt | None) -> Doubt | None:
    """Nothing shows that a site's request was made at this machine. So a press settles a doubt
    about presence only if the wearer is not known to have left."""
    if for_unlocking and (for_unlocking.away or not for_unlocking.tap_helps):
        return Doubt(for_unlocking.reason, away=for_unlocking.away)
    if not wearable.is_authenticated:
        return Doubt(Why.NOT_BONDED)
    return None if wearable.can.confirms else Doubt(Why.CANNOT_CONFIRM)


def _only_address(wearables: Sequence[Wearable]) -> str | None:
    return wearables[0].address if len(wearables) == 1 else None
