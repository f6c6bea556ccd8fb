"""Measures `acdct` as a verifier, and as further evidence for `beats`, for docs/thesis.md.

It also draws that page's picture, from simulated wrists.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft, stats

from benchmarks import corpora
from benchmarks.manual import DOCS, percent, publish, with_interval
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Experiment
from heartauthd.lab.evaluation.metrics import equal_error_rate
from heartauthd.lab.evaluation.protocols import Corpus, load_corpus
from heartauthd.lab.evaluation.trials import run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Method, Observation, build_template, stacked
from heartauthd.matching.observer import Observer, observations_of, windows_of
from heartauthd.matching.thesis import AcDct, autocorrelation
from heartauthd.signals.samples import Motion, Samples, Window
from heartauthd.sources.simulator import simulate

ACDCT, BEATS = AcDct("acdct", Kind.PPG), BeatShapes("beats", Kind.PPG)
_WRISTS = ("wrist-days", "wrist-lab")
_WEIGHT = 0.3
# `acdct` was fitted on three impostors for each owner, so its log odds lie lower.
_OFFSET = 1.5
_SERIES = ("signal", "first derivative", "second derivative")


def read(method: Method, names: Sequence[str], work: Work) -> dict[str, Corpus]:
    return {n: load_corpus(corpora.manifest(n), method, Protocol.SAME_WEAR, work) for n in names}


def third(corpus: Corpus, aside: bool) -> Corpus:
    return replace(corpus, people=[p for n, p in enumerate(corpus.people) if (n % 3 == 2) == aside])


def as_a_verifier(read: dict[str, Corpus], work: Work) -> dict[str, Background]:
    """Returns the model that each corpus of wrists gives by itself."""
    days, lab = (read[name] for name in _WRISTS)
    tuned = calibration.fit(ACDCT, [third(days, False), third(lab, False)], 0, work)
    alone = {name: calibration.fit(ACDCT, [read[name]], 0, work) for name in _WRISTS}
    rows = []
    for name, corpus, fitted_on, model in [
        ("`wrist-days`, set aside", third(days, True), "The other wrists", tuned),
        ("`wrist-lab`, set aside", third(lab, True), "The other wrists", tuned),
        ("`shifts`", read["shifts"], "The other wrists", tuned),
        ("`capnobase`", read["capnobase"], "The other wrists", tuned),
        ("`wrist-days`", days, "`wrist-lab`", alone["wrist-lab"]),
        ("`wrist-lab`", lab, "`wrist-days`", alone["wrist-days"]),
    ]:
        found = Experiment(ACDCT, corpus, Protocol.SAME_WEAR, work, model).run().summary
        row = [name, str(found["people"]), fitted_on, percent(found["eer"], 0)]
        row.append(percent(found["undecided"], 0))
        for level in (Level.STANDARD, Level.LENIENT):
            rates = found["levels"][level]
            row.append(with_interval(found, rates["frr"], f"frr_{level}", 0))
            row.append(percent(rates["far"], 2))
        rows.append(row)
    headings = ["Tested on", "People", "Fitted on", "EER", "Undecided", "Refused", "FAR"]
    publish("thesis.md", "verifier", [*headings, "Refused at `lenient`", "FAR"], rows)
    return alone


def as_further_evidence(
    by_acdct: dict[str, Corpus], models: dict[str, Background], work: Work
) -> None:
    """Each score of `beats` is blended with the latest of `acdct` in the same attempt."""
    by_beats, rows = read(BEATS, _WRISTS, work), []
    for tested, other in (_WRISTS, _WRISTS[::-1]):
        model = BEATS.fit_background([by_beats[other].people], np.random.default_rng(0))
        genuine, alone, blended = [], [], []
        for trial, further in zip(
            run_trials(BEATS, model, by_beats[tested].people),
            run_trials(ACDCT, models[other].arrays, by_acdct[tested].people),
            strict=True,
        ):
            ends_s = [o.end_s for o in further.probe.observations[: len(further.scores)]]
            now_s = [o.end_s for o in trial.probe.observations[: len(trial.scores)]]
            latest = np.append(np.nan, further.scores)[np.searchsorted(ends_s, now_s, "right")]
            added = np.where(np.isnan(latest), trial.scores, latest + _OFFSET)
            genuine.append(trial.genuine)
            alone.append(np.fmax.reduce(trial.scores, initial=-np.inf))
            blend = (1 - _WEIGHT) * trial.scores + _WEIGHT * added
            blended.append(np.fmax.reduce(blend, initial=-np.inf))
        rows.append([f"`{tested}`", *(c for s in (alone, blended) for c in _errors(s, genuine))])
    headings = ["Tested on", "EER of `beats`", "Refused", "EER with AC/DCT", "Refused"]
    publish("thesis.md", "further", headings, rows)


def _errors(highest: Sequence[float], is_genuine: Sequence[bool]) -> list[str]:
    """The EER, and the owners refused at the threshold that passes 1 % of these strangers."""
    scores, genuine = np.array(highest), np.array(is_genuine)
    decided = np.isfinite(scores)
    threshold = np.quantile(scores[decided & ~genuine], 0.99)
    eer = equal_error_rate(scores[decided], genuine[decided])
    return [percent(eer), percent(float(np.mean(scores[genuine] <= threshold)))]


def draw_chain() -> None:
    figure = Figure((10, 9.5), layout="constrained")
    panels = figure.subplot_mosaic("11;23;45;67")
    window = _draw_gate(panels["1"])
    _draw_features(panels, window)
    _draw_scores(panels["6"], panels["7"])
    figure.savefig(DOCS / "thesis.png", dpi=80, metadata={"Software": None})


def _draw_gate(axes: Axes) -> Window:
    """Returns the window that the next panels follow."""
    alice = simulate("alice", Kind.PPG)
    events = list(alice.events(20, 40))
    steps = list(Observer(ACDCT, alice.sensor).run(events))
    window = [step.reading.window for step in steps if step.reading][1]
    heart = np.concatenate([e.values[:, 0] for e in events if isinstance(e, Samples)])
    motion = np.concatenate([e.magnitude_g for e in events if isinstance(e, Motion)])
    axes.plot(np.linspace(20, 60, len(heart)), stats.zscore(heart), lw=0.8, label="green LED")
    axes.plot(np.linspace(20, 60, len(motion)), 6 * motion - 1, "k", lw=0.8, label="acceleration")
    moving = [step.second for step in steps if not step.still]
    axes.axvspan(moving[0].start_s, moving[-1].end_s, color="tab:red", alpha=0.2, label="dropped")
    axes.axvspan(window.start_s, window.end_s, color="tab:green", alpha=0.2, label="one window")
    axes.set(title="1. The motion gate", xlabel="seconds", yticks=[], xlim=(20, 60), ylim=(-5, 11))
    axes.legend(loc="upper right", ncols=4)
    return window


def _draw_features(panels: dict[str, Axes], window: Window) -> None:
    raw = window.values[:, 0]
    record = ACDCT.filtered(raw, window.rate_hz)
    # The filters delay the signal by half of the 3 s that they cut.
    times_s = 1.5 + np.arange(len(record)) / ACDCT.rate_hz
    panels["2"].plot(np.arange(len(raw)) / window.rate_hz, stats.zscore(raw), "0.7", label="window")
    panels["2"].plot(times_s, record, label="record")
    panels["2"].set(title="2. Z-score and FIR filters", xlabel="seconds", ylim=(-2.6, 2.8))
    panels["2"].legend(loc="upper right", ncols=2)
    for order, name in enumerate(_SERIES):
        values = np.diff(record, order)
        panels["3"].plot(times_s[order:], stats.zscore(values) - 7 * order, lw=1)
        correlation = autocorrelation(values, ACDCT.recipe.lags)
        panels["4"].plot(correlation, ".-", label=name)
        cosines = fft.dct(correlation, norm="ortho")[:12]
        panels["5"].bar(np.arange(1, 13) + 0.27 * (order - 1), cosines, 0.27)
    panels["3"].set(title="3. Two derivatives", xlabel="seconds", yticks=[])
    panels["4"].set(title="4. Autocorrelation", xlabel="lag, in samples of 10 ms")
    panels["4"].legend()
    panels["5"].axvspan(ACDCT.recipe.coefficients + 0.5, 12.5, color="0.9", zorder=0)
    panels["5"].text(9.5, 1.5, "dropped", ha="center")
    panels["5"].set(title="5. Cosine transform", xlabel="coefficient", xlim=(0.5, 12.5))


def _draw_scores(features: Axes, scores: Axes) -> None:
    def heard(name: str, start_s: float) -> list[Observation]:
        person = simulate(name, Kind.PPG)
        windows = windows_of(person.sensor, person.events(start_s, 120), ACDCT.windowing)
        return observations_of(ACDCT, list(windows))

    model = load_background(ACDCT.name, ACDCT.kind)
    template = build_template(ACDCT, [heard("alice", 0)], model.arrays)
    for name, colour in (("alice", "tab:purple"), ("mallory", "tab:red"), ("carol", "tab:gray")):
        probe = heard(name, 600)
        features.plot(*stacked([probe])[:, 1:3].T, ".", color=colour, label=name)
        heard_s = [observation.end_s - 600 for observation in probe]
        scores.plot(heard_s, ACDCT.scores(template, model.arrays, probe), color=colour)
    features.plot(*template["mean"][0, 1:3], "k+", ms=16, label="Alice's template")
    features.set(title="6. Each record's features", xlabel="coefficient 2", ylabel="coefficient 3")
    features.legend()
    threshold, _ = model.bounds(ACDCT, Level.STANDARD)
    scores.axhline(threshold, color="k", ls=":")
    scores.text(118, threshold - 0.9, "threshold of standard", ha="right")
    scores.set(title="7. The forest's score", xlabel="seconds", ylabel="log odds of Alice")


def main() -> None:
    work = Work()
    by_acdct = read(ACDCT, (*_WRISTS, "capnobase", "shifts"), work)
    as_further_evidence(by_acdct, as_a_verifier(by_acdct, work), work)
    draw_chain()


if __name__ == "__main__":
    main()
