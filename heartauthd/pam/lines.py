"""Works out which lines a service's stack needs, and where each is safe."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.pam import stack as pam_stack
from heartauthd.pam import tally
from heartauthd.pam.modules import PROMPTER, Role
from heartauthd.pam.prechecks import AS_IF_BY_PASSWORD, Fork, decide, guarded
from heartauthd.pam.stack import IGNORE, SUCCESS, Reader, Rule, StackPath, flat

MARK = " # added by heartauth"
_EXEC = "pam_exec.so quiet seteuid"
# It never prompts: it succeeds only if a password was typed, and was the right one.
_WAS_PASSWORD = "auth [success=ignore default=1] pam_unix.so use_first_pass nodelay"
_INCLUDE = re.compile(r"(?:@include|auth\s+include)\s+(\S+)")
Added = list[tuple[int, str]]


def with_heartauth(
    text: str,
    read: Reader,
    helper: Path,
    action: str | None,
    on_enter: bool = False,
    enrolled_only: bool = False,
    typed: bool = False,
    own_key: bool = False,
) -> tuple[str, bool]:
    """The service's new text, and whether it vouches. With `typed`, the helper learns whether a
    password has been typed, so that none waits behind a tap. With `own_key`, the lines unlock
    only for programs that are known to wait for a key, whatever else includes this service."""
    stack = _Stack(text, read)
    flags = " --enrolled-only" * enrolled_only if action == "require" else " --own-key" * own_key
    lines = stack.gate(helper, action, on_enter, typed, flags)
    gate = [(stack.first, line) for line in lines]
    vouch = f"[default=ignore] {_EXEC} {helper}"
    if stack.account:  # The account phase runs only after the auth phase has succeeded.
        begin = f"auth {vouch} --two-step vouch"
        confirm = stack.confirming(f"account {vouch} --two-step vouch")
    else:
        begin, confirm = f"auth {vouch} vouch", []
    safe = []
    for placed in stack.places_for(begin):
        found = stack.ways(gate + placed, "auth")
        if (_safe_in_two_steps if stack.account else _safe_at_once)(found):
            misses = any(way.verdict and way.password and not way.watched for way in found)
            safe.append((misses, placed))
    if not safe or (stack.account and not confirm):
        return _inserted(text, gate), False
    return _inserted(text, gate + min(safe, key=lambda pair: pair[0])[1] + confirm), True


def flaw(text: str, read: Reader) -> str | None:
    """What is unsafe in lines that an earlier release wrote, or that the stack has outgrown."""
    present = [line for *_, line in pam_stack.logical_lines(text)]
    stack = _Stack(without_marks(text), read)
    needed: list[str] = []
    if unlock := next((line for line in present if line.endswith(" unlock")), None):
        if not _has(present, guarded(stack.checks(), unlock)):
            return "lets the wearable skip a lock-out or another check"
        if "--typed" in unlock or "--on-enter" in unlock:
            needed = tally.after_a_refused_enter(stack.skipped)
    elif any(line.endswith(" require") for line in present):
        needed = tally.after_a_refused_factor(stack.skipped)
    if not _has(present, needed):
        return "lets pam_faillock count a refusal by heartauth as a wrong password"
    found = pam_stack.ways(pam_stack.parse(text, "auth", read), _is_vouch)
    two_steps = any(line.endswith("--two-step vouch") for line in present)
    if any(way.watched for way in found) and not (
        _safe_in_two_steps if two_steps else _safe_at_once
    )(found):
        return "can vouch on a login that fails, or that had no password"
    return None


def _has(present: Sequence[str], needed: Sequence[str]) -> bool:
    """How far a line jumps depends on the release that wrote those after it."""
    have, wanted = ({re.sub(r"=\d+", "=", line) for line in each} for each in (present, needed))
    return wanted <= have


def without_marks(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if not line.rstrip().endswith(MARK))


class _Stack:
    def __init__(self, text: str, read: Reader) -> None:
        self._text, self._read = text, read
        self.auth, self.account = (pam_stack.parse(text, p, read) for p in ("auth", "account"))
        if not self.auth:
            raise BadInput("this service has no auth lines")
        asking = (at for at, rule in enumerate(self.auth) if rule.checks_password)
        self.first = pam_stack.safe_place(self.auth, next(asking, len(self.auth) - 1))
        self.skipped = [rule for rule in self.auth if rule.line >= self.first]

    def gate(
        self, helper: Path, action: str | None, on_enter: bool, typed: bool, flags: str
    ) -> list[str]:
        if action == "require":
            return self._require(f"{_EXEC} stdout {helper}{flags} require")
        if action is None:
            return []
        flags = " --on-enter" * on_enter + " --typed" * typed + flags
        unlock = f"{_EXEC}{' expose_authtok' * typed} stdout {helper}{flags} unlock"
        lines = guarded(self.checks(), *tally.granting(self.skipped, unlock))
        if lines and (on_enter or typed):
            lines += tally.after_a_refused_enter(self.skipped)
        if on_enter and lines:  # What is typed stays with PAM, for the password module.
            control = f"success=ignore conv_err=die default={len(lines)}"
            return [f"auth [{control}] {tally.WITH_PASSWORD} {PROMPTER}", *lines]
        return lines

    def _require(self, require: str) -> list[str]:
        stop = tally.after_a_refused_factor(self.skipped)
        # pam_exec answers "ignore" when credentials are set, as sudo does without a login.
        passed, refused = (len(stop), "ignore") if stop else ("ignore", "bad")
        return [
            f"auth [success={1 + len(stop)} default=ignore] pam_succeed_if.so quiet uid eq 0",
            f"auth [success={passed} ignore={passed} default={refused}] {require}",
            *stop,
        ]

    def checks(self) -> Fork | bool:
        """What the lines that an unlock skips would say to the right password."""
        skipped = self.skipped
        by_any_factor = decide(skipped, {Role.PASSWORD: SUCCESS, Role.FACTOR: SUCCESS})
        if not any(rule.checks_password for rule in skipped):
            return by_any_factor
        if (decision := decide(skipped, AS_IF_BY_PASSWORD)) is False and by_any_factor:
            names = {f"pam_{r.module}" for r in flat(skipped) if r.role is Role.FACTOR}
            raise BadInput(
                f"an unlock would skip {' or '.join(sorted(names))}, which this stack requires",
                "Use --vouch-only or --require, which skip nothing.",
            )
        return decision

    def places_for(self, line: str) -> Iterator[Added]:
        """Where the auth phase might note a password, the plainest first."""
        has_unix = any(rule.module == "unix" for rule in flat(self.auth))
        if (end := self._end(self.auth)) is not None:
            yield [(end, line)]
        yield [(self.first, line)]
        if has_unix and end is not None:
            yield [(end, _WAS_PASSWORD), (end, line)]
        if has_unix and (name := self._closing_include()):
            # A right password ends an include, and the whole stack with it. It ends only a
            # substack. The last two lines return that verdict, so the include is never reached.
            ending = ["auth [success=done default=die] pam_permit.so", "auth requisite pam_deny.so"]
            at = self.auth[-1].line
            yield [(at, text) for text in (f"auth substack {name}", _WAS_PASSWORD, line, *ending)]

    def confirming(self, line: str) -> Added:
        """The line, where only an account that passes all its checks can reach it."""
        if (end := self._end(self.account)) is not None and all(
            bool(way.verdict) == way.watched for way in self.ways([(end, line)], "account")
        ):
            return [(end, line)]
        return [(self.account[0].line, text) for text in guarded(decide(self.account, {}), line)]

    def ways(self, added: Added, phase: str) -> set[StackPath]:
        rules = pam_stack.parse(_inserted(self._text, added), phase, self._read)
        return pam_stack.ways(rules, _is_vouch)

    def _end(self, rules: Sequence[Rule]) -> int | None:
        """None if a line there would mend a jump that goes too far, and so change the verdict."""
        if any(at + rule.longest_jump >= len(rules) for at, rule in enumerate(rules)):
            return None
        lines = pam_stack.logical_lines(self._text)
        return next(end for start, end, _ in lines if start == rules[-1].line)

    def _closing_include(self) -> str | None:
        """The file that the auth phase ends by including, if it always comes to a verdict."""
        last = self.auth[-1].line
        line = next(line for at, _, line in pam_stack.logical_lines(self._text) if at == last)
        included = [rule for rule in self.auth if rule.line == last]
        found = pam_stack.ways(included, _is_vouch, assumed={Role.INERT: IGNORE})
        if last != self.first or any(way.verdict is None for way in found):
            return None
        return match[1] if (match := _INCLUDE.fullmatch(line)) else None


def _safe_at_once(found: set[StackPath]) -> bool:
    watched = [way for way in found if way.watched]
    return bool(watched) and all(way.watched_after_password and way.verdict for way in watched)


def _safe_in_two_steps(found: set[StackPath]) -> bool:
    """A program may try again, so what a failed try noted must not be confirmed by a finger."""
    passed = [way for way in found if way.verdict]
    if not any(way.watched for way in passed):
        return False
    return all(way.watched_after_password for way in found if way.watched) or all(
        way.password or not (way.watched or way.other_factor) for way in passed
    )


def _is_vouch(rule: Rule) -> bool:
    return rule.module == "exec" and rule.arguments.endswith(" vouch")


def _inserted(text: str, added: Added) -> str:
    lines = text.split("\n")
    for number, line in sorted(added, key=lambda pair: pair[0])[::-1]:
        lines.insert(number, line + MARK)
    return "\n".join(lines)
