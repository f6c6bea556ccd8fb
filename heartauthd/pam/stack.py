"""Reads a PAM stack, and works out every path through it, as libpam's dispatcher would go."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePath

from heartauthd.common.errors import BadInput
from heartauthd.pam.modules import Role, role_of

_LINE = re.compile(r"-?(\w+)\s+(\[[^\]]*\]|\S+)\s+(\S+)(.*)", re.DOTALL)
_KEYWORDS = {
    "required": "success=ok ignore=ignore default=bad",
    "requisite": "success=ok ignore=ignore default=die",
    "sufficient": "success=done default=ignore",
    "optional": "success=ok default=ignore",
}
_MAX_DEPTH = 16
_MAX_PATHS = 100_000
# A module's answer is one of libpam's names for them. FAILURE is any that the line does not name.
SUCCESS, IGNORE, FAILURE = "success", "ignore", "default"
Reader = Callable[[str], str]


@dataclass(frozen=True)
class Rule:
    """`line` is where the rule, or the include that brought it, starts in the service's file."""

    line: int
    actions: tuple[tuple[str, str], ...] = ()
    module: str = ""
    arguments: str = ""
    substack: tuple["Rule", ...] | None = None
    # The line's first word, with the dash that lets a module be missing, and its third.
    phase: str = "auth"
    path: str = ""

    @cached_property
    def role(self) -> Role:
        return role_of(self.module, self.arguments, self.phase.lstrip("-"))

    @property
    def checks_password(self) -> bool:
        inside = any(rule.checks_password for rule in self.substack or ())
        return self.role is Role.PASSWORD or inside

    @property
    def longest_jump(self) -> int:
        return max((int(action) for _, action in self.actions if action.isdigit()), default=0)

    @property
    def dry_run_arguments(self) -> str:
        """The arguments with which a check gives its answer and leaves no trace."""
        if self.module != "faillock":
            return self.arguments.strip()
        kept = (w for w in self.arguments.split() if w not in ("preauth", "authsucc", "silent"))
        return " ".join(["preauth", "silent", *kept])

    @cached_property
    def question(self) -> str:
        """Rules that ask the same question get the same answer within one login."""
        if self.role is Role.PASSWORD and self.module != "exec":
            return self.module
        return f"{self.module} {self.dry_run_arguments}"

    @cached_property
    def answers(self) -> tuple[str, ...]:
        if self.role in (Role.PERMIT, Role.INERT):
            return (SUCCESS,)
        named = [name for name, _ in self.actions]
        if self.role is Role.DENY:
            return ("auth_err" if "auth_err" in named else FAILURE,)
        abstains = [] if self.role in (Role.PASSWORD, Role.HEART) else [IGNORE]
        return tuple(dict.fromkeys([SUCCESS, *abstains, *named, FAILURE]))

    def action(self, answer: str) -> str:
        actions = dict(self.actions)
        return actions.get(answer, actions.get(FAILURE, "bad"))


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
    if depth > _MAX_DEPTH:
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
            if control == "substack":
                rules.append(Rule(number, substack=tuple(inner)))
            else:
                rules += [replace(rule, line=number) for rule in inner]
        else:
            actions = tuple(re.findall(r"(\w+)\s*=\s*(\w+)", _KEYWORDS.get(control, control)))
            module = PurePath(target).stem.removeprefix("pam_")
            first_word = line.split()[0].lower()
            rules.append(Rule(number, actions, module, match[4], None, first_word, target))
    return rules


@dataclass(frozen=True)
class StackPath:
    """One path through a stack: its verdict so far, and what happened on it."""

    verdict: bool | None = None
    # Whether a password was asked for, and whether it was accepted.
    prompted: bool = False
    password: bool = False
    # Whether a finger, a token or the like was accepted.
    other_factor: bool = False
    # Whether the rule that `is_target` picks was run, and what had become of the password by then.
    reached: bool = False
    reached_after_prompt: bool = False
    reached_after_password: bool = False


class Unanswered(Exception):
    """The path forks at this rule."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule


def follow(
    rules: Sequence[Rule],
    answer: Callable[[Rule], str],
    is_target: Callable[[Rule], bool] = lambda _: False,
    start: StackPath | None = None,
) -> StackPath:
    """The path that libpam takes if each module gives this answer."""
    path = start or StackPath()
    verdict_at_start = path.verdict
    index = 0
    while index < len(rules):
        rule = rules[index]
        index += 1
        if rule.substack is not None:
            path = follow(rule.substack, answer, is_target, path)
            continue
        if is_target(rule):
            path = replace(
                path,
                reached=True,
                reached_after_prompt=path.prompted,
                reached_after_password=path.password,
            )
        given = answer(rule)
        success = given == SUCCESS
        if rule.role is Role.PASSWORD:
            path = replace(path, prompted=True, password=path.password or success)
        elif rule.role is Role.FACTOR and success:
            path = replace(path, other_factor=True)

        action = rule.action(given)
        if action in ("ok", "done"):
            path = replace(path, verdict=success and path.verdict is not False)
        elif action in ("bad", "die"):
            path = replace(path, verdict=False)
        elif action == "reset":
            path = replace(path, verdict=verdict_at_start)
        elif action.isdigit():
            index += int(action)
            if index > len(rules):  # libpam's "bad jump in stack".
                path = replace(path, verdict=False)
        if action == "die" or (action == "done" and path.verdict):
            break
    return path


def answering(known: Mapping[str, str], assumed: Mapping[Role, str]) -> Callable[[Rule], str]:
    """Answers by role or by question, and raises `Unanswered` where there is a choice."""

    def answer(rule: Rule) -> str:
        if given := assumed.get(rule.role) or known.get(rule.question):
            return given
        if len(rule.answers) > 1:
            raise Unanswered(rule)
        return rule.answers[0]

    return answer


def paths(
    rules: Sequence[Rule],
    is_target: Callable[[Rule], bool],
    start: StackPath | None = None,
    assumed: Mapping[Role, str] | None = None,
) -> set[StackPath]:
    """Every path, for every answer that each module can give."""

    def after(known: dict[str, str]) -> Iterator[StackPath]:
        try:
            yield follow(rules, answering(known, assumed or {}), is_target, start)
        except Unanswered as fork:
            for given in fork.rule.answers:
                yield from after(known | {fork.rule.question: given})

    found = list(islice(after({}), _MAX_PATHS + 1))
    if len(found) > _MAX_PATHS:
        raise BadInput("this stack has too many paths through it to be edited safely")
    return set(found)


def flat(rules: Sequence[Rule]) -> Iterator[Rule]:
    for rule in rules:
        yield from [rule] if rule.substack is None else flat(rule.substack)


def safe_place(rules: Sequence[Rule], index: int) -> int:
    """The last line, up to that of `rules[index]`, before which no jump is under way."""
    while index > 0:
        is_inside_an_include = rules[index - 1].line == rules[index].line
        is_jumped = any(at + rule.longest_jump >= index for at, rule in enumerate(rules[:index]))
        if not (is_inside_an_include or is_jumped):
            break
        index -= 1
    return rules[index].line
