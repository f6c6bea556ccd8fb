"""Error rates from attempts, with intervals by a bootstrap over people."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields

import numpy as np

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.trials import Trial
from heartauthd.matching.background import Background
from heartauthd.matching.decision import settle
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Floats, Mask

_RESAMPLES = 300
_LEVELS = list(Level)


@dataclass(frozen=True)
class Attempts:
    """One entry for each attempt. `score` is NaN if undecided; `accepted` has a column a level."""

    owner: np.ndarray
    prober: np.ndarray
    protocol: np.ndarray
    score: Floats
    accepted: Mask
    seconds: Floats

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
            rows.append((trial.owner, trial.prober, probe.protocol.value, best, seconds))
        owner, prober, protocol, scores, times = zip(*rows, strict=True) if rows else [()] * 5
        score = np.array(scores, float)
        accepted = score[:, None] >= [bounds[level][0] for level in _LEVELS]
        names = (np.array(column, object) for column in (owner, prober, protocol))
        return cls(*names, score, accepted, np.array(times, float))  # type: ignore[call-arg]

    @classmethod
    def joined(cls, parts: list["Attempts"]) -> "Attempts":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def where(self, mask: Mask) -> "Attempts":
        return Attempts(*(getattr(self, field.name)[mask] for field in fields(self)))

    @property
    def genuine(self) -> Mask:
        return np.asarray(self.owner == self.prober, bool)

    @property
    def decided(self) -> Mask:
        return ~np.isnan(self.score)

    def accepted_at(self, level: Level) -> Mask:
        return self.accepted[:, _LEVELS.index(level)]


def error_curve(
    scores: Floats, genuine: Mask, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """FAR and FRR at every threshold, from accepting all to accepting none."""
    order = np.argsort(scores, kind="stable")
    scores, genuine = scores[order], genuine[order]
    weights = np.ones(len(scores)) if weights is None else weights[order]
    last_of_tie = np.append(scores[1:] != scores[:-1], True)
    rejected = np.append(0, np.cumsum(weights * genuine)[last_of_tie])
    refused = np.append(0, np.cumsum(weights * ~genuine)[last_of_tie])
    return 1 - refused / refused[-1], rejected / rejected[-1]


def equal_error_rate(scores: Floats, genuine: Mask, weights: Floats | None = None) -> float | None:
    counted = np.ones(len(scores), bool) if weights is None else weights > 0
    if not (genuine & counted).any() or not (~genuine & counted).any():
        return None
    far, frr = error_curve(scores, genuine, weights)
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


def intervals_of(attempts: Attempts, seed: int) -> dict[str, list[float]]:
    """95 % intervals. People are resampled, not attempts: one person's attempts are much alike."""
    attempts = attempts.where(np.argsort(np.nan_to_num(attempts.score, nan=-np.inf)))  # type: ignore[arg-type]
    people, index = np.unique(
        np.concatenate([attempts.owner, attempts.prober]), return_inverse=True
    )
    owner, prober = np.split(index, 2)
    rng, figures = np.random.default_rng(seed), statistics(attempts)
    draws: dict[str, list[float]] = {name: [] for name in figures}
    for _ in range(_RESAMPLES):
        counts = rng.multinomial(len(people), np.full(len(people), 1 / len(people))).astype(float)
        weights = counts[owner] * np.where(owner == prober, 1, counts[prober])
        for name, statistic in figures.items():
            if (value := statistic(weights)) is not None:
                draws[name].append(value)
    return {
        name: np.quantile(values, [0.025, 0.975]).tolist()
        for name, values in draws.items()
        if values
    }
