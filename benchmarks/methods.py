"""Rebuilds the table of docs/methods.md: each paper's protocol, beside its published figure."""

import time
from typing import Any

from benchmarks import corpora
from benchmarks.manual import percent, publish
from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.plan import Plan
from heartauthd.lab.evaluation.work import SERIAL, Work

_BY_BEATS = {
    "cnn": (92.5, 94.1),
    "lstm": (96.5, 97.1),
    "gru": (95.2, 97.8),
    "blstm": (98.2, 99.3),
    "bgru": (92.1, 98.3),
}
# The method, its corpus, the corpus that this stands in for, and the published figure.
_ROWS = [
    ("acdct", "capnobase", "", "99.81 %"),
    ("acdct", "wrist-days", "15 wrists", "91.78 %"),
    ("acdct", "ecg-id", "", "97.1 %"),
    ("hrv", "wrist-days", "15 wrists", ""),
    ("gmm-hmm", "treadmill", "ST Change", "EER 11 %"),
    ("dbn", "mit-bih", "52 people", "98.3 %"),
    ("dbn-2", "mit-bih", "52 people", "98.2 %"),
    ("dbn-single", "mit-bih", "52 people", "91 %"),
    ("blstm", "ecg-id", "", "99.3 %"),
    ("blstm", "mit-bih", "", "99.5 %"),
    *((name, "mit-bih", "", "") for name in ("cnn", "lstm", "gru", "bgru")),
    *(
        (f"{name}-{beats}", "mit-bih", "", f"{figure} %")
        for name, figures in _BY_BEATS.items()
        for beats, figure in zip((3, 9), figures, strict=True)
    ),
    ("pca-lda", "ecg-id", "", "92.5 %"),
    ("pca-lda-fft", "ecg-id", "", "82 %"),
    ("ffnn", "ecg-id", "", "92.9 %"),
    ("ffnn-fft", "ecg-id", "", "87.6 %"),
]


def paper(method: str, corpus: str) -> dict[str, Any]:
    began = time.monotonic()
    summary = Plan(corpora.manifest(corpus), Protocol.PAPER, method).run(SERIAL)[0].summary
    print(
        f"{method} on {corpus}: {time.monotonic() - began:.0f} s on one core",
        summary["variants"],
        flush=True,
    )
    return summary


def main() -> None:
    runs = [(method, corpus) for method, corpus, *_ in _ROWS if not method.startswith("dbn-")]
    results = dict(zip(runs, Work().map("", paper, runs), strict=True))
    rows = []
    for method, corpus, original, published in _ROWS:
        found = results.get((method, corpus)) or results["dbn", corpus]["variants"][method]
        ours = (
            f"EER {percent(found['eer'])}"
            if published.startswith("EER")
            else percent(found["accuracy"], 2)
        )
        rows.append(
            [
                f"`{method}`",
                corpus + f", for {original}" * bool(original),
                published,
                ours,
            ]
        )
    publish(
        "methods.md",
        "all",
        ["Method", "Corpus", "Published", "Ours, same protocol"],
        rows,
    )
    variants = results["gmm-hmm", "treadmill"]["variants"]
    rows = [
        [name, percent(found["eer"]), percent(found["eer_at_rest"])]
        for name, found in variants.items()
    ]
    publish("methods.md", "lim", ["Variant", "EER, all heart rates", "EER, slowest quarter"], rows)


if __name__ == "__main__":
    main()
