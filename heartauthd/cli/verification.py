"""verify and identify."""

from typing import TYPE_CHECKING, Annotated

import typer

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput, Exit
from heartauthd.common.vocabulary import Decision

if TYPE_CHECKING:
    from heartauthd.common.results import Verdict

_EXITS = {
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
        typer.Option(callback=options.positive, help="Give up after this many seconds; live, 120."),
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
    """Check that a heart signal is this person's."""
    from msgspec.structs import replace

    from heartauthd.common.parameters import VerifyParameters
    from heartauthd.frontend import opening, plots

    plots.check(plot)
    order = VerifyParameters(opening.user_or_caller(user), level, timeout, draw=plot is not None)
    choice = opening.SourceChoice(source, profile, start, duration, channel, rate, signal, time)
    with terminal.signal_progress() as on_progress:
        verdict = opening.verify(order, choice, on_progress)
    label = f"{verdict.decision} (simulated)" if verdict.simulated else verdict.decision
    if json:
        terminal.say_json(replace(verdict, drawing=None))
    else:
        terminal.say(f"{label}: {verdict.reason} ({verdict.seconds:.0f} s of signal)")
        show_worth(verdict, verbose)
    if plot and verdict.drawing:
        plots.beats(plot, verdict.drawing, f"{verdict.user}: {label}")
    raise typer.Exit(_EXITS[verdict.decision])


def show_worth(verdict: "Verdict", verbose: bool) -> None:
    if not verbose:
        if verdict.caution and verdict.decision is not Decision.UNDECIDED:
            terminal.say(verdict.caution)
        return
    if verdict.score is not None:
        terminal.say(
            f"The score is {verdict.score:.2f}, and the threshold {verdict.threshold:.2f}."
        )
    if verdict.calibrated:
        share = f"{100 * verdict.level.far:g} %"
        terminal.say(f"The {verdict.level} level is set to pass {share} of strangers at most.")
    terminal.say(verdict.worth)


def identify(
    recording: Annotated[
        str | None, typer.Argument(help="A recording's path, or `sim:NAME`.")
    ] = None,
    source: Annotated[str | None, typer.Option(help="The same, spelt as for `verify`.")] = None,
    level: options.Strictness = None,
    start: options.Start = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    json: options.Json = False,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:
    """Name the enrolled person in a recording, or say "unknown"."""
    from heartauthd.frontend import opening

    if recording and source:
        raise BadInput("identify needs one recording")
    text = recording or source or "ble"
    choice = opening.SourceChoice(text, None, start, duration, channel, rate, signal, time)
    found = opening.identify(choice, level)
    if json:
        terminal.say_json(found)
    else:
        nobody = "unknown" if found.decision is Decision.NO_MATCH else "undecided"
        terminal.say(found.user or nobody)
        terminal.note(f"{found.reason} (simulated)" if found.simulated else found.reason)
    raise typer.Exit(_EXITS[found.decision])
