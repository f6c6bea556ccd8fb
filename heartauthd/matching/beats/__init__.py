"""The default method: beat shapes, a learned metric, and a classifier of their differences.

The classifier is part of the background model. It is trained across people on how far a probe lies
from a template, never on where either lies, so it has no way to learn a sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Protocol
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import comparison, embedding, light, racing, shapes
from heartauthd.matching.beats.comparison import COUNT, MEAN, Comparer, fit_metric
from heartauthd.matching.beats.embedding import EMBEDDING, WHITENING, Directions, Wearer
from heartauthd.matching.beats.shapes import LOG_SIZE, SHAPE
from heartauthd.matching.classifier import draw_trials, fit_classifier, log_odds
from heartauthd.matching.method import (
    Arrays,
    Cohort,
    Method,
    Person,
    Sitting,
    nested,
    part,
    seed_from,
    stacked,
)
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Window

_METRIC_FOLDS = 3
_CLEAN_STRETCH = (8, 0.01)  # Its number of beats, and the squared error of their mean.


@dataclass(frozen=True)
class _Settings:
    min_beats: int
    stretch_beats: int
    shrinkage: float
    # Taken off the score, divided by the number of beats: an early stop must be surer.
    early_penalty: float


_SETTINGS = {
    Kind.ECG: _Settings(min_beats=3, stretch_beats=8, shrinkage=0.3, early_penalty=6),
    Kind.PPG: _Settings(min_beats=10, stretch_beats=15, shrinkage=0.05, early_penalty=5),
}


class Scorer:
    """Scores evidence against one template."""

    def __init__(self, template: Arrays, background: Arrays, ecg: bool) -> None:
        self.template, self.background = template, background
        whitening = part(WHITENING, background)
        self._classifier = background | whitening  # A whitening brings a line of its own.
        self._parts: list[Comparer | Directions] = [
            Comparer(template, part("metric", background), ecg)
        ]
        if network := part(EMBEDDING, background):  # PPG has none, nor has a site's older model.
            self._parts.append(Directions(network, template, whitening))

    def measures(self, evidence: Floats) -> Floats:
        return np.concatenate([each.measures(evidence) for each in self._parts], axis=1)

    def odds(self, evidence: Floats) -> Floats:
        """The log odds of the owner, for each row."""
        return log_odds(self._classifier, self.measures(evidence))


class BeatShapes(Method):
    natural_threshold = 0.0
    shuffles = 3
    takes_cohort = False

    def __init__(self, name: str, kind: Kind, network: Arrays | None = None) -> None:
        """`network` is the ECG embedding that a fit builds on. It defaults to the shipped one."""
        super().__init__(name, kind)
        self._network = network
        self._scorers: tuple[Scorer, Scorer | None] | None = None
        self._settings = _SETTINGS[kind]
        self._ecg = ecg = kind is Kind.ECG
        self.windowing = Windowing(4, 8, hop_s=2) if ecg else Windowing(6, 8, hop_s=4)
        self.min_enrolment_s = 8.0 if ecg else 30.0
        self.live_enrolment_s = 60.0 if ecg else 120.0
        self.attempt_s = 90.0 if ecg else 120.0
        self.resume_s = None if ecg else 60.0

    def features(self, window: Window, beats: Beats) -> Floats:
        return (shapes.ecg_rows if self._ecg else shapes.ppg_rows)(window, beats)

    def light(self, window: Window) -> Floats | None:
        return None if self._ecg else light.levels_of(window)

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        each = self._settings.stretch_beats
        if not self._ecg:
            return comparison.summarise(sittings, each, ecg=False) | light.template(sittings)
        template = comparison.summarise(racing.calm(sittings), each, ecg=True)
        return template | {racing.CREDENCE: np.array(racing.credence(sittings))}

    def accumulate(self, observations: Sitting) -> Floats:
        evidence = comparison.accumulate(observations)
        return evidence if self._ecg else np.hstack([evidence, light.accumulate(observations)])

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        scorer, if_racing = self._scorers_of(template, background)
        width = MEAN.start + len(template["mean"])
        evidence, levels = evidence[:, :width], evidence[:, width:]
        beats = evidence[:, COUNT]
        odds = scorer.odds(evidence) - self._settings.early_penalty / beats
        # An enrolment with a racing heart weakens the odds for the owner, but not those against.
        odds = np.minimum(odds, odds * template.get(racing.CREDENCE, 1))
        if self._ecg:
            odds[racing.both(template["mean"], evidence)] = np.nan
        if if_racing and (fast := racing.both(if_racing.template["mean"], evidence)).any():
            doubt = racing.LIKENESS + self._settings.early_penalty / beats[fast]
            odds[fast] = np.fmax(odds[fast], if_racing.odds(evidence[fast]) - doubt)
        if light.LIGHT in template and light.LIGHT in background and levels.size:
            odds += light.odds(template[light.LIGHT], background[light.LIGHT], levels)
        return np.where(beats >= self._settings.min_beats, odds, np.nan)

    def _scorers_of(self, template: Arrays, background: Arrays) -> tuple[Scorer, Scorer | None]:
        """For calm and for racing signal. They are kept, as a wear uses one template for long."""
        known = self._scorers
        if not (known and known[0].template is template and known[0].background is background):
            fast = part(racing.PART, template)
            # Seen from the centre of a site's calm hearts, all racing ones would look alike.
            if_racing = Scorer(fast, embedding.unwhitened(background), self._ecg) if fast else None
            known = self._scorers = Scorer(template, background, self._ecg), if_racing
        return known

    def best_beat_score(self, template: Arrays, background: Arrays, rows: Floats) -> float:
        """The highest score of any single beat, each taken for the mean of a clean stretch."""
        evidence = np.hstack([np.tile(_CLEAN_STRETCH, (len(rows), 1)), rows])
        return float(np.fmax.reduce(self.compare(template, background, evidence), initial=-np.inf))

    def pool(self, scores: Floats) -> Floats:
        return scores  # The evidence is already a running mean.

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        cohorts = [[p for p in cohort if p.enrolment] for cohort in cohorts]
        stretches = [{p.key: self._stretches(p)[:, SHAPE] for p in cohort} for cohort in cohorts]
        keys = sorted({key for cohort in stretches for key in cohort})
        fold_of = dict(zip(keys, rng.permutation(len(keys)) % _METRIC_FOLDS, strict=True))

        def metric_without(fold: int | None) -> Arrays:
            kept = [[s for key, s in c.items() if fold_of[key] != fold] for c in stretches]
            kept = [people for people in kept if len(people) > 1]
            if any(len(s) > 1 for people in kept for s in people):
                return nested("metric", fit_metric(kept, self._settings.shrinkage))
            if fold is None:
                raise BadInput("too few people, or too little signal, to fit a background model")
            return metric_without(None)  # There are too few people to leave any out.

        # A metric flatters the people it was fitted on, so each is measured by one without them.
        network = nested(EMBEDDING, self._embedding())
        models = [metric_without(fold) | network for fold in range(_METRIC_FOLDS)]

        def evidence_of(probe: Sitting) -> Floats:
            rows = comparison.accumulate(probe)
            return rows[rows[:, COUNT] >= self._settings.min_beats]

        def measure(person: Person, tried: Floats) -> Floats:
            template = self.enrol(person.enrolment, {}, rng)
            return Scorer(template, models[fold_of[person.key]], self._ecg).measures(tried)

        genuine, impostor = draw_trials(cohorts, evidence_of, measure, 1, rng)
        # Beside ECG's embedding, a forest only blurs the far tail.
        seed = None if self._ecg else seed_from(rng)
        # Noise, which is the first measure, excuses a distance.
        classifier = fit_classifier(genuine, impostor, favourable=0, seed=seed)
        return metric_without(None) | network | classifier

    def _embedding(self) -> Arrays:
        if self._network is not None or not self._ecg:
            return self._network or {}
        return part(EMBEDDING, load_background(DEFAULT_METHOD, self.kind).arrays)

    def wearer(self, person: Person, background: Arrays) -> Wearer:
        """What a whitening is fitted on. Their ECG is turned as their template would be."""
        means = self._stretches(person)
        turn = embedding.upright(means[:1])
        later = (p.observations for p in person.probes if p.protocol is Protocol.OTHER_DAY)
        sizes = [stacked([s])[:, LOG_SIZE].mean() for s in (person.enrolment[0], *later) if s]
        directions = embedding.embed(part(EMBEDDING, background), means, turn)
        return Wearer(directions, float(sizes[0]), np.array(sizes[1:]))

    def _stretches(self, person: Person) -> Floats:
        each = self._settings.stretch_beats
        means = np.concatenate(
            [comparison.stretch_means(stacked([s]), each, 4) for s in person.sittings()]
        )
        return comparison.facing(means, means[0, SHAPE]) if self._ecg else means
