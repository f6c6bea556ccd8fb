"""The *gate*: the lines before the password module that unlock, or that require the device.

Each function takes the `rules` that follow the gate. Two things make it more than one line:

- A module cannot learn whether the stack has failed, and a line cannot be put inside a shared file.
  So the checks that an unlock would skip are copied in front of it, with jumps in place of their
  verdicts. The copies decide nothing else: the stack itself follows, unchanged.
- pam_faillock must not count heartauth's refusals as wrong passwords.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from heartauthd.common.errors import BadInput
from heartauthd.pam import stack
from heartauthd.pam.modules import IF_EMPTY, PROMPTER, Role
from heartauthd.pam.stack import FAILURE, SUCCESS, Rule, StackPath, flat

# The heart stands in for the password, and for nothing else.
_AS_IF_BY_PASSWORD = {Role.PASSWORD: SUCCESS, Role.FACTOR: FAILURE}
_WITH_PASSWORD = "pam_exec.so quiet expose_authtok"
_STOP = "auth requisite pam_deny.so"


def unlock_lines(rules: Sequence[Rule], helper_call: str, on_enter: bool, typed: bool) -> list[str]:
    lines = guard_with_checks(_skipped_checks(rules), _grant_lines(rules, helper_call))
    if not lines:
        return []
    if on_enter or typed:
        lines += _after_a_refused_enter(rules)
    if on_enter:  # What is typed stays with PAM, for the password module.
        control = f"success=ignore conv_err=die default={len(lines)}"
        lines.insert(0, f"auth [{control}] {_WITH_PASSWORD} {PROMPTER}")
    return lines


def require_lines(rules: Sequence[Rule], helper_call: str) -> list[str]:
    stop = _after_a_refused_factor(rules)
    # pam_exec answers "ignore" when credentials are set, as sudo does without a login.
    if stop:
        control = f"success={len(stop)} ignore={len(stop)} default=ignore"
    else:
        control = "success=ignore ignore=ignore default=bad"
    return [
        f"auth [success={1 + len(stop)} default=ignore] pam_succeed_if.so quiet uid eq 0",
        f"auth [{control}] {helper_call}",
        *stop,
    ]


# Copying the checks.


@dataclass(frozen=True)
class Fork:
    """A check that matters, and what each of its answers leads to: another, or a verdict."""

    rule: Rule
    branches: tuple[tuple[str, "Fork | bool"], ...]


def decision_tree(
    rules: Sequence[Rule], assumed: Mapping[Role, str], known: Mapping[str, str] | None = None
) -> Fork | bool:
    """Whether the stack succeeds, in terms of its checks."""
    known = known or {}
    try:
        return bool(stack.follow(rules, stack.answering(known, assumed)).verdict)
    except stack.Unanswered as fork:
        rule = fork.rule
    branches = tuple(
        (given, decision_tree(rules, assumed, {**known, rule.question: given}))
        for given in rule.answers
    )
    outcomes = {outcome for _, outcome in branches}
    return outcomes.pop() if len(outcomes) == 1 else Fork(rule, branches)


def guard_with_checks(tree: Fork | bool, lines: Sequence[str]) -> list[str]:
    """Copies of the tree's checks, and then the lines, which only its successes reach."""
    if tree is False:
        return []
    forks: list[Fork] = []

    def place(node: Fork | bool) -> None:
        """Jumps only go forward, so each fork stands before all that it leads to."""
        if isinstance(node, Fork) and node not in forks:
            for _, outcome in node.branches:
                place(outcome)
            forks.insert(0, node)

    def position(node: Fork | bool) -> int:
        if isinstance(node, Fork):
            return forks.index(node)
        return len(forks) if node else len(forks) + len(lines)

    place(tree)
    copies = []
    for index, fork in enumerate(forks):
        jumps = {given: position(outcome) - index - 1 for given, outcome in fork.branches}
        control = " ".join(
            f"{given}={jump or 'ignore'}"
            for given, jump in jumps.items()
            if given == FAILURE or jump != jumps[FAILURE]
        )
        copies.append(_copy(fork.rule, control, fork.rule.dry_run_arguments))
    return [*copies, *lines]


def _skipped_checks(rules: Sequence[Rule]) -> Fork | bool:
    """What the lines that an unlock skips would say to the right password."""
    by_any_factor = decision_tree(rules, {Role.PASSWORD: SUCCESS, Role.FACTOR: SUCCESS})
    if not any(rule.checks_password for rule in rules):
        return by_any_factor
    by_password = decision_tree(rules, _AS_IF_BY_PASSWORD)
    if by_password is False and by_any_factor:
        names = {f"pam_{rule.module}" for rule in flat(rules) if rule.role is Role.FACTOR}
        raise BadInput(
            f"an unlock would skip {' or '.join(sorted(names))}, which this stack requires",
            "Use --vouch-only or --require, which skip nothing.",
        )
    return by_password


def _copy(rule: Rule, control: str, arguments: str) -> str:
    return f"{rule.phase} [{control}] {rule.path} {arguments.strip()}".rstrip()


# pam_faillock.


def _grant_lines(rules: Sequence[Rule], helper_call: str) -> list[str]:
    """Where a right password clears the count here, so does a grant."""
    clear = next((rule for rule in flat(rules) if _is_faillock(rule, "authsucc")), None)
    if clear is None:
        return [f"auth sufficient {helper_call}"]
    return [
        f"auth [success=ignore default=2] {helper_call}",
        _copy(clear, "default=ignore", clear.arguments),
        "auth sufficient pam_permit.so",
    ]


def _after_a_refused_enter(rules: Sequence[Rule]) -> list[str]:
    """Ends a try in which nothing was typed, before the stack takes that for a wrong password.

    A finger, or an account with no password, may still get in. So those are tried first, by copies
    that only decide whether the stack itself is run.
    """
    if not any(_is_faillock(rule, "authfail") for rule in flat(rules)):
        return []
    others = [rule for rule in flat(rules) if _passes_without_password(rule, rules)]
    lines = [f"auth [success=ignore default={len(others) + 1}] {_WITH_PASSWORD} {IF_EMPTY}"]
    for index, rule in enumerate(others):
        copy = _copy(rule, f"success={len(others) - index} default=ignore", rule.arguments)
        lines.append(f"{copy} use_first_pass nodelay" if rule.module == "unix" else copy)
    return [*lines, _STOP]


def _passes_without_password(rule: Rule, rules: Sequence[Rule]) -> bool:
    if rule.role is not Role.FACTOR:
        return rule.module == "unix" and "nullok" in rule.arguments
    answers = {each.question: FAILURE for each in flat(rules) if each.role is Role.FACTOR}
    answers[rule.question] = SUCCESS
    return decision_tree(rules, {Role.PASSWORD: FAILURE}, answers) is not False


def _after_a_refused_factor(rules: Sequence[Rule]) -> list[str]:
    """Ends the try, in a stack that would count even the right password once a line has failed.

    It waits for the password first, or a locker that starts PAM by itself would try without pause.
    """
    failed = StackPath(verdict=False)
    paths = stack.paths(rules, lambda r: _is_faillock(r, "authfail"), failed, _AS_IF_BY_PASSWORD)
    is_counted = any(path.reached_after_password for path in paths)
    return [f"auth [default=ignore] {_WITH_PASSWORD} {PROMPTER}", _STOP] if is_counted else []


def _is_faillock(rule: Rule, step: str) -> bool:
    return rule.module == "faillock" and step in rule.arguments.split()
