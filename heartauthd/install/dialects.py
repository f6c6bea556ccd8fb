"""How each compositor's configuration says "start the guard", and whether a text says so."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

_REMARK = "Added by heartauth: lock the screen when its wearer leaves."
_GUARD = re.compile(r"""heartauth['"]? guard""")
_PLAIN_PATH = re.compile(r"""(?:^|[\s="])(/[\w/.+-]*/heartauth) guard""")
# Each means something to sway, i3 or hyprlang even inside the shell's quotes.
_SPECIAL = re.compile(r"""[#$;,'"\\{}\x00-\x1f]""")
_LUA_STRING = r""""(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'"""
_LUA_COMMENT = re.compile(rf"({_LUA_STRING})|--\[(=*)\[.*?\]\2\]|--[^\n]*", re.DOTALL)
_LUA_PREAMBLE = re.compile("\ufeff?(#[^\n]*\n)?")


def command(program: Path) -> str:
    """For the shell, through which every compositor runs it."""
    return f"{shlex.quote(str(program))} guard"


def quoted(text: str) -> str:
    """As a string of Lua's."""
    return '"' + re.sub(r'["\\\x00-\x1f]', lambda c: f"\\{ord(c[0]):03}", text) + '"'


@dataclass(frozen=True)
class Dialect:
    """`starting` matches the beginning of a line that runs a program at login."""

    form: str
    starting: str
    comment: str = "#"

    def can_name(self, program: Path) -> bool:
        return not _SPECIAL.search(str(program))

    def line(self, program: Path) -> str:
        return self.form.format(command(program))

    def starts_guard(self, text: str) -> bool:
        return any(
            re.match(self.starting, line) and _GUARD.search(line) and not _names_lost_program(line)
            for line in self._code(text).splitlines()
        )

    def with_guard(self, text: str, program: Path) -> str:
        """A line of ours whose program is gone gives way to the new one."""
        remark = f"{self.comment} {_REMARK}\n"
        ours = re.compile(rf"{re.escape(remark)}(.*)\n*")
        text = ours.sub(lambda old: "" if _names_lost_program(old[1]) else old[0], text)
        return self._joined(text, f"{remark}{self.line(program)}\n")

    def _code(self, text: str) -> str:
        return re.sub(r"(?m)\s#.*", "", f"\n{text}")

    def _joined(self, text: str, addition: str) -> str:
        return f"{text.rstrip()}\n\n{addition}"


class _Lua(Dialect):
    def can_name(self, program: Path) -> bool:
        return True

    def line(self, program: Path) -> str:
        return self.form.format(quoted(command(program)))

    def _code(self, text: str) -> str:
        return _LUA_COMMENT.sub(lambda found: found[1] or "", text)

    def _joined(self, text: str, addition: str) -> str:
        """At the top, since nothing may follow a `return` and nothing runs after an error."""
        return _LUA_PREAMBLE.sub(lambda preamble: f"{preamble[0]}{addition}\n", text, count=1)


def _names_lost_program(line: str) -> bool:
    return any(not os.path.lexists(path) for path in _PLAIN_PATH.findall(line))


SWAY = Dialect("exec {}", r"\s*exec(_always)?\s")
I3 = Dialect("exec --no-startup-id {}", SWAY.starting)
HYPRLANG = Dialect("exec-once = {}", r"\s*execr?(-once)?\s*=")
# The event comes once, while the file runs again at each reload. Without the semicolon, a file
# that begins with a parenthesis would go on with this statement.
LUA = _Lua('hl.on("hyprland.start", function() hl.exec_cmd({}) end);', r"(?!.*\bbind\b)", "--")
