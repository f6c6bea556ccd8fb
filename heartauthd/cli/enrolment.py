"""enroll and list."""

import shlex
from collections.abc import Sequence
from functools import partial
from typing import Annotated

import msgspec
from typer import Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput
from heartauthd.common.parameters import EnrolParameters
from heartauthd.common.results import Enrolled, Summary
from heartauthd.common.text import counted, note, say
from heartauthd.common.vocabulary import BY_HAND, PAIR_IMPORTED, START, UNPAIRED, Kind, Mode
from heartauthd.frontend import opening, plots
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client


def enroll(
    user: options.User = None,
    source: options.Source = "ble",
    profile: options.Profile = None,
    method: options.Method = None,
    add: Annotated[
        bool, Option("--add", help="Add more signal or another device, or pair this one again.")
    ] = False,
    replace: Annotated[
        bool, Option("--replace", help="Start again, and forget what was enrolled.")
    ] = False,
    start: options.Start = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    cohort: Annotated[
        str | None,
        Option(
            metavar="MANIFEST", help="Train against these people, who must not include the user."
        ),
    ] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    signal: options.Signal = None,
    verbose: options.Verbose = False,
    yes: Annotated[
        bool, Option("--yes", "-y", help="Agree to store heartauth's program on a watch.")
    ] = False,
    time: options.Time = None,
    allow_stranger: Annotated[
        bool,
        Option(
            "--allow-stranger",
            help="Add the signal even if it is clearly someone else's. They can then unlock.",
        ),
    ] = False,
) -> None:

    if add and replace:
        raise BadInput("--add and --replace exclude each other")
    plots.check(plot)
    mode = Mode.NEW
    if add or replace:
        mode = Mode.ADD if add else Mode.REPLACE
    order = EnrolParameters(
        opening.user_or_caller(user), method, mode, plot is not None, allow_stranger
    )
    cohort_rows = None
    if cohort:
        from heartauthd.lab.evaluation.manifest import parse_manifest_argument
        from heartauthd.lab.evaluation.protocols import cohort_rows_of

        cohort_rows = partial(cohort_rows_of, parse_manifest_argument(cohort), order.user)
    backend = opening.backend(cohort_rows)
    earlier = backend.run(protocol.List(order.user)) if add or replace else []
    choice = opening.SourceChoice(source, profile, start, duration, channel, rate, signal, time)
    live, upload = choice.open(earlier if add else ())
    if live:
        opening.warn_unless_account(order.user)
    with terminal.signal_progress() as on_progress:
        request = protocol.Enroll(order, live, answers=True, judges=terminal.can_judge(yes))
        enrolled = backend.run(request, upload, on_progress, terminal.asker(yes))
    summary = enrolled.summary
    if enrolled.warning and allow_stranger:
        note(f"warning: {enrolled.warning}")
    if json:
        told = {name: getattr(enrolled, name) for name in ("worth", "warning", "inherited_from")}
        terminal.say_json(msgspec.structs.asdict(summary) | told)
    else:
        show(enrolled, verbose)
    for old in earlier:
        if old.address and old.address == enrolled.inherited_from and not old.imported:
            remove = f"sudo heartauth remove {shlex.quote(old.user)} --device {old.address}"
            note(f"{old.source} stays enrolled. If it is gone, run `{remove}`.")
    if replace and earlier:
        show_watches_left(earlier, backend.run(protocol.List(order.user)))
    if summary.address and not isinstance(backend, Client):
        hint = "No daemon is running. To log in or lock with this, run `sudo heartauth start`."
        note(terminal.naming(order.user, hint))
    if plot and enrolled.drawing:
        plots.beats(plot, enrolled.drawing, f"{summary.user}: {summary.source}")


def show(enrolled: Enrolled, verbose: bool) -> None:
    summary = enrolled.summary
    signal = f": {summary.seconds:.0f} s of {summary.kind.name}" if summary.has_template else ""
    say(f"Enrolled {summary.user} from {summary.source}{signal}.")
    if enrolled.inherited_from:
        say(f"It starts from what {enrolled.inherited_from} had learned.")
    if verbose and summary.has_template:
        say(f"It has {counted(summary.sittings, 'sitting')}, method {summary.method}.")
        if summary.address:
            say("The device is paired." if summary.bonded else "The device is not paired.")
        say(enrolled.worth)
    elif enrolled.caution:
        say(enrolled.caution)
    elif summary.address and summary.kind is Kind.ECG:
        say("With login set up, it gets better each day that you type your password wearing it.")
    if summary.can.keeps_wear:
        say(
            "With login set up, type your password once while you wear it, "
            "and it unlocks until it comes off."
        )


def list_(user: options.UserOrAll = None, json: options.Json = False) -> None:

    summaries = opening.backend().run(protocol.List(user and opening.user_or_caller(user)))
    if json:
        terminal.say_json(summaries)
    elif not summaries:
        who = f"{user!r} is not" if user else "Nobody is"
        note(f"{who} enrolled. {terminal.naming(user, START)}")
    else:
        headings = ("USER", "SIGNAL", "METHOD", "SITTINGS", "LEARNED", "UPDATED", "SOURCE")
        terminal.table(headings, [_row(summary) for summary in summaries])
        show_unpaired(summaries)


def _row(held: Summary) -> tuple[object, ...]:
    signal = held.kind.name if held.can.gives_waveform else "rate (lock only)"
    source = held.source
    if held.imported:
        source += ", imported"
    elif held.bonded:
        source += ", bonded"
    updated = terminal.date(held.updated)
    return held.user, signal, held.method, held.sittings, held.learned, updated, source


def show_unpaired(summaries: Sequence[Summary]) -> None:
    for summary in (each for each in summaries if each.imported):
        remedy = terminal.naming(summary.user, PAIR_IMPORTED.format(summary.address))
        say(f"{summary.source} {UNPAIRED}. {remedy}")


def show_watches_left(earlier: Sequence[Summary], now: Sequence[Summary]) -> None:
    """Only `remove` takes the program off."""
    kept = {summary.address for summary in now}
    for old in earlier:
        if old.can.keeps_wear and not old.imported and old.address not in kept:
            note(
                f"{old.source} is no longer enrolled, but still has heartauth's program. {BY_HAND}"
            )
