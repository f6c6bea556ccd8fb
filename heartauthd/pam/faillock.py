"""Keeps heartauth's answers out of pam_faillock's count of wrong passwords."""

from collections.abc import Sequence

from heartauthd.pam.modules import IF_EMPTY, PROMPTER, Role
from heartauthd.pam.prechecks import AS_IF_BY_PASSWORD, decide
from heartauthd.pam.stack import FAILURE, SUCCESS, Rule, StackPath, flat, paths

WITH_PASSWORD = "pam_exec.so quiet expose_authtok"
_STOP = "auth requisite pam_deny.so"


def granting(rules: Sequence[Rule], unlock: str) -> list[str]:
    """The unlock's lines. Where a right password clears the count here, so does a grant."""
    clear = next((rule for rule in flat(rules) if _is(rule, "authsucc")), None)
    if clear is None:
        return [f"auth sufficient {unlock}"]
    return [
        f"auth [success=ignore default=2] {unlock}",
        _copy(clear, "default=ignore"),
        "auth sufficient pam_permit.so",
    ]


def after_a_refused_enter(rules: Sequence[Rule]) -> list[str]:
    """Ends a try in which nothing was typed, before the stack takes that for a wrong password.

    A finger, or an account with no password, may still get in. So those are tried first, by copies
    that only decide whether the stack itself is run.
    """
    if not any(_is(rule, "authfail") for rule in flat(rules)):
        return []
    others = [
        rule
        for rule in flat(rules)
        if (rule.module == "unix" and "nullok" in rule.arguments) or _suffices(rule, rules)
    ]
    lines = [f"auth [success=ignore default={len(others) + 1}] {WITH_PASSWORD} {IF_EMPTY}"]
    for index, rule in enumerate(others):
        copy = _copy(rule, f"success={len(others) - index} default=ignore")
        lines.append(f"{copy} use_first_pass nodelay" if rule.module == "unix" else copy)
    return [*lines, _STOP]


def after_a_refused_factor(rules: Sequence[Rule]) -> list[str]:
    """Ends the try, in a stack that would count even the right password once a line has failed.

    It waits for the password first, or a locker that starts PAM by itself would try without pause.
    """
    failed = paths(
        rules, lambda rule: _is(rule, "authfail"), StackPath(verdict=False), AS_IF_BY_PASSWORD
    )
    is_counted = any(path.watched_after_password for path in failed)
    return [f"auth [default=ignore] {WITH_PASSWORD} {PROMPTER}", _STOP] if is_counted else []


def _is(rule: Rule, step: str) -> bool:
    return rule.module == "faillock" and step in rule.arguments.split()


def _suffices(rule: Rule, rules: Sequence[Rule]) -> bool:
    if rule.role is not Role.FACTOR:
        return False
    alone = {r.question: FAILURE for r in flat(rules) if r.role is Role.FACTOR}
    return decide(rules, {Role.PASSWORD: FAILURE}, alone | {rule.question: SUCCESS}) is not False


def _copy(rule: Rule, control: str) -> str:
    return f"{rule.phase} [{control}] {rule.path} {rule.arguments.strip()}".rstrip()
