"""The open prompts, and what must be remembered from one prompt to the next."""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from heartauthd.common.settings import OwnTables
from heartauthd.trust.events import Action, ApprovalAsked, Asked

# Whoever sits at the desk could otherwise ask until the absent wearer taps by chance.
MAX_UNANSWERED, UNANSWERED_S = 10, 3600.0
_PASSWORD_PROMPT_S, _SAME_TRY_S = 600.0, 5.0
# After Enter on an empty field, nobody is waiting to type, so a tap is awaited for longer.
_TAP_AFTER_ENTER_S = 6.0
# After a wait for a link, prompts do not wait again for this long.
_BETWEEN_WAITS_S = 30.0


class Application(NamedTuple):
    """The program that runs a PAM stack."""

    is_root: bool = False
    service: str = ""
    process: str = ""


class Waiting(Enum):
    """What an open prompt waits for."""

    FACTS = auto()  # `Gathered`. In every later state, the caller has passed all checks.
    LINK = auto()
    CONFIRMATION = auto()  # The wearer's double tap or press.
    SIGNATURE = auto()  # A watch's answer, for which the wearer does nothing.
    MATCH = auto()  # `Judged`.


@dataclass
class Prompt:
    number: int
    action: Action
    at: float
    application: Application
    # What a watch shows of it.
    title: str
    detail: str = ""
    is_at_a_locker: bool = False
    # A password has been typed in this try, so nobody wants to be asked for a tap.
    typed: bool = False
    needs_tap: bool = False
    tap_wait_s: float = 0.0
    waiting: Waiting = Waiting.FACTS
    # When the wearer was asked to confirm it. From then on it counts as an unanswered request.
    confirmation_asked_at: float | None = None
    has_waited_for_link: bool = False
    # When a second factor's match last had too little signal to decide.
    undecided_at: float | None = None


class _Step(Enum):
    """How far an application has come in its PAM stack."""

    ASKING_FOR_PASSWORD = auto()
    LET_IN_WITHOUT_PASSWORD = auto()


class Prompts:
    def __init__(self) -> None:
        self.open: dict[int, Prompt] = {}
        # Passkeys are counted apart, so that no site can use up the requests of a lock screen.
        self._unanswered_of_pam: list[float] = []
        self._unanswered_of_passkeys: list[float] = []
        self._steps: dict[Application, tuple[float, _Step]] = {}
        # The last to hold a typed password, and when. A stack that includes another asks twice.
        self._typed_by: Application | None = None
        self._typed_at = -inf
        self._waited_at = -inf

    def begin(self, now: float, asked: Asked, settings: OwnTables) -> Prompt | None:
        """None if there is nothing to decide."""
        application = Application(asked.is_root, *asked.application)
        if not self._follow_stack(now, asked, application):
            return None
        if asked.action is Action.UNLOCK and asked.typed is not None:
            self._typed_by = application if asked.typed else None
            self._typed_at = now
        tap_wait_s = settings.pam.tap_wait_s
        if asked.typed is not None:
            tap_wait_s = max(tap_wait_s, _TAP_AFTER_ENTER_S)
        prompt = Prompt(
            asked.prompt,
            asked.action,
            now,
            application,
            title=application.service,
            typed=self._typed_by == application and now - self._typed_at < _SAME_TRY_S,
            needs_tap=settings.needs_tap(application.service),
            tap_wait_s=tap_wait_s,
        )
        self.open[prompt.number] = prompt
        return prompt

    def begin_approval(self, now: float, asked: ApprovalAsked) -> None:
        prompt = Prompt(asked.prompt, Action.APPROVE, now, Application(), asked.title, asked.detail)
        prompt.tap_wait_s = asked.wait_s
        self.open[prompt.number] = prompt

    def _follow_stack(self, now: float, asked: Asked, application: Application) -> bool:
        """Whether there is something to decide. A vouch in two steps counts only if one process
        has asked for a password, and has then been satisfied."""
        self._steps = {
            each: (at, step)
            for each, (at, step) in self._steps.items()
            if now - at < _PASSWORD_PROMPT_S
        }
        _, step = self._steps.get(application, (now, None))
        if asked.action is Action.UNLOCK and step is _Step.LET_IN_WITHOUT_PASSWORD:
            del self._steps[application]  # This is a new try.
        if asked.action in (Action.UNLOCK, Action.REQUIRE) or not asked.is_root:
            return True
        if asked.action is Action.VOUCH_BEGIN:
            # An unlock inside a substack does not end the stack, which then comes here too.
            if step is not _Step.LET_IN_WITHOUT_PASSWORD:
                self._steps[application] = (now, _Step.ASKING_FOR_PASSWORD)
            return False
        self._steps.pop(application, None)
        return asked.action is Action.VOUCH or step is _Step.ASKING_FOR_PASSWORD

    def granted(self, now: float, prompt: Prompt) -> None:
        self._unanswered(prompt).clear()
        if prompt.action is Action.UNLOCK:
            self._steps[prompt.application] = (now, _Step.LET_IN_WITHOUT_PASSWORD)
            self._waited_at = -inf

    def password_checked(self) -> None:
        self._unanswered_of_pam.clear()
        self._unanswered_of_passkeys.clear()

    def count_request(self, now: float, prompt: Prompt) -> bool:
        """Whether the wearer may be asked to confirm. The request is counted before any tap is
        looked at, so that no kind of try is free."""
        if prompt.confirmation_asked_at is None:
            unanswered = self._unanswered(prompt)
            unanswered[:] = [at for at in unanswered if now - at < UNANSWERED_S]
            if len(unanswered) >= MAX_UNANSWERED:
                return False
            unanswered.append(now)
            prompt.confirmation_asked_at = now
        return True

    def rivals_of(self, prompt: Prompt) -> list[Prompt]:
        """The other prompts that wait for the wearer's confirmation."""
        others = (each for each in self.open.values() if each is not prompt)
        return [each for each in others if each.waiting is Waiting.CONFIRMATION]

    def _unanswered(self, prompt: Prompt) -> list[float]:
        is_passkey = prompt.action is Action.APPROVE
        return self._unanswered_of_passkeys if is_passkey else self._unanswered_of_pam

    def may_wait_for_link(self, now: float, prompt: Prompt) -> bool:
        """Only the first Enter waits, so that an absent device does not hold up each password."""
        if prompt.waiting is Waiting.LINK:
            return True
        if prompt.waiting is not Waiting.FACTS or now - self._waited_at < _BETWEEN_WAITS_S:
            return False
        self._waited_at = now
        return True

    def woke(self) -> None:
        self._waited_at = -inf
