"""Puts the questions of an enrolment to whoever runs the command."""

import asyncio
import os
import sys
from contextlib import suppress

from heartauthd.cli import terminal
from heartauthd.common.results import Ask, Question


def can_judge(yes: bool) -> bool:
    """Whether anyone can be asked about a stranger's signal. --yes means not to be asked."""
    return sys.stdin.isatty() and not yes


def asker(yes: bool = False) -> Ask:
    """`yes` gives consent, and nothing more. With no terminal, only a harmless offer is taken."""

    async def ask(question: Question) -> str:
        with terminal.undisturbed():
            if question.kind == "passkey":  # It is always read from stdin, which may be a pipe.
                terminal.note(question.text)
                return await _line() or ""
            if can_judge(yes):
                agreed = await _agrees(question.text, by_default=question.kind == "consent")
            else:
                agreed = question.kind == "offer" or (yes and question.kind == "consent")
                terminal.note(f"{question.text} {'yes' if agreed else 'no'}")
        return "yes" if agreed else "no"

    return ask


async def _agrees(text: str, by_default: bool) -> bool:
    terminal.note(f"{text} {'[Y/n]' if by_default else '[y/N]'}")
    line = await _line()
    if line is None:
        return False
    return line.lower() in ("y", "yes") if line else by_default


async def _line() -> str | None:
    """None at the end of input. It blocks no thread, so that a timeout or Ctrl-C can end it."""
    loop = asyncio.get_running_loop()
    stdin = sys.stdin.fileno()
    line = b""
    while not line.endswith(b"\n"):
        readable = asyncio.Event()
        with suppress(PermissionError):  # A file or /dev/null cannot be waited for.
            loop.add_reader(stdin, readable.set)
            try:
                await readable.wait()
            finally:
                loop.remove_reader(stdin)
        if not (byte := os.read(stdin, 1)):
            return line.decode(errors="replace").strip() or None
        line += byte
    return line.decode(errors="replace").strip()
