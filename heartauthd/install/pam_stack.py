"""Reads a PAM stack, and works out every way through it, as libpam's dispatcher would go."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

from heartauthd.errors import BadInput

_LINE = re.compile(r"-?(\w+)\s+(\[[^\]]*\]|\S+)\s+(\S+)(.*)", re.DOTALL)
_KEYWORDS = {
    "required": "success=ok ignore=ignore default=bad",
    "requisite": "success=ok ignore=ignore default=die",
    "sufficient": "success=done default=ignore",
    "optional": "success=ok default=ignore",
}
_PASSWORD_MODULES = {
    "unix",
    "unix2",
    "sss",
    "ldap",
    "krb5",
    "winbind",
    "systemd_home",
    "userdb",
    "tcb",
}
_MOST_DEPTH = 16
Reader = Callable[[str], str]


@dataclass(frozen=True)
class Rule:
    """`line` is where the rule, or the include that brought it, starts in the service's file."""

    line: int
    actions: tuple[tuple[str, str], ...] = ()
    module: str = ""
    arguments: str = ""
    substack: tuple["Rule", ...] | None = None

    @property
    def checks_password(self) -> bool:
        by_script = self.module == "exec" and "expose_authtok" in self.arguments
        inside = any(rule.checks_password for rule in self.substack or ())
        return self.module in _PASSWORD_MODULES or by_script or inside

    @property
    def longest_jump(self) -> int:
        return max((int(action) for _, action in self.actions if action.isdigit()), default=0)

    def outcomes(self) -> set[tuple[bool, str]]:
        """Whether the module succeeds, and what libpam then does."""
        actions = dict(self.actions)
        otherwise = actions.get("default", "bad")
        success = {(True, actions.get("success", otherwise))}
        failure = {(False, actions.get("auth_err", otherwise))}
        return (
            success
            if self.module == "permit"
            else failure
            if self.module == "deny"
            else success | failure
        )


def logical_lines(text: str) -> Iterator[tuple[int, int, str]]:
    """Each line without its comment, with its first physical line and the one after its last."""
    joined, first = "", 0
    for number, line in enumerate(text.split("\n")):
        code = line.partition("#")[0].strip()
        first = first if joined else number
        if code.endswith("\\"):
            joined += code[:-1] + " "
        elif code:
            yield first, number + 1, joined + code
            joined = ""


def parse(text: str, phase: str, read: Reader, depth: int = 0) -> list[Rule]:
    """The rules of one phase, with includes spliced in."""
    if depth > _MOST_DEPTH:
        raise BadInput("the PAM files include one another in a circle")
    rules: list[Rule] = []
    for number, _, line in logical_lines(text):
        if line.startswith("@include"):
            line = f"{phase} include {line.removeprefix('@include')}"
        if not (match := _LINE.fullmatch(line)):
            raise BadInput(f"cannot understand the PAM line {line!r}")
        control, target = match[2].lower(), match[3]
        if match[1].lower() != phase:
            continue
        if control in ("include", "substack"):
            inner = parse(read(target), phase, read, depth + 1)
            rules += (
                [Rule(number, substack=tuple(inner))]
                if control == "substack"
                else [replace(r, line=number) for r in inner]
            )
        else:
            actions = tuple(re.findall(r"(\w+)\s*=\s*(\w+)", _KEYWORDS.get(control, control)))
            rules.append(
                Rule(number, actions, PurePath(target).stem.removeprefix("pam_"), match[4])
            )
    return rules


@dataclass(frozen=True)
class Way:
    """One way through a stack: its verdict so far, and what happened on it."""

    verdict: bool | None = None
    password: bool = False
    # Whether the watched rule was run, and whether the password had been accepted by then.
    watched: bool = False
    watched_after_password: bool = False


def ways(
    rules: Sequence[Rule], watch: Callable[[Rule], bool], start: Way | None = None
) -> set[Way]:
    """Any module may succeed or fail, except pam_permit and pam_deny."""
    start = start or Way()
    arriving: dict[int, set[Way]] = {0: {start}}
    ended: set[Way] = set()
    for index, rule in enumerate(rules):
        for way in arriving.pop(index, set()):
            if rule.substack is not None:
                arriving.setdefault(index + 1, set()).update(ways(rule.substack, watch, way))
                continue
            if watch(rule):
                way = replace(way, watched=True, watched_after_password=way.password)
            for success, action in rule.outcomes():
                after = replace(way, password=way.password or (success and rule.checks_password))
                if action in ("ok", "done", "bad", "die"):
                    good = success and action in ("ok", "done") and way.verdict is not False
                    after = replace(after, verdict=good)
                elif action == "reset":
                    after = replace(after, verdict=start.verdict)
                if action == "die" or (action == "done" and after.verdict):
                    ended.add(after)
                else:
                    arriving.setdefault(
                        index + 1 + (int(action) if action.isdigit() else 0), set()
                    ).add(after)
    return ended.union(*arriving.values())


def safe_place(rules: Sequence[Rule], index: int) -> int:
    """The last line, up to that of `rules[index]`, before which no jump is under way."""
    while index > 0 and (
        rules[index - 1].line == rules[index].line
        or any(at + rule.longest_jump >= index for at, rule in enumerate(rules[:index]))
    ):
        index -= 1
    return rules[index].line
