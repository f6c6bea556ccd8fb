"""start, demo, setup, pam, doctor and repair."""

import asyncio
import sys
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace
from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common import edits
from heartauthd.common.errors import BadInput, Exit, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.text import note, say
from heartauthd.frontend import opening
from heartauthd.install import recovery, selinux
from heartauthd.install import service as service_files
from heartauthd.install.installation import Installation
from heartauthd.ipc.protocol import Hello
from heartauthd.pam import files as pam_files

pam = typer.Typer(no_args_is_help=True)
Root = Annotated[
    Path,
    Option(
        exists=True, file_okay=False, resolve_path=True, help="Change the files under this folder."
    ),
]
DryRun = Annotated[bool, Option("--dry-run", help="Only show the changes.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask before changing anything.")]
Service = Annotated[str, Argument(help="A file in /etc/pam.d, such as swaylock or gdm-password.")]
_SYSTEM = Path("/")


def start(
    user: options.User = None,
    source: Annotated[str, Option(help="`ble:ADDRESS`, where several are in range.")] = "ble",
    profile: options.Profile = None,
    root: Root = _SYSTEM,
    yes: Annotated[bool, Option("--yes", "-y", help="Take the default answers.")] = False,
    verbose: options.Verbose = False,
) -> None:
    from heartauthd.cli.first_run import FirstRun

    choice = opening.SourceChoice(source, profile)
    if not choice.is_live:
        raise BadInput(
            "start needs a wearable", "To try heartauth without one, run `heartauth demo`."
        )
    FirstRun(opening.user_or_caller(user), choice.live(), root, yes, verbose).run()
    doctor(root, user=user)


def demo() -> None:
    from heartauthd.cli import story

    story.tell()


def setup(
    undo: Annotated[bool, Option("--undo", help="Put back what was there before.")] = False,
    root: Root = _SYSTEM,
    dry_run: DryRun = False,
    yes: Yes = False,
    # It does nothing, but released scripts pass it.
    private: Annotated[bool, Option("--private", hidden=True)] = False,
) -> None:

    if undo:
        return recovery.undo_setup(root, dry_run, yes)
    installation = Installation.checked()
    planned = service_files.installation(root, installation)
    renewed, warnings = pam_files.renewing(root, installation.helper)
    for warning in warnings:
        note(f"warning: {warning}")
    changed = edits.agreed(planned + renewed, dry_run, yes)
    if not dry_run:
        edits.apply(renewed)
        service_files.install(root, planned)
    if changed:
        say("Installed. To enrol and turn it on: sudo heartauth start")


@pam.command()
def enable(
    service: Service,
    require: Annotated[
        bool, Option("--require", help="Ask for the wearable as well as the password.")
    ] = False,
    vouch_only: Annotated[
        bool,
        Option("--vouch-only", help="Never unlock here; only tell heartauth of your password."),
    ] = False,
    root: Root = _SYSTEM,
    dry_run: DryRun = False,
    yes: Yes = False,
    on_enter: Annotated[
        bool, Option("--on-enter", help="Unlock only after Enter, for a locker that asks too soon.")
    ] = False,
    enrolled_only: Annotated[
        bool, Option("--enrolled-only", help="With --require: let users with no device pass.")
    ] = False,
    force: Annotated[
        bool, Option("--force", help="With --require: write it though no daemon answers.")
    ] = False,
) -> None:
    """Let the wearable unlock this service.

    It does so once you have typed your password while wearing it.
    """

    if require and vouch_only:
        raise BadInput("--require and --vouch-only exclude each other")
    if on_enter and (require or vouch_only):
        raise BadInput("--on-enter is for unlocking, so not with --require or --vouch-only")
    if (enrolled_only or force) and not require:
        raise BadInput("--enrolled-only and --force go with --require")
    action = None
    if not vouch_only:
        action = "require" if require else "unlock"
    helper = Installation.checked().helper
    planned, notes = pam_files.enabling(root, service, helper, action, on_enter, enrolled_only)
    if require and planned and not (force or dry_run):
        _check_reachable(root)
    for line in notes:
        note(line)
    if edits.agreed(planned, dry_run, yes):
        edits.apply(planned)
        if service == "polkit-1":
            service_files.start_polkit_broker(root)
        say(f"Enabled. To undo: heartauth pam disable {service}")


def _check_reachable(root: Path) -> None:

    try:
        opening.daemon().run(Hello())
        selinux.check(root, Home.for_commands().socket)
    except Unavailable as error:
        remedy = f"{error.remedy} For a system that is not running, --force writes it."
        raise Unavailable(f"--require would lock users out: {error.cause}", remedy) from error


@pam.command()
def disable(
    service: Annotated[str | None, Argument(help="A file in /etc/pam.d.")] = None,
    root: Root = _SYSTEM,
    dry_run: DryRun = False,
    yes: Yes = False,
    everywhere: Annotated[bool, Option("--all", help="Every service that has them.")] = False,
) -> None:
    """Take heartauth's lines out of this service."""

    recovery.disable_pam(root, service, everywhere, dry_run, yes)


def doctor(
    root: Root = _SYSTEM,
    json: options.Json = False,
    try_lock: Annotated[
        bool, Option("--try-lock", help="Also lock the screen now, to see that it works.")
    ] = False,
    report: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also try the device, and write a file for a bug report."),
    ] = None,
    source: Annotated[str, Option(help="For --report: `ble:ADDRESS` tries that device.")] = "ble",
    profile: options.Profile = None,
    user: options.User = None,
) -> None:
    from heartauthd.install.doctor import examine
    from heartauthd.install.report import write_report

    choice = opening.SourceChoice(source, profile)
    if not choice.is_live or (not report and (source != "ble" or profile)):
        raise BadInput("--source and --profile name a wearable for --report to try")
    name, live = opening.user_or_caller(user), choice.live()
    home = Home.for_commands()
    if report:
        findings = asyncio.run(write_report(report, home, root, name, try_lock, live))
    else:
        findings = asyncio.run(examine(home, root, name, try_lock))
    findings = [replace(each, fix=terminal.naming(name, each.fix)) for each in findings]
    if json:
        terminal.say_json(findings)
    else:
        rows = [
            (f.check, "ok" if f.ok else "FAULT", f"{f.detail}. {f.fix}".strip()) for f in findings
        ]
        terminal.table(("CHECK", "RESULT", "DETAIL"), rows)
    raise typer.Exit(Exit.OK if all(finding.ok for finding in findings) else Exit.UNAVAILABLE)


def repair() -> None:

    recovery.repair(Path(sys.prefix))
