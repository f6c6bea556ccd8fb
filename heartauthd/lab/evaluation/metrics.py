"""Error rates from attempts, with intervals by a bootstrap over people."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields

import numpy as np

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.trials import Trial
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background
from heartauthd.matching.method import Method
from heartauthd.matching.verification import settle
from heartauthd.signals.samples import Floats, Indices, Mask

_RESAMPLES = 300
_TAIL = 0.025
_LEVELS = list(Level)
_UNLESS_GIVEN = {"probe": np.array("", object), "enrolled": True, "repeat": 0, "fold": 0}


@dataclass(frozen=True)
class Attempts:
    """One entry for each attempt. `score` is NaN if undecided; `accepted` has a column a level.

    `enrolled` is whether the owner has a template. A protocol that is repeated, as over several
    shuffles into folds, tries each probe again in every `repeat`.
    """

    owner: np.ndarray
    prober: np.ndarray
    protocol: np.ndarray
    score: Floats
    accepted: Mask
    seconds: Floats
    probe: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    enrolled: Mask = field(default_factory=lambda: np.empty(0, bool))
    repeat: Indices = field(default_factory=lambda: np.empty(0, int))
    fold: Indices = field(default_factory=lambda: np.empty(0, int))

    def __post_init__(self) -> None:
        for name, value in _UNLESS_GIVEN.items():
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.score), value))

    @classmethod
    def judged(cls, trials: Iterable[Trial], method: Method, background: Background) -> "Attempts":
        bounds = {level: background.bounds(method, level) for level in Level}
        accept, reject = bounds[Level.STANDARD]
        rows = []
        for trial in trials:
            probe, best = trial.probe, settle(trial.scores, reject=reject).score
            stop = settle(trial.scores, accept, reject).stopped_at
            seconds = (
                probe.length_s if stop is None else probe.observations[stop].end_s - probe.start_s
            )
            names = (trial.owner, trial.prober, probe.protocol.value, trial.probe_name)
            rows.append((*names, best, seconds, trial.enrolled))
        *texts, scores, times, enrolled = zip(*rows, strict=True) if rows else [()] * 7
        owner, prober, protocol, name = (np.array(column, object) for column in texts)
        score = np.array(scores, float)
        accepted = score[:, None] >= [bounds[level][0] for level in _LEVELS]
        times_s, has_template = np.array(times, float), np.array(enrolled, bool)
        return cls(owner, prober, protocol, score, accepted, times_s, name, has_template)

    @classmethod
    def joined(cls, parts: list["Attempts"]) -> "Attempts":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def where(self, mask: Mask) -> "Attempts":
        return Attempts(*(getattr(self, f.name)[mask] for f in fields(self)))

    @property
    def genuine(self) -> Mask:
        return np.asarray(self.owner == self.prober, bool)

    @property
    def decided(self) -> Mask:
        return ~np.isnan(self.score)

    def accepted_at(self, level: Level) -> Mask:
        return self.accepted[:, _LEVELS.index(level)]


def equal_error_rate(scores: Floats, genuine: Mask, weights: Floats | None = None) -> float | None:
    """Where the two error rates cross. scikit-learn's `roc_curve` gives the same rates, but takes
    2 to 20 times as long, and each interval asks for hundreds."""
    order = np.argsort(scores, kind="stable")
    scores, genuine = scores[order], genuine[order]
    weights = np.ones(len(scores)) if weights is None else weights[order]
    if not weights[genuine].any() or not weights[~genuine].any():
        return None
    last_of_tie = np.append(scores[1:] != scores[:-1], True)
    owners_below = np.append(0, np.cumsum(weights * genuine)[last_of_tie])
    impostors_below = np.append(0, np.cumsum(weights * ~genuine)[last_of_tie])
    far, frr = 1 - impostors_below / impostors_below[-1], owners_below / owners_below[-1]
    after = int(np.argmax(frr >= far))
    gap_before, gap_after = far[after - 1] - frr[after - 1], frr[after] - far[after]
    share = gap_before / (gap_before + gap_after)
    return float(frr[after - 1] + share * (frr[after] - frr[after - 1]))


Statistic = Callable[[Floats], float | None]


def statistics(attempts: Attempts) -> dict[str, Statistic]:
    """Each figure as a function of the attempts' weights.

    An undecided probe counts against the product wherever it can: it is a false rejection, and
    it does not dilute the false-accept rate. `eer_all` gives it the lowest score.
    """
    genuine, decided = attempts.genuine, attempts.decided

    def share(hits: Mask, among: Mask) -> Statistic:
        return lambda w: float(w[among] @ hits[among] / w[among].sum()) if w[among].any() else None

    lowest = np.where(decided, attempts.score, -np.inf)
    figures: dict[str, Statistic] = {
        "eer": lambda w: equal_error_rate(lowest, genuine, w * decided),
        "eer_all": lambda w: equal_error_rate(lowest, genuine, w * (decided | genuine)),
        "undecided": share(~decided, genuine if genuine.any() else ~genuine),
    }
    for level in Level:
        figures[f"far_{level}"] = share(attempts.accepted_at(level), ~genuine & decided)
        figures[f"frr_{level}"] = share(~attempts.accepted_at(level), genuine)
    return figures


def figures_of(attempts: Attempts) -> dict[str, float | None]:
    weights = np.ones(len(attempts.score))
    return {name: statistic(weights) for name, statistic in statistics(attempts).items()}


def intervals_of(attempts: Attempts, work: Work) -> dict[str, list[float]]:
    """95 % intervals, by a bootstrap that is widened to take in what it cannot know.

    It only ever draws errors that happened, so with none it would give 0 to 0, and with one or
    two it would promise more than a flawless result does.
    """
    shares = unseen_shares(attempts)
    return {
        name: [min(ends[0], 1 - shares[name]), max(ends[1], shares[name])]
        for name, draws in resampled(attempts, work).items()
        if (ends := middle_of(draws))
    }


def resampled(attempts: Attempts, work: Work) -> dict[str, Floats]:
    """Each figure in each resample, or NaN. People are resampled, not attempts: one person's
    attempts are much alike. The same people and seed give the same resamples, for any method."""
    attempts = attempts.where(np.argsort(np.nan_to_num(attempts.score, nan=-np.inf)))  # type: ignore[arg-type]
    people, owner, prober = _numbered(attempts)
    rng, figures = np.random.default_rng(work.seed), statistics(attempts)
    draws = []
    for _ in work.counted("estimating intervals", range(_RESAMPLES)):
        counts = rng.multinomial(people, np.full(people, 1 / people)).astype(float)
        weights = counts[owner] * np.where(owner == prober, 1, counts[prober])
        draws.append([statistic(weights) for statistic in figures.values()])
    return dict(zip(figures, np.array(draws, float).T, strict=True))


def middle_of(draws: Floats) -> list[float] | None:
    known = draws[~np.isnan(draws)]
    return np.quantile(known, [_TAIL, 1 - _TAIL]).tolist() if len(known) else None


def unseen_shares(attempts: Attempts) -> dict[str, float]:
    """For each figure, the highest error rate at which a sample of this size may show no error.

    That is Clopper and Pearson's bound. More tries by the same people add little, so it counts
    owners for a rate of rejection, and pairs of people for a rate of false accepts.
    """
    people, owner, prober = _numbered(attempts)
    pair = np.minimum(owner, prober) * people + np.maximum(owner, prober)
    genuine, decided = attempts.genuine, attempts.decided

    def bound(units: Indices) -> float:
        return 1 - _TAIL ** (1 / max(1, len(np.unique(units))))

    far, frr = bound(pair[~genuine & decided]), bound(owner[genuine])
    return {
        "eer": max(far, bound(owner[genuine & decided])),
        "eer_all": max(far, frr),
        "undecided": frr if genuine.any() else bound(prober),
        **{f"far_{level}": far for level in Level},
        **{f"frr_{level}": frr for level in Level},
    }


def _numbered(attempts: Attempts) -> tuple[int, Indices, Indices]:
    """How many people there are, and the number of each attempt's owner and prober."""
    number = {key: n for n, key in enumerate(sorted({*attempts.owner, *attempts.prober}))}
    owner, prober = (
        np.array([number[key] for key in keys], int) for keys in (attempts.owner, attempts.prober)
    )
    return len(number), owner, prober
