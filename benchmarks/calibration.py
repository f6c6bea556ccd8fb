"""What `background fit` gains on `heartprint`, and how that grows with the number of people."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks import corpora
from benchmarks.manual import percent, publish
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level, Protocol
from heartauthd.lab.evaluation.metrics import rates_of
from heartauthd.lab.evaluation.protocols import load_for_fitting
from heartauthd.lab.evaluation.site import Made, best_fit
from heartauthd.lab.evaluation.trials import judge, run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Rates, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Cohort

_METHOD = BeatShapes(DEFAULT_METHOD, Kind.ECG)
# How many sites are drawn of each size, for each third that is tested.
_DRAWS = {6: 3, 12: 3, 20: 3, 30: 3, 50: 3, 88: 1}
_HEADINGS = ["EER", "Refused at `strict`", "At `standard`", "FAR at `strict`", "At `standard`"]


def tested(model: Background, people: Cohort) -> Rates:
    trials = run_trials(_METHOD, model.arrays, people, [Protocol.OTHER_DAY])
    return rates_of("heartprint", Protocol.OTHER_DAY, judge(trials, _METHOD, model))


def cells(sites: Sequence[Rates]) -> list[str]:
    """The mean of several sites, with their range at `strict`."""

    def mean(figures: list[float | None], digits: int, ranged: bool = False) -> str:
        values = 100 * np.array(figures, float)
        ends = f" ({values.min():.{digits}f}–{values.max():.{digits}f})"
        return percent(values.mean() / 100, digits) + ends * (ranged and len(values) > 1)

    return [
        mean([r.eer for r in sites], 1),
        mean([r.frr[Level.STRICT] for r in sites], 0, ranged=True),
        mean([r.frr[Level.STANDARD] for r in sites], 0),
        mean([r.far[Level.STRICT] for r in sites], 2, ranged=True),
        *(
            mean([r.far[Level.STANDARD] for r in sites], 2),
            mean([r.far[Level.LENIENT] for r in sites], 1),
        ),
    ]


def main() -> None:
    work, manifest = Work(), corpora.manifest("heartprint")
    corpus, rng = load_for_fitting(manifest, _METHOD, work), np.random.default_rng(0)
    # The last third was set aside while the fit was designed.
    thirds = [corpus.people[start::3] for start in range(3)]
    shipped = [tested(load_background(DEFAULT_METHOD, Kind.ECG), third) for third in thirds]
    growth = [["None", "", *cells(shipped)]]
    for size, draws in _DRAWS.items():
        rates, own = [], 0
        for third in (third for third in thirds for _ in range(draws)):
            others = [p for p in corpus.people if p.key not in {q.key for q in third}]
            site = replace(corpus, people=[others[i] for i in rng.permutation(len(others))[:size]])
            fit = best_fit(_METHOD, [manifest], [site], work)
            rates.append(tested(fit.model, third))
            own += fit.made is not Made.KEPT
        growth.append([str(size), f"{own} of {len(rates)}", *cells(rates)])
    headings = [*_HEADINGS, "At `lenient`"]
    publish("measurements.md", "growth", ["People", "Sites with a new model", *headings], growth)

    whole = best_fit(_METHOD, [manifest], [corpus], work)
    before, after = (
        [r for r in each if r.protocol is Protocol.OTHER_DAY]
        for each in (whole.shipped, whole.rates)
    )
    rows = [
        ["All 132", "Shipped", *cells(before)],
        ["All 132", "Cross-fitted", *cells(after)],
        ["The 44 set aside", "Shipped", *cells(shipped[-1:])],
        ["The 44 set aside", "Fitted on the other 88", *cells(rates[-1:])],
    ]
    publish("measurements.md", "gain", ["Tested on", "Model", *headings], rows)


if __name__ == "__main__":
    main()
