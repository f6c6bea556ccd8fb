"""export and import. The passphrase and the file stay in this process, never the daemon's."""

import codecs
import getpass
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from heartauthd.cli import enrolment, passkeys
from heartauthd.common import files
from heartauthd.common.errors import BadInput
from heartauthd.common.results import Summary
from heartauthd.common.text import counted, note, say
from heartauthd.frontend import opening
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client

_MAX_PASSPHRASE_BYTES = 4096
PassphraseFile = Annotated[
    Path | None, Option(metavar="PATH", help="Read the passphrase from this file, and do not ask.")
]


def export(
    user: Annotated[str, Argument(help="Whose enrolments and passkeys to export.")],
    file: Annotated[Path, Argument(help="The file to write. It must not exist yet.")],
    passphrase_file: PassphraseFile = None,
) -> None:
    from heartauthd.store import export_contents, export_file

    name = opening.user_or_caller(user)
    backend = opening.backend()
    files.check_new(file)
    contents = backend.run(protocol.Export(name))
    ids = [each.credential_id.hex() for each in export_contents.passkeys_in(contents)]
    secret = passphrase(passphrase_file, is_new=True)
    sealed = export_file.seal(contents, secret, version=2 if ids else 1)
    files.write_new(file, sealed, opening.sudo_caller())
    say(f"Exported {name} to {file}:")
    _show(backend.run(protocol.List(name)), len(ids))
    say("Keep the passphrase: `heartauth import` needs it, and nothing can recover it.")
    if ids:
        say("Whoever has both the file and its passphrase can sign in to those accounts.")
    for some in passkeys.batches(ids):
        backend.run(protocol.PasskeysBackedUp(name, some))


def import_(
    file: Annotated[Path, Argument(help="A file that `heartauth export` wrote.")],
    user: Annotated[
        str | None, Argument(help="Defaults to you, if the file is yours.", show_default=False)
    ] = None,
    passphrase_file: PassphraseFile = None,
    replace: Annotated[
        bool, Option("--replace", help="Erase the enrolments that the person has here.")
    ] = False,
    only_passkeys: Annotated[
        bool, Option("--only-passkeys", help="Leave the person's enrolments as they are.")
    ] = False,
) -> None:
    from heartauthd.store import export_contents
    from heartauthd.store.export_file import ExportFile

    name = opening.user_or_caller(user)
    backend = opening.backend()
    if replace and only_passkeys:
        raise BadInput("--replace and --only-passkeys exclude each other")
    contents = ExportFile.read(file).open(passphrase(passphrase_file, is_new=False))
    exported_as = export_contents.user_of(contents)
    if user is None and exported_as != name:
        raise BadInput(
            f"the file was exported for {exported_as!r}, and you are {name!r}",
            "Nothing was changed. Name the account that it is for: "
            f"`heartauth import {shlex.quote(str(file))} USER`.",
        )
    keys = export_contents.passkeys_in(contents)
    if only_passkeys:
        if not keys:
            raise BadInput(f"{file} holds no passkeys")
        contents = export_contents.encode(name, [], keys)
    earlier = backend.run(protocol.List(name))
    imported = backend.run(protocol.Import(name, len(contents), replace), contents)
    say(f"Imported for {name}:")
    _show(imported, len(keys))
    if exported_as != name:
        note(f"The file was exported for {exported_as!r}.")
    if imported:
        enrolment.show_watches_left(earlier, imported)
        enrolment.show_unpaired(imported)
    if keys:
        say(f"To use the passkeys, run `sudo heartauth passkeys on {shlex.quote(name)}`.")
    if keys or any(summary.imported for summary in imported):
        opening.warn_unless_account(name)
        if not isinstance(backend, Client):
            note(
                "No daemon is running, so no login will use this. For that, run "
                "`sudo heartauth setup`, and then import the file again with sudo."
            )


def _show(summaries: Sequence[Summary], passkey_count: int) -> None:
    for summary in summaries:
        holding = "no template, so only which device it is"
        if summary.has_template:
            holding = f"{summary.seconds:.0f} s of {summary.kind.name}"
            if summary.days_learnt > 1:
                holding += f", learned on {summary.days_learnt} days"
        say(f"  {summary.source}: {holding}")
    if passkey_count:
        say(f"  {counted(passkey_count, 'passkey')}")


def passphrase(path: Path | None, is_new: bool) -> str:
    """A new one is typed twice, since nothing can open an export whose passphrase was mistyped."""
    text = _read(path) if path else _typed("Passphrase for the export: ")
    if not text.strip():
        raise BadInput(f"the passphrase in {path} is empty" if path else "the passphrase is empty")
    if is_new and not path and _typed("The same again: ") != text:
        raise BadInput("the two passphrases differ", "Nothing was written.")
    return text


def _read(path: Path) -> str:
    """All of the file, but for what an editor adds at either end."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_PASSPHRASE_BYTES + 1)
    except OSError as error:
        raise BadInput(f"cannot read the passphrase in {path}: {error.strerror}") from error
    if len(data) > _MAX_PASSPHRASE_BYTES:
        raise BadInput(f"{path} is too long for a passphrase: over {_MAX_PASSPHRASE_BYTES} bytes")
    return data.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n").decode(errors="surrogateescape")


def _typed(prompt: str) -> str:
    if not sys.stdin.isatty():
        raise BadInput(
            "there is no terminal at which to ask for the passphrase", "Use --passphrase-file PATH."
        )
    try:
        return getpass.getpass(prompt)
    except EOFError:
        return ""
    except UnicodeError:
        raise BadInput("the passphrase is not text in this terminal's encoding") from None
