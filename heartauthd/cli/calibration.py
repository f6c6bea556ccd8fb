"""background fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.cli.research import MANIFEST_HELP, Jobs, Seed, say_what_is_read
from heartauthd.common.errors import BadInput
from heartauthd.common.files import check_output, write_output
from heartauthd.common.locations import Home
from heartauthd.common.text import percent, say
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level

if TYPE_CHECKING:
    from heartauthd.lab.evaluation.site import Fit

background = typer.Typer(no_args_is_help=True)


@background.command()
def fit(
    manifests: Annotated[list[str], Argument(help=MANIFEST_HELP)],
    method: options.Method = None,
    output: Annotated[
        Path | None, Option(help="The folder to write to. Defaults to the one in use.")
    ] = None,
    rate: options.Rate = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    signal: options.Signal = None,
    profile: Annotated[
        str | None,
        Option(help="The profile of the device that made the recordings. No other will use it."),
    ] = None,
    time: options.Time = None,
) -> None:
    """Fit statistics and thresholds on these people, and measure their error rates."""
    from heartauthd.lab.evaluation.manifest import parse_manifest_argument
    from heartauthd.lab.evaluation.site import fit_site
    from heartauthd.lab.evaluation.work import Work
    from heartauthd.matching.background import file_name
    from heartauthd.matching.catalogue import load_method

    corpora = [parse_manifest_argument(m, rate, signal=signal, time=time) for m in manifests]
    say_what_is_read(corpora)
    chosen = load_method(method or DEFAULT_METHOD, corpora[0].kind())
    home = Home.for_commands()
    if profile is not None:
        _check_profile(profile, chosen.kind, home)
    path = (output or home.backgrounds) / file_name(chosen.name, chosen.kind, profile)
    try:
        if not output and home.settings == home.data:
            home.data.mkdir(0o700, parents=True, exist_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make {path.parent}: {error.strerror}") from error
    check_output(path)
    with terminal.job_progress() as on_progress:
        fitted = fit_site(chosen, corpora, profile, Work(seed, jobs or -1, on_progress))
    write_output(path, fitted.model.to_bytes(), 0o644)
    _print_rates(fitted)
    say(f"Wrote {path}. {fitted.model.worth()}")
    _say_what_was_made(fitted)
    for level in (level for level in Level if not fitted.model.offers(level)):
        say(f"The level {level} is beyond this model, so `verify` will not use it.")
    say(_where_it_is_used(fitted))
    if not output:
        say("A daemon that is running takes it up when you restart it.")


def _check_profile(name: str, kind: Kind, home: Home) -> None:
    from heartauthd.bluetooth.profiles import Catalogue

    profile = Catalogue.load(home.profiles).get(name)
    if not profile.can.gives_waveform or profile.heart.kind is not kind:
        raise BadInput(f"the recordings hold {kind.name}, which the profile {name} does not give")


def _print_rates(fitted: "Fit") -> None:
    rows = []
    for r in fitted.rates:
        figures = (r.eer, r.far[Level.STANDARD], r.frr[Level.STANDARD], r.undecided)
        rows.append((r.corpus, r.protocol, r.people, *map(percent, figures)))
    terminal.table(("CORPUS", "PROTOCOL", "PEOPLE", "EER", "FAR", "FRR", "UNDECIDED"), rows)


def _say_what_was_made(fitted: "Fit") -> None:
    from heartauthd.lab.evaluation.site import MIN_TO_ADAPT, Made
    from heartauthd.matching.background import STRONG_PEOPLE, load_background

    record = fitted.model.record
    if fitted.made is Made.KEPT:
        say(
            "It is the shipped model, unchanged: these people do not show that its thresholds are "
            "too low, or that a model of their own is better. That takes at least "
            f"{MIN_TO_ADAPT[record.kind]} people, with enough signal to enrol and to try again."
        )
        return
    if fitted.made is Made.RAISED:
        say("It is the shipped model with higher thresholds, since strangers passed too often.")
    now = {(r.corpus, r.protocol): r.frr[Level.STRICT] for r in fitted.rates}
    for r in (r for r in fitted.shipped if r.frr[Level.STRICT] is not None):
        say(
            f"At strict it refuses {percent(now.get((r.corpus, r.protocol)))} of owners' "
            f"{r.protocol} tries in {r.corpus}; the shipped model refuses "
            f"{percent(r.frr[Level.STRICT])}."
        )
    if not fitted.model.strong and load_background(record.method, record.kind).strong:
        say(
            "With the shipped model a match can stand in for the password, and with this one it "
            f"cannot. That needs good rates from {STRONG_PEOPLE} people on a second day. "
            "Remove the file to go back."
        )


def _where_it_is_used(fitted: "Fit") -> str:
    kind, origin = fitted.model.record.kind.name, fitted.model.record.origin
    assert origin
    rates = " or ".join(map(str, sorted({round(rate) for rate in origin.rates_hz})))
    if origin.profile:
        return (
            f"It is used for devices of the profile {origin.profile}, and for recordings of "
            f"{kind} at {rates} Hz that name no profile."
        )
    return (
        f"It is used for all {kind} at {rates} Hz. If another kind of sensor here has that rate, "
        "remove it and fit again with --profile."
    )
