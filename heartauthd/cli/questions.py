"""Puts the questions of an enrolment to whoever runs the command."""

import asyncio
import os
import sys
from contextlib import suppress

from heartauthd.cli import terminal
from heartauthd.common.results import Ask, Question


def asker(yes: bool = False) -> Ask:
    """`yes` agrees to everything. A passkey is always read from stdin, which may be a pipe."""

    async def ask(question: Question) -> str:
        with terminal.undisturbed():
            if question.kind == "passkey":
                terminal.note(question.text)
                return await _line() or ""
            is_consent = question.kind == "consent"
            if yes or not sys.stdin.isatty():
                # Scripts added signal before there was a question about strangers, and still may.
                agreed = yes or not is_consent
                terminal.note(f"{question.text} {'yes' if agreed else 'no'}")
                return "yes" * agreed
            terminal.note(f"{question.text} {'[Y/n]' if is_consent else '[y/N]'}")
            line = await _line()
        return "yes" * (line is not None and (line.lower() in ("y", "yes") if line else is_consent))

    return ask


async def _line() -> str | None:
    """None at the end of input. It blocks no thread, so that a timeout or Ctrl-C can end it."""
    loop, stdin, line = asyncio.get_running_loop(), sys.stdin.fileno(), b""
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
