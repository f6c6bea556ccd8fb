"""export and import. The passphrase and the file stay in this process, never the daemon's."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import enrolment, options, terminal

if TYPE_CHECKING:
    from heartauthd.common.results import Summary

PassphraseFile = Annotated[
    Path | None, Option(metavar="PATH", help="Read the passphrase from this file, and do not ask.")
]


def export(
    user: Annotated[str, Argument(help="Whose enrolments to export.")],
    file: Annotated[Path, Argument(help="The file to write. It must not exist yet.")],
    passphrase_file: PassphraseFile = None,
) -> None:
    """Write a person's enrolments to one file, sealed with a passphrase."""
    import asyncio

    from heartauthd.cli import opening, passphrases
    from heartauthd.common import files
    from heartauthd.store import export_file

    name, backend = opening.user_or_caller(user), opening.backend()
    files.check_new(file)
    contents = asyncio.run(backend.export_enrolments(name))
    sealed = export_file.seal(contents, passphrases.obtain(passphrase_file, is_new=True))
    files.write_new(file, sealed, opening.sudo_caller())
    terminal.say(f"Exported {name} to {file}:")
    for summary in asyncio.run(backend.summaries(name)):
        terminal.say(f"  {_holding(summary)}")
    terminal.say("Keep the passphrase: `heartauth import` needs it, and nothing can recover it.")


def import_(
    file: Annotated[Path, Argument(help="A file that `heartauth export` wrote.")],
    user: options.User = None,
    passphrase_file: PassphraseFile = None,
    replace: Annotated[
        bool, Option("--replace", help="Erase the enrolments that the person has here.")
    ] = False,
) -> None:
    """Read a person's enrolments from an export, so that they need not enrol again."""
    import asyncio

    from heartauthd.cli import opening, passphrases
    from heartauthd.ipc.client import Client
    from heartauthd.matching.moving import in_the_way
    from heartauthd.store import export_contents
    from heartauthd.store.export_file import ExportFile

    name, backend = opening.user_or_caller(user), opening.backend()
    sealed = ExportFile.read(file)
    if (earlier := asyncio.run(backend.summaries(name))) and not replace:
        raise in_the_way(name)
    contents = sealed.open(passphrases.obtain(passphrase_file, is_new=False))
    imported = asyncio.run(backend.import_enrolments(name, contents, replace))
    terminal.say(f"Imported for {name}:")
    for summary in imported:
        terminal.say(f"  {_holding(summary)}")
    if (exported_as := export_contents.user_of(contents)) != name:
        terminal.note(f"warning: the file was exported for {exported_as!r}, not for {name!r}")
    enrolment.show_watches_left(earlier, imported)
    enrolment.show_unpaired(imported)
    if any(summary.imported for summary in imported):
        opening.warn_unless_account(name)
        if not isinstance(backend, Client):
            terminal.note(
                "No daemon is running, so no login will use this. For that, run "
                "`sudo heartauth setup`, and then import the file again with sudo."
            )


def _holding(summary: "Summary") -> str:
    if not summary.has_template:
        return f"{summary.source}: no template, so only which device it is"
    days = f", learned on {summary.days_learnt} days" * (summary.days_learnt > 1)
    return f"{summary.source}: {summary.seconds:.0f} s of {summary.kind.name}{days}"
