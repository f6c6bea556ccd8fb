"""verify and identify."""

from typing import Annotated

import typer
from msgspec.structs import replace
from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput, Exit
from heartauthd.common.parameters import VerifyParameters
from heartauthd.common.results import Verdict
from heartauthd.common.text import note, say
from heartauthd.common.vocabulary import Decision
from heartauthd.frontend import opening, plots

EXITS = {
    Decision.MATCH: Exit.OK,
    Decision.NO_MATCH: Exit.NO_MATCH,
    Decision.UNDECIDED: Exit.UNDECIDED,
}


def verify(
    user: options.User = None,
    source: options.Source = "ble",
    profile: options.Profile = None,
    level: options.Strictness = None,
    timeout: Annotated[
        float | None,
        Option(callback=options.positive, help="Give up after this many seconds; live, 120."),
    ] = None,
    start: options.Start = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    plot: options.Plot = None,
    json: options.Json = False,
    signal: options.Signal = None,
    verbose: options.Verbose = False,
    time: options.Time = None,
) -> None:

    plots.check(plot)
    order = VerifyParameters(opening.user_or_caller(user), level, timeout, draw=plot is not None)
    choice = opening.SourceChoice(source, profile, start, duration, channel, rate, signal, time)
    with terminal.signal_progress() as on_progress:
        verdict = opening.verify(order, choice, on_progress)
    label = f"{verdict.decision} (simulated)" if verdict.simulated else verdict.decision
    if json:
        terminal.say_json(replace(verdict, drawing=None))
    else:
        say(f"{label}: {verdict.reason} ({verdict.seconds:.0f} s of signal)")
        if verbose:
            show_worth(verdict)
        elif verdict.caution and verdict.decision is not Decision.UNDECIDED:
            say(verdict.caution)
    if plot and verdict.drawing:
        plots.beats(plot, verdict.drawing, f"{verdict.user}: {label}")
    raise typer.Exit(EXITS[verdict.decision])


def show_worth(verdict: Verdict) -> None:
    if verdict.score is not None:
        say(f"The score is {verdict.score:.2f}, and the threshold {verdict.threshold:.2f}.")
    if verdict.calibrated:
        share = f"{100 * verdict.level.far:g} %"
        say(f"The {verdict.level} level is set to pass {share} of strangers at most.")
    say(verdict.worth)


def identify(
    recording: Annotated[str | None, Argument(help="A recording's path, or `sim:NAME`.")] = None,
    source: Annotated[str | None, Option(help="The same, spelt as for `verify`.")] = None,
    level: options.Strictness = None,
    start: options.Start = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    json: options.Json = False,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:

    if recording and source:
        raise BadInput("identify needs one recording")
    text = recording or source or "ble"
    choice = opening.SourceChoice(text, None, start, duration, channel, rate, signal, time)
    found = opening.identify(choice, level)
    if json:
        terminal.say_json(found)
    else:
        nobody = "unknown" if found.decision is Decision.NO_MATCH else "undecided"
        say(found.user or nobody)
        note(f"{found.reason} (simulated)" if found.simulated else found.reason)
    raise typer.Exit(EXITS[found.decision])
