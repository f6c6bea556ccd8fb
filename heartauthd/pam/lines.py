"""Works out which lines a service's stack needs, and where each is safe.

The *gate* stands before the password module, and unlocks or requires the device. The *vouch* stands
where only a right password reaches it. Each candidate place is tried by working out every path
through the stack with the line in it.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.pam import faillock, stack
from heartauthd.pam.helper import EDITION, MARK
from heartauthd.pam.modules import PROMPTER, Role
from heartauthd.pam.prechecks import AS_IF_BY_PASSWORD, Fork, decide, guarded
from heartauthd.pam.stack import IGNORE, SUCCESS, Reader, Rule, StackPath, flat

# It never prompts: it succeeds only if a password was typed, and was the right one.
_WAS_PASSWORD = "auth [success=ignore default=1] pam_unix.so use_first_pass nodelay"
_INCLUDE = re.compile(r"(?:@include|auth\s+include)\s+(\S+)")
# New lines, each with the number of the line that it goes before.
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
    locker: bool = False,
) -> tuple[str, bool]:
    """The service's new text, and whether it vouches.

    The options are the helper's flags of the same names. A `locker` may run as its user, so its
    lines give the helper the password, for the password service.
    """
    editor = _Editor(text, read, helper)
    if action == "unlock":
        flags = {"--on-enter": on_enter, "--typed": typed, "--own-key": own_key, EDITION: True}
        editor.add_unlock([flag for flag, is_set in flags.items() if is_set])
    elif action == "require":
        editor.add_require(["--enrolled-only"] if enrolled_only else [])
    has_password = typed and action == "unlock"
    vouches = editor.add_vouch(locker, has_password, passing_only=action == "require")
    return editor.text_with([]), vouches


def without_marks(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if not line.rstrip().endswith(MARK))


def is_vouch(rule: Rule) -> bool:
    return rule.module == "exec" and rule.arguments.endswith(" vouch")


class _Editor:
    def __init__(self, text: str, read: Reader, helper: Path) -> None:
        self._text = text
        self._read = read
        self._helper = helper
        self._added: Added = []
        self._auth = stack.parse(text, "auth", read)
        self._account = stack.parse(text, "account", read)
        if not self._auth:
            raise BadInput("this service has no auth lines")
        asking = (index for index, rule in enumerate(self._auth) if rule.checks_password)
        self._gate_at = stack.safe_place(self._auth, next(asking, len(self._auth) - 1))
        self._after_gate = [rule for rule in self._auth if rule.line >= self._gate_at]

    def text_with(self, more: Added) -> str:
        lines = self._text.split("\n")
        in_order = sorted(self._added + more, key=lambda added: added[0])
        for number, line in reversed(in_order):
            lines.insert(number, line + MARK)
        return "\n".join(lines)

    def _call(self, action: str, flags: Sequence[str]) -> str:
        """The module and its arguments."""
        words = ["pam_exec.so", "quiet", "seteuid"]
        if "--typed" in flags:
            words.append("expose_authtok")
        if action != "vouch":
            words.append("stdout")
        return " ".join([*words, str(self._helper), *flags, action])

    # The gate.

    def add_unlock(self, flags: Sequence[str]) -> None:
        granting = faillock.granting(self._after_gate, self._call("unlock", flags))
        lines = guarded(self._skipped_checks(), *granting)
        if not lines:
            return
        if "--on-enter" in flags or "--typed" in flags:
            lines += faillock.after_a_refused_enter(self._after_gate)
        if "--on-enter" in flags:  # What is typed stays with PAM, for the password module.
            control = f"success=ignore conv_err=die default={len(lines)}"
            lines.insert(0, f"auth [{control}] {faillock.WITH_PASSWORD} {PROMPTER}")
        self._added += [(self._gate_at, line) for line in lines]

    def add_require(self, flags: Sequence[str]) -> None:
        stop = faillock.after_a_refused_factor(self._after_gate)
        # pam_exec answers "ignore" when credentials are set, as sudo does without a login.
        if stop:
            control = f"success={len(stop)} ignore={len(stop)} default=ignore"
        else:
            control = "success=ignore ignore=ignore default=bad"
        lines = [
            f"auth [success={1 + len(stop)} default=ignore] pam_succeed_if.so quiet uid eq 0",
            f"auth [{control}] {self._call('require', flags)}",
            *stop,
        ]
        self._added += [(self._gate_at, line) for line in lines]

    def _skipped_checks(self) -> Fork | bool:
        """What the lines that an unlock skips would say to the right password."""
        skipped = self._after_gate
        by_any_factor = decide(skipped, {Role.PASSWORD: SUCCESS, Role.FACTOR: SUCCESS})
        if not any(rule.checks_password for rule in skipped):
            return by_any_factor
        by_password = decide(skipped, AS_IF_BY_PASSWORD)
        if by_password is False and by_any_factor:
            names = {f"pam_{rule.module}" for rule in flat(skipped) if rule.role is Role.FACTOR}
            raise BadInput(
                f"an unlock would skip {' or '.join(sorted(names))}, which this stack requires",
                "Use --vouch-only or --require, which skip nothing.",
            )
        return by_password

    # The vouch.

    def add_vouch(self, locker: bool, has_password: bool, passing_only: bool) -> bool:
        """With `has_password`, the gate has asked for it, so a later line will not ask again."""
        # The account phase runs only after the auth phase has succeeded.
        flags = ["--two-step"] if self._account else []
        is_safe = _safe_in_two_steps if self._account else _safe_at_once
        confirm = self._confirmation() if self._account else []
        places = {}
        if confirm or not self._account:
            places = {n: paths for n, paths in enumerate(self._paths(flags)) if is_safe(paths)}
        best = min(places, key=lambda number: _misses_a_password(places[number]), default=None)

        def suits_a_locker(paths: set[StackPath]) -> bool:
            if not any(path.verdict and path.watched and path.password for path in paths):
                return False
            if passing_only and any(path.watched and not path.verdict for path in paths):
                return False
            prompts = any(path.watched and not path.watched_after_prompt for path in paths)
            return has_password or not prompts

        for_root: Added = []
        if best is not None:
            if locker and suits_a_locker(places[best]) and not _misses_a_password(places[best]):
                self._added += self._places([*flags, "--typed"])[best] + confirm
                return True
            for_root = self._places(flags)[best] + confirm
        for_lockers: Added = []
        if locker:  # The password service checks for itself, so a wrong password may reach this.
            flags = ["--typed", "--locker"]
            suitable = [
                (_misses_a_password(paths), added)
                for added, paths in zip(self._places(flags), self._paths(flags), strict=True)
                if suits_a_locker(paths)
            ]
            _, for_lockers = min(suitable, key=lambda pair: pair[0], default=(True, []))
        self._added += for_lockers + for_root
        return bool(for_lockers or for_root)

    def _paths(self, flags: Sequence[str]) -> Iterator[set[StackPath]]:
        """For each of `_places`."""
        return (self._paths_with(added, "auth") for added in self._places(flags))

    def _places(self, flags: Sequence[str]) -> list[Added]:
        """Where the auth phase might have its vouch line, the plainest first."""
        line = f"auth [default=ignore] {self._call('vouch', flags)}"
        has_unix = any(rule.module == "unix" for rule in flat(self._auth))
        end = self._end(self._auth)
        places = [] if end is None else [[(end, line)]]
        places.append([(self._gate_at, line)])
        if has_unix and end is not None:
            places.append([(end, _WAS_PASSWORD), (end, line)])
        if has_unix and (name := self._closing_include()):
            # A right password ends an include, and the whole stack with it. It ends only a
            # substack. The last two lines return that verdict, so the include is never reached.
            ending = ["auth [success=done default=die] pam_permit.so", "auth requisite pam_deny.so"]
            lines = [f"auth substack {name}", _WAS_PASSWORD, line, *ending]
            places.append([(self._auth[-1].line, each) for each in lines])
        return places

    def _confirmation(self) -> Added:
        """The vouch's second step, where only an account that passes all its checks reaches it."""
        line = f"account [default=ignore] {self._call('vouch', ['--two-step'])}"
        if (end := self._end(self._account)) is not None:
            paths = self._paths_with([(end, line)], "account")
            if all(bool(path.verdict) == path.watched for path in paths):
                return [(end, line)]
        return [(self._account[0].line, each) for each in guarded(decide(self._account, {}), line)]

    def _paths_with(self, more: Added, phase: str) -> set[StackPath]:
        return stack.paths(stack.parse(self.text_with(more), phase, self._read), is_vouch)

    def _end(self, rules: Sequence[Rule]) -> int | None:
        """None if a line there would mend a jump that goes too far, and so change the verdict."""
        if any(index + rule.longest_jump >= len(rules) for index, rule in enumerate(rules)):
            return None
        lines = stack.logical_lines(self._text)
        return next(end for start, end, _ in lines if start == rules[-1].line)

    def _closing_include(self) -> str | None:
        """The file that the auth phase ends by including, if it always comes to a verdict."""
        last = self._auth[-1].line
        included = [rule for rule in self._auth if rule.line == last]
        paths = stack.paths(included, is_vouch, assumed={Role.INERT: IGNORE})
        if last != self._gate_at or any(path.verdict is None for path in paths):
            return None
        line = next(line for start, _, line in stack.logical_lines(self._text) if start == last)
        match = _INCLUDE.fullmatch(line)
        return match[1] if match else None


def _misses_a_password(paths: set[StackPath]) -> bool:
    return any(path.verdict and path.password and not path.watched for path in paths)


def _safe_at_once(paths: set[StackPath]) -> bool:
    watched = [path for path in paths if path.watched]
    return bool(watched) and all(path.watched_after_password and path.verdict for path in watched)


def _safe_in_two_steps(paths: set[StackPath]) -> bool:
    """A program may try again, so what a failed try noted must not be confirmed by a finger."""
    passed = [path for path in paths if path.verdict]
    if not any(path.watched for path in passed):
        return False
    if all(path.watched_after_password for path in paths if path.watched):
        return True
    return all(path.password or not (path.watched or path.other_factor) for path in passed)
