"""evaluate, thesis and methods."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common.locations import Home
from heartauthd.common.text import note, percent, say
from heartauthd.common.vocabulary import Protocol
from heartauthd.frontend.evaluation import Evaluated, Outputs

if TYPE_CHECKING:
    from heartauthd.lab.evaluation.manifest import Manifest
    from heartauthd.matching.background import Rates

MANIFEST_HELP = "A CSV of `person,session,day,path`. `PATH@CHANNEL` chooses a lead."
Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="The seed of every random choice.")]
Jobs = Annotated[int | None, Option(min=1, help="Processes to use. Defaults to all cores.")]
Quick = Annotated[
    bool, Option("--quick", help="A rough result of Santos's protocol, from far less work.")
]
_ON_COMPARING = (
    "Each figure is followed by its corpus, and by the number of people in brackets.",
    "Corpora differ more than methods do, so never compare figures from two of them.",
    "To compare methods: heartauth evaluate MANIFEST --protocol P --method A --method B",
)


def evaluate(
    manifest: Annotated[str, Argument(help=MANIFEST_HELP)],
    protocol: Annotated[Protocol, Option(help="How enrolment and probes are chosen.")],
    method: Annotated[
        list[str] | None,
        Option(
            help="One of `heartauth methods`, or your own function or class as MODULE:NAME. "
            "Repeat it to compare methods on the same trials. Defaults to beats."
        ),
    ] = None,
    report: Annotated[Path | None, Option(help="Write an HTML page with the curves.")] = None,
    others: Annotated[
        list[str] | None, Option("--with", metavar="MANIFEST", help="Also fit on these people.")
    ] = None,
    unseen: Annotated[
        bool, Option("--unseen", help="Fit only on --with: test a sensor never seen.")
    ] = False,
    installed: Annotated[
        bool,
        Option("--installed", help="Test the installed model, on people it was not fitted on."),
    ] = False,
    sittings: Annotated[int, Option(min=1, max=6, help="Enrol from this many recordings.")] = 1,
    ignore_motion: Annotated[bool, Option("--ignore-motion", help="Open the motion gate.")] = False,
    channel: options.Channel = None,
    rate: options.Rate = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: options.Json = False,
    signal: options.Signal = None,
    scores: Annotated[
        Path | None, Option(help="Write every trial of every method into this CSV file.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the DET plot into this .png, .svg or .pdf file.")
    ] = None,
    time: options.Time = None,
    record_seconds: Annotated[
        int | None, Option(min=3, max=60, help="The length of a record, for acdct and hrv.")
    ] = None,
    coefficients: Annotated[
        int | None, Option(min=1, max=20, help="How many DCT coefficients acdct keeps.")
    ] = None,
    derivatives: Annotated[
        bool | None,
        Option(
            "--derivatives/--no-derivatives",
            help="Whether acdct also takes two derivatives. It does for PPG.",
            show_default=False,
        ),
    ] = None,
    paper: Annotated[
        Literal["santos", "lim-hmm", "lim-dbn", "lynn", "cordes"] | None,
        Option(help="Whose protocol `paper` is, for your own method. Defaults to santos."),
    ] = None,
    quick: Quick = False,
) -> None:
    from heartauthd.lab.evaluation.manifest import parse_manifest_argument
    from heartauthd.lab.evaluation.plan import Plan
    from heartauthd.lab.evaluation.work import Work

    named = f"{manifest}@{channel}" if channel else manifest
    plan = Plan(
        parse_manifest_argument(named, rate, ignore_motion, signal, time),
        protocol,
        method or (),
        others=[
            parse_manifest_argument(other, rate, False, signal, time) for other in others or ()
        ],
        unseen=unseen,
        installed=installed,
        sittings=sittings,
        record_seconds=record_seconds,
        coefficients=coefficients,
        derivatives=derivatives,
        paper=paper,
        quick=quick,
    )
    outputs = Outputs(report, scores, plot)
    outputs.check(plan)
    say_what_is_read([plan.manifest])
    # What a researcher's code prints is no part of the result.
    with redirect_stdout(sys.stderr), terminal.job_progress() as on_progress:
        result = Evaluated(plan.run(Work(seed, jobs or -1, on_progress)))
    if json:
        terminal.say_json(result.summary)
    else:
        print(result)
    outputs.write(result)


def thesis(
    manifest: Annotated[str, Argument(help=MANIFEST_HELP)],
    like: Annotated[
        Literal["wrists", "capnobase", "capnobase-ecg", "ecg-id"] | None,
        Option(help="Which of his data to compare with. Defaults to that most like yours."),
    ] = None,
    quick: Quick = False,
    channel: options.Channel = None,
    rate: options.Rate = None,
    signal: options.Signal = None,
    time: options.Time = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: options.Json = False,
) -> None:
    from heartauthd.lab.evaluation.manifest import parse_manifest_argument
    from heartauthd.lab.evaluation.papers import grid
    from heartauthd.lab.evaluation.work import Work

    named = f"{manifest}@{channel}" if channel else manifest
    corpus = parse_manifest_argument(named, rate, signal=signal, time=time)
    say_what_is_read([corpus])
    if not quick:
        note("The full grid grows thousands of forests. For a rough one, use --quick.")
    with terminal.job_progress() as on_progress:
        result = grid.run_grid(corpus, like, quick, Work(seed, jobs or -1, on_progress))
    if json:
        return terminal.say_json(result)
    for line in grid.captions(result):
        say(line)
    for title, (headings, *rows) in grid.tables(result):
        say()
        say(title)
        terminal.table(headings, rows)


def say_what_is_read(corpora: "list[Manifest]") -> None:
    """Of each corpus's first recording."""
    for corpus in corpora:
        if inferred := corpus.first().describe():
            note(inferred)


def methods(json: options.Json = False) -> None:
    from heartauthd.matching.background import load_background
    from heartauthd.matching.catalogue import METHODS

    protocols = (Protocol.SAME_WEAR, Protocol.SAME_DAY, Protocol.OTHER_DAY)
    found, rows = [], []
    for name, entry in METHODS.items():
        for kind in entry.kinds:
            model = load_background(name, kind, Home.for_commands().backgrounds)
            measured = {protocol: model.rates(protocol) for protocol in protocols}
            calibrated = model.record.calibration is not None
            found.append(
                {
                    "method": name,
                    "signal": kind,
                    "eer": {p: rates and rates.eer for p, rates in measured.items()},
                    "measured_on": {
                        p: rates and {"corpus": rates.corpus, "people": rates.people}
                        for p, rates in measured.items()
                    },
                    "calibrated": calibrated,
                    "needs_torch": entry.needs_torch,
                    "source": entry.source,
                    "citations": entry.citations,
                }
            )
            notes = entry.source
            if not calibrated:
                notes += ", uncalibrated"
            if entry.needs_torch:
                notes += ", needs PyTorch"
            rows.append((name, kind.name, *map(_with_its_corpus, measured.values()), notes))
    if json:
        return terminal.say_json(found)
    terminal.table(("METHOD", "SIGNAL", *(f"EER {p}" for p in protocols), "SOURCE"), rows)
    citations = dict.fromkeys(each for entry in METHODS.values() for each in entry.citations)
    for line in ("", *_ON_COMPARING, "", *citations):
        say(line)


def _with_its_corpus(rates: "Rates | None") -> str:
    return f"{percent(rates.eer):>7} {rates.corpus} ({rates.people})" if rates else f"{'-':>7}"
