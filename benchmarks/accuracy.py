"""Rebuilds the tables and the plot of docs/accuracy.md."""

from typing import Any

from matplotlib.figure import Figure

from benchmarks import corpora
from benchmarks.manual import DOCS, percent, publish
from heartauthd.common.vocabulary import DEFAULT_METHOD, Protocol
from heartauthd.lab.evaluation.plan import Plan
from heartauthd.lab.evaluation.report import draw_det
from heartauthd.lab.evaluation.work import Work

_OWN = [
    ("ecg-id", Protocol.SAME_DAY, DEFAULT_METHOD),
    ("ecg-id", Protocol.OTHER_DAY, DEFAULT_METHOD),
    ("ecg-id", Protocol.ALL_SESSIONS, DEFAULT_METHOD),
    ("capnobase", Protocol.SAME_WEAR, DEFAULT_METHOD),
    ("wrist-days", Protocol.SAME_WEAR, DEFAULT_METHOD),
    ("wrist-days", Protocol.OTHER_DAY, DEFAULT_METHOD),
    ("wrist-days", Protocol.SAME_WEAR, "acdct"),
]
_LUDB = [f"ludb@{lead}" for lead in ("i", "ii", "v2", "v4", "v5")]
_UNSEEN = [
    ("capnobase", Protocol.SAME_WEAR, ["wrist-days", "wrist-lab"]),
    ("treadmill", Protocol.SAME_WEAR, ["ecg-id", "mit-bih", *_LUDB]),
    ("treadmill", Protocol.IMPOSTORS, ["ecg-id", "mit-bih", *_LUDB]),
    ("mit-bih", Protocol.SAME_WEAR, ["ecg-id", *_LUDB]),
    *((f"ludb@v{lead}", Protocol.IMPOSTORS, ["ecg-id", "mit-bih"]) for lead in range(1, 7)),
]


def with_interval(summary: dict[str, Any], key: str, interval: str) -> str:
    low, high = summary["intervals"][interval]
    return f"{percent(summary[key], 2)} ({100 * low:.1f}–{100 * high:.1f})"


def main() -> None:
    figure, rows = Figure((7.5, 4.5), layout="constrained"), []
    axes = figure.subplots()
    for corpus, protocol, method in _OWN:
        evaluation = Plan(corpora.manifest(corpus), protocol, method).run(Work())
        found, attempts = evaluation.summary, evaluation.attempts
        name = f"{corpus}, {protocol}" + f", {method}" * (method != DEFAULT_METHOD)
        assert attempts
        draw_det(axes, attempts.where(attempts.decided), name)
        rates = (percent(found[key]) for key in ("eer_all", "far", "frr", "undecided"))
        failures = f"{found['failures_to_enrol']} of {found['people']}"
        rows.append(
            [
                name,
                with_interval(found, "eer", "eer"),
                *rates,
                failures,
                f"{found['seconds']['owner']:.0f} s",
            ]
        )
    headings = [
        "Corpus, protocol",
        "EER",
        "EER with undecided",
        "FAR",
        "FRR",
        "Undecided",
        "Cannot enrol",
        "Signal used",
    ]
    publish("accuracy.md", "own", headings, rows)
    figure.legend(loc="outside right upper")
    figure.savefig(DOCS / "det.png", dpi=100, metadata={"Software": None})

    rows = []
    for corpus, protocol, others in _UNSEEN:
        manifest = corpora.manifest(corpus, ignore_motion=corpus == "treadmill")
        found = (
            Plan(manifest, protocol, DEFAULT_METHOD, [*map(corpora.manifest, others)], unseen=True)
            .run(Work())
            .summary
        )
        strict = percent(found["levels"]["strict"]["far"], 2)
        rows.append(
            [
                f"{corpus}, {protocol}",
                str(found["impostor_attempts"]),
                with_interval(found, "far", "far_standard"),
                strict,
                percent(found["frr"]),
            ]
        )
    publish(
        "accuracy.md",
        "unseen",
        ["Left out of the fit", "Impostor attempts", "FAR", "FAR at strict", "FRR"],
        rows,
    )


if __name__ == "__main__":
    main()
