"""Shows what `doctor` finds, and exits accordingly."""

import asyncio
from pathlib import Path
from typing import NoReturn

import typer
from msgspec.structs import replace

from heartauthd.cli import on_behalf, terminal
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import Exit, HeartauthError
from heartauthd.common.files import check_output, write_output
from heartauthd.common.locations import Home
from heartauthd.common.parameters import Live
from heartauthd.install import report
from heartauthd.install.doctor import Finding, examine


def run(
    root: Path,
    user: str,
    json: bool = False,
    try_lock: bool = False,
    report_to: Path | None = None,
    live: Live | None = None,
) -> NoReturn:
    home = Home.for_commands()
    if report_to:
        findings = asyncio.run(_report(home, root, user, try_lock, report_to, live or Live()))
    else:
        findings = asyncio.run(examine(home, root, user, try_lock))
    findings = [replace(each, fix=on_behalf.naming(user, each.fix)) for each in findings]
    if json:
        terminal.say_json(findings)
    else:
        rows = [
            (f.check, "ok" if f.ok else "FAULT", f"{f.detail}. {f.fix}".strip()) for f in findings
        ]
        terminal.table(("CHECK", "RESULT", "DETAIL"), rows)
    raise typer.Exit(Exit.OK if all(finding.ok for finding in findings) else Exit.UNAVAILABLE)


async def _report(
    home: Home, root: Path, user: str, try_lock: bool, path: Path, live: Live
) -> list[Finding]:
    check_output(path)
    terminal.note("Trying the device. Wear it; this can take a minute.")
    try:
        diagnoses = await report.try_devices(home, user, live)
    except HeartauthError as error:  # That is worth a report too.
        diagnoses = [Diagnosis([], fault=str(error))]
    findings = await examine(home, root, user, try_lock)
    write_output(path, (await report.text_of(home, user, findings, diagnoses)).encode(), 0o644)
    terminal.note(f"Wrote {path}. It holds no heart signal, key, name or full address.")
    faults = " ".join(each.fault for each in diagnoses if each.fault).removesuffix(".")
    return [*findings, Finding("trial", not faults, faults or "the device connects and sends")]
