"""Works out which lines a service's stack needs, and where each is safe.

The gate of `gate.py` stands before the password module. The *vouch* stands where only a right
password reaches it. Each candidate place for it is tried by working out every path through the
stack with the line there.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.pam import gate, stack
from heartauthd.pam.helper import EDITION, MARK
from heartauthd.pam.modules import Role
from heartauthd.pam.stack import IGNORE, Reader, Rule, StackPath, flat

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
        call = _call(helper, "unlock", [flag for flag, is_set in flags.items() if is_set])
        editor.add_gate(gate.unlock_lines(editor.after_gate, call, on_enter, typed))
    elif action == "require":
        call = _call(helper, "require", ["--enrolled-only"] if enrolled_only else [])
        editor.add_gate(gate.require_lines(editor.after_gate, call))
    if locker:
        has_password = typed and action == "unlock"
        vouches = editor.add_lockers_vouch(has_password, passing_only=action == "require")
    else:
        vouches = editor.add_vouch()
    return editor.text_with([]), vouches


def without_marks(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if not line.rstrip().endswith(MARK))


def is_vouch(rule: Rule) -> bool:
    return rule.module == "exec" and rule.arguments.endswith(" vouch")


def _call(helper: Path, action: str, flags: Sequence[str]) -> str:
    """The module and its arguments."""
    words = ["pam_exec.so", "quiet", "seteuid"]
    if "--typed" in flags:
        words.append("expose_authtok")
    if action != "vouch":
        words.append("stdout")
    return " ".join([*words, str(helper), *flags, action])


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
        self.after_gate = [rule for rule in self._auth if rule.line >= self._gate_at]

    def text_with(self, more: Added) -> str:
        lines = self._text.split("\n")
        in_order = sorted(self._added + more, key=lambda added: added[0])
        for number, line in reversed(in_order):
            lines.insert(number, line + MARK)
        return "\n".join(lines)

    def add_gate(self, lines: Sequence[str]) -> None:
        self._added += [(self._gate_at, line) for line in lines]

    def add_vouch(self) -> bool:
        """For a service that runs as root, whose word the daemon takes."""
        place = self._safe_place([])
        if place:
            self._added += place.lines
        return place is not None

    def add_lockers_vouch(self, has_password: bool, passing_only: bool) -> bool:
        """For a service that may run as its user, so that a line must hand the password over.

        With `has_password` the gate has asked for it already, and no later line will ask again.
        """

        def suits(place: _Place) -> bool:
            if passing_only and place.is_reached_on_failure:
                return False
            return place.sees_a_password and (has_password or not place.would_prompt)

        for_both = self._safe_place(["--typed"])
        if for_both and suits(for_both) and not for_both.misses_a_password:
            self._added += for_both.lines
            return True
        # The password service checks for itself, so a wrong password may reach a line of its own.
        for_root = self._safe_place([])
        for_user = _best(filter(suits, self._places(["--typed", "--locker"])))
        for place in (for_user, for_root):
            if place:
                self._added += place.lines
        return bool(for_user or for_root)

    def _safe_place(self, flags: Sequence[str]) -> "_Place | None":
        """Where only a right password on a passing stack vouches."""
        if not self._account:
            return _best(place for place in self._places(flags) if place.is_safe_at_once)
        # The account phase runs only after the auth phase has succeeded.
        places = self._places(["--two-step", *flags])
        first_step = _best(place for place in places if place.is_safe_in_two_steps)
        second_step = self._second_step()
        if not (first_step and second_step):
            return None
        return _Place(first_step.lines + second_step, first_step.paths)

    def _places(self, flags: Sequence[str]) -> "list[_Place]":
        """Where the auth phase might have its vouch line, the plainest first."""
        line = f"auth [default=ignore] {_call(self._helper, 'vouch', flags)}"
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
        return [_Place(added, self._paths_with(added, "auth")) for added in places]

    def _second_step(self) -> Added:
        """The vouch's second step, where only an account that passes all its checks reaches it."""
        line = f"account [default=ignore] {_call(self._helper, 'vouch', ['--two-step'])}"
        if (end := self._end(self._account)) is not None:
            paths = self._paths_with([(end, line)], "account")
            if all(bool(path.verdict) == path.reached for path in paths):
                return [(end, line)]
        lines = gate.guard_with_checks(gate.decision_tree(self._account, {}), [line])
        return [(self._account[0].line, each) for each in lines]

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


@dataclass(frozen=True)
class _Place:
    """A vouch line in one place, and every path through the stack with it there."""

    lines: Added
    paths: set[StackPath]

    @property
    def _reaching(self) -> list[StackPath]:
        return [path for path in self.paths if path.reached]

    @property
    def sees_a_password(self) -> bool:
        return any(path.verdict and path.password for path in self._reaching)

    @property
    def misses_a_password(self) -> bool:
        return any(path.verdict and path.password and not path.reached for path in self.paths)

    @property
    def would_prompt(self) -> bool:
        return not all(path.reached_after_prompt for path in self._reaching)

    @property
    def is_reached_on_failure(self) -> bool:
        return not all(path.verdict for path in self._reaching)

    @property
    def _follows_the_password(self) -> bool:
        return all(path.reached_after_password for path in self._reaching)

    @property
    def is_safe_at_once(self) -> bool:
        if self.is_reached_on_failure:
            return False
        return self.sees_a_password and self._follows_the_password

    @property
    def is_safe_in_two_steps(self) -> bool:
        """A program may try again, so what a failed try noted must not be confirmed by a finger."""
        if not any(path.verdict for path in self._reaching):
            return False
        if self._follows_the_password:
            return True
        without_password = [path for path in self.paths if path.verdict and not path.password]
        return not any(path.reached or path.other_factor for path in without_password)


def _best(places: Iterable[_Place]) -> _Place | None:
    """The first that misses no password, or else the first."""
    return min(places, key=lambda place: place.misses_a_password, default=None)
