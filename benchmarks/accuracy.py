"""Measures the default method on corpora left out of its fit.

It rebuilds the plot and tables of docs/accuracy.md and those on matching in docs/measurements.md.
It writes the former's rates into the shipped models, from where `verify` and `demo` quote them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from msgspec.structs import replace

from benchmarks import corpora, weeks
from benchmarks.manual import DOCS, percent, publish, with_interval
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Experiment
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import rates_of
from heartauthd.lab.evaluation.protocols import load_corpus, load_for_fitting
from heartauthd.lab.evaluation.report import draw_det
from heartauthd.lab.evaluation.trials import Attempts
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Rates, file_name, load_background
from heartauthd.matching.beats import BeatShapes

_ANDROID_FAR = 1 / 50_000


@dataclass(frozen=True)
class Row:
    name: str
    manifest: Manifest
    protocol: Protocol
    quoted: bool = False

    def measure(self, work: Work) -> tuple[dict[str, Any], Attempts]:
        method = BeatShapes(DEFAULT_METHOD, self.manifest.kind())
        model = load_background(method.name, method.kind)
        if self.manifest.name == "wrist-days":  # The shipped model has seen it.
            other = load_for_fitting(corpora.manifest("wrist-lab"), method, work)
            model = calibration.fit(method, [other], work.seed, work)
        corpus = load_corpus(self.manifest, method, self.protocol, work)
        evaluation = Experiment(method, corpus, self.protocol, work, model).run()
        return evaluation.summary, evaluation.attempts


def rows() -> list[Row]:
    whole, aside, every = corpora.manifest, corpora.set_aside, Protocol.ALL_SESSIONS
    runners = whole("treadmill", ignore_motion=True)
    return [
        Row("heartprint, set aside, other day", aside("heartprint"), Protocol.OTHER_DAY, True),
        Row("heartprint, set aside, same day", aside("heartprint"), Protocol.SAME_DAY),
        Row("ecg-id", whole("ecg-id"), every),
        Row("ecg-id, same day", whole("ecg-id"), Protocol.SAME_DAY, quoted=True),
        Row("straps", whole("straps"), every),
        Row("electrodes", whole("electrodes"), every),
        Row("handheld, kept fifth", corpora.fifths("handheld", 4), Protocol.IMPOSTORS),
        Row("mit-bih, same wear", whole("mit-bih"), Protocol.SAME_WEAR, quoted=True),
        Row("treadmill, whole runs", runners, Protocol.IMPOSTORS),
        Row("wrist-days, same wear", whole("wrist-days"), Protocol.SAME_WEAR, quoted=True),
        Row("wrist-days, other day", whole("wrist-days"), Protocol.OTHER_DAY, quoted=True),
        Row("arms, same day", whole("arms"), Protocol.SAME_DAY),
        Row("arms, set aside, same day", aside("arms"), Protocol.SAME_DAY),
        Row("arms, other day", whole("arms"), Protocol.OTHER_DAY),
        Row("capnobase, same wear", whole("capnobase"), Protocol.SAME_WEAR),
    ]


def cells(found: dict[str, Any]) -> list[str]:
    levels = [(level, found["levels"][level]) for level in (Level.STANDARD, Level.STRICT)]
    return [
        with_interval(found, found["eer"], "eer", 1),
        *(percent(rates["frr"]) for _, rates in levels),
        *(with_interval(found, rates["far"], f"far_{level}", 2) for level, rates in levels),
        percent(found["undecided"], 0),
    ]


def strangers_of(attempts: Attempts) -> Attempts:
    return attempts.where(attempts.impostor)


def tail(attempts: Attempts, bar: float) -> list[str]:
    """Owners refused at a score of `bar`, and how the false accepts at `standard` fall."""
    strangers, owners = strangers_of(attempts), attempts.score[attempts.genuine]
    _, index = np.unique(strangers.owner, return_inverse=True)
    passed = np.bincount(index, strangers.accepted_at(Level.STANDARD))
    worst_tenth = np.sort(passed)[-max(1, len(passed) // 10) :]
    return [
        f"{len(strangers.score):,}",
        str(int((strangers.score >= bar).sum())),
        percent(float(np.mean(~(owners >= bar))), 0) if len(owners) else "",
        percent(float(np.mean(passed == 0)), 0),
        percent(worst_tenth.sum() / passed.sum(), 0) if passed.any() else "",
        percent((passed / np.bincount(index)).max()),
    ]


def stamp(kind: Kind, measured: list[Rates]) -> None:
    model = load_background(DEFAULT_METHOD, kind)
    stamped = Background(replace(model.record, measured=tuple(measured)), model.arrays)
    (shipped("backgrounds") / file_name(DEFAULT_METHOD, kind)).write_bytes(stamped.to_bytes())


def main() -> None:
    figure, work = Figure((7.5, 4.5), layout="constrained"), Work()
    axes = figure.subplots()
    main_rows: list[list[str]] = []
    other_rows: list[list[str]] = []
    tried = {}
    quoted: dict[Kind, list[Rates]] = {Kind.ECG: weeks.main(), Kind.PPG: []}
    for row in rows():
        found, attempts = row.measure(work)
        table = main_rows if row.quoted else other_rows
        table.append([row.name, str(len(set(attempts.prober))), *cells(found)])
        tried[row.name] = attempts
        if row.quoted:
            quoted[found["signal"]].append(rates_of(row.manifest.name, row.protocol, attempts))
            draw_det(axes, attempts.where(attempts.decided), row.name)
    headings = ["Tested on", "People", "EER", "Owners refused", "At `strict`", "FAR", "At `strict`"]
    publish("accuracy.md", "one-sitting", [*headings, "Undecided"], main_rows)
    publish("measurements.md", "left-out", [*headings, "Undecided"], other_rows)
    figure.legend(loc="outside right upper")
    figure.savefig(DOCS / "det.png", dpi=100, metadata={"Software": None})
    for kind, measured in quoted.items():
        stamp(kind, measured)

    crowd = strangers_of(tried["handheld, kept fifth"]).score
    bar = float(np.quantile(crowd, 1 - _ANDROID_FAR))
    headings = ["Tested on", "Strangers' attempts", "Over the bar", "Owners refused at the bar"]
    headings += ["Owners with no false accept", "Worst tenth's share", "Worst owner's FAR"]
    names = ("handheld, kept fifth", "heartprint, set aside, other day", "ecg-id")
    publish(
        "measurements.md", "tail", headings, [[name, *tail(tried[name], bar)] for name in names]
    )


if __name__ == "__main__":
    main()
