"""What must be remembered from one of PAM's prompts to the next."""

from dataclasses import dataclass
from math import inf

from heartauthd.trust.events import Action, Asked

# Whoever sits at the desk could otherwise ask until the absent wearer taps by chance.
MAX_UNANSWERED, UNANSWERED_S = 10, 3600.0
_PASSWORD_PROMPT_S, _SAME_TRY_S = 600.0, 5.0
# After Enter on an empty field, nobody is waiting to type, so a tap is awaited for longer.
_TAP_AFTER_ENTER_S = 6.0


@dataclass
class Prompt:
    asked: Asked
    at: float
    typed: bool = False
    # The caller has passed every check, and only the wearer's tap or a watch's answer is missing.
    waiting: bool = False
    # It is one of the requests for a tap that an hour allows.
    counted: bool = False

    @property
    def tap_wait_s(self) -> float:
        wait_s = self.asked.tap_wait_s
        return wait_s if self.asked.typed is None else max(wait_s, _TAP_AFTER_ENTER_S)


class Prompts:
    def __init__(self) -> None:
        self.open: dict[int, Prompt] = {}
        self.unanswered: list[float] = []
        # For each application: when it was last seen, and whether it was then asking for a
        # password (True) or had been let in without one (False).
        self._steps: dict[object, tuple[float, bool]] = {}
        # The last that held a typed password. A stack that includes another asks twice.
        self._typed: tuple[float, object] = (-inf, None)

    def begin(self, now: float, asked: Asked) -> Prompt | None:
        """None if there is nothing to decide. A vouch in two steps counts only if one process has
        asked for a password, and has then been satisfied."""
        who = _who(asked)
        self._steps = {k: v for k, v in self._steps.items() if now - v[0] < _PASSWORD_PROMPT_S}
        _, step = self._steps.get(who, (now, None))
        if asked.action is Action.UNLOCK:
            if step is False:  # A new try.
                del self._steps[who]
            if asked.typed is not None:
                self._typed = (now if asked.typed else -inf, who)
        elif asked.is_root and asked.action is Action.VOUCH_BEGIN:
            if step is not False:  # An unlock inside a substack does not end the stack.
                self._steps[who] = (now, True)
            return None
        elif asked.is_root and asked.action is not Action.REQUIRE:
            self._steps.pop(who, None)
            if asked.action is Action.VOUCH_CONFIRM and not step:
                return None
        typed = self._typed[1] == who and now - self._typed[0] < _SAME_TRY_S
        self.open[asked.prompt] = prompt = Prompt(asked, now, typed)
        return prompt

    def unlocked(self, now: float, prompt: Prompt) -> None:
        self._steps[_who(prompt.asked)] = (now, False)
        self.unanswered.clear()

    def may_ask_for_presence(self, now: float, prompt: Prompt) -> bool:
        """A request is counted before any tap is looked at, so that no kind of try is free."""
        self.unanswered = [at for at in self.unanswered if now - at < UNANSWERED_S]
        if not prompt.counted and len(self.unanswered) < MAX_UNANSWERED:
            prompt.counted = True
            self.unanswered.append(now)
        return prompt.counted


def _who(asked: Asked) -> object:
    return asked.is_root, asked.application
