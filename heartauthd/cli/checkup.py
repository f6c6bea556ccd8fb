"""Shows what `doctor` finds, and exits accordingly."""

import asyncio
from pathlib import Path
from typing import NoReturn

import typer

from heartauthd.cli import terminal
from heartauthd.common.errors import Exit
from heartauthd.common.locations import Home
from heartauthd.install.doctor import examine


def run(root: Path, user: str, json: bool = False, try_lock: bool = False) -> NoReturn:
    findings = asyncio.run(examine(Home.for_commands(), root, user, try_lock))
    if json:
        terminal.say_json(findings)
    else:
        rows = [
            (f.check, "ok" if f.ok else "FAULT", f"{f.detail}. {f.fix}".strip()) for f in findings
        ]
        terminal.table(("CHECK", "RESULT", "DETAIL"), rows)
    raise typer.Exit(Exit.OK if all(finding.ok for finding in findings) else Exit.UNAVAILABLE)
