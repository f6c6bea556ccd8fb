"""manifest: lists the recordings of a folder for `evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput
from heartauthd.common.files import check_output, write_output
from heartauthd.common.text import note, say

_MAX_NAMED = 10


def manifest(
    folder: Annotated[
        Path, Argument(help="ECG-ID, MIT-BIH, CapnoBase or an E4 corpus, unpacked; or your own.")
    ],
    pattern: Annotated[
        str | None,
        Option(help="Where your recordings lie in the folder, such as '{person}/{day}/*.csv'."),
    ] = None,
    output: Annotated[
        Path | None, Option(help="The file to write. Defaults to manifest.csv in the folder.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Overwrite that file.")] = False,
    signal: options.Signal = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    time: options.Time = None,
) -> None:
    from heartauthd.lab.evaluation import layouts
    from heartauthd.lab.evaluation.manifest import read_manifest
    from heartauthd.recordings import Selection

    path = output or folder / "manifest.csv"
    if pattern is None:
        title, found = layouts.find_corpus(folder)
    else:
        title, found = "the pattern", layouts.find_by_pattern(folder, pattern)
    check_output(path)
    if path.exists() and not replace:
        raise BadInput(f"{path} is already there", "Give --replace, or another --output.")

    flags = Selection(channel, rate, signal=signal, time=time)
    entries = []
    faults = []
    with terminal.job_progress() as on_progress:
        for done, entry in enumerate(found, 1):
            try:
                entries.append(layouts.checked(entry, flags))
            except BadInput as fault:
                faults.append(fault)
            on_progress("opening recordings", done, len(found))
    if not entries:
        raise faults[0]
    for left_out in faults[:_MAX_NAMED]:
        note(f"Left out: {left_out}")

    if pattern is not None:  # Only now are the days known that the files themselves state.
        entries = layouts.in_order(entries)
    write_output(path, layouts.as_csv(entries, path.parent))
    people = read_manifest(path).people.values()
    on_several_days = sum(len({entry.day for entry in own} - {""}) > 1 for own in people)
    say(f"Wrote {path}, from {title}.")
    say(
        f"Recordings: {len(entries)}. Left out: {len(faults)}. People: {len(people)}. "
        f"People with more than one day: {on_several_days}."
    )
