"""Runs a stack's checks ahead of one of our lines, and skips that line if they would fail it.

A module cannot learn whether the stack has failed, and a line cannot be put inside a shared file.
So the checks are copied, with jumps in place of their verdicts. The copies decide nothing else:
the stack itself follows, unchanged.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from heartauthd.pam.modules import Role, dry_run_arguments
from heartauthd.pam.stack import FAILURE, SUCCESS, Rule, Unanswered, answering, follow

# The heart stands in for the password, and for nothing else.
AS_IF_BY_PASSWORD = {Role.PASSWORD: SUCCESS, Role.FACTOR: FAILURE}


@dataclass(frozen=True)
class Fork:
    """A check that matters, and what each of its answers leads to."""

    rule: Rule
    branches: tuple[tuple[str, "Fork | bool"], ...]


def decide(
    rules: Sequence[Rule], assumed: Mapping[Role, str], known: Mapping[str, str] | None = None
) -> Fork | bool:
    """Whether the stack succeeds, in terms of its checks."""
    try:
        return bool(follow(rules, answering(known or {}, assumed)).verdict)
    except Unanswered as fork:
        rule = fork.rule
    branches = tuple(
        (given, decide(rules, assumed, {**(known or {}), rule.question: given}))
        for given in rule.answers
    )
    return branches[0][1] if len({after for _, after in branches}) == 1 else Fork(rule, branches)


def guarded(decision: Fork | bool, line: str, *more: str) -> list[str]:
    """The copies and then our lines, which are reached only where the decision is yes."""
    order: list[Fork | bool] = [True, False]

    def place(node: Fork | bool) -> None:
        """Jumps only go forward, so each fork stands before all that it leads to."""
        if isinstance(node, Fork) and node not in order:
            for _, after in node.branches:
                place(after)
            order.insert(0, node)

    def line_number(node: Fork | bool) -> int:
        """A no leads past all of our lines."""
        return order.index(node) + len(more) if node is False else order.index(node)

    def copy(at: int, fork: Fork) -> str:
        jumps = {given: line_number(after) - at - 1 for given, after in fork.branches}
        control = " ".join(
            f"{given}={jump or 'ignore'}"
            for given, jump in jumps.items()
            if given == FAILURE or jump != jumps[FAILURE]
        )
        arguments = dry_run_arguments(fork.rule.module, fork.rule.arguments)
        return f"{fork.rule.phase} [{control}] {fork.rule.path} {arguments}".rstrip()

    place(decision)
    copies = [copy(at, node) for at, node in enumerate(order) if isinstance(node, Fork)]
    return [] if decision is False else [*copies, line, *more]
