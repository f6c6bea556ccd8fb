"""Error rates from attempts, and the differences between methods, each with its interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from heartauthd.common.vocabulary import Level, Protocol
from heartauthd.lab.evaluation.trials import Attempts
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Rates
from heartauthd.signals.samples import Floats, Indices, Mask

_RESAMPLES = 300
_TAIL = 0.025
Figures = dict[str, float | None]
Intervals = dict[str, list[float]]


@dataclass(frozen=True)
class Evaluation:
    """`summary` is what `--json` prints."""

    summary: dict[str, Any]
    attempts: Attempts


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


def undecided_lowest(scores: Floats) -> Floats:
    return np.where(np.isnan(scores), -np.inf, scores)


def figures_of(attempts: Attempts, weights: Floats | None = None) -> Figures:
    """An undecided probe counts against the product wherever it can: it is a false rejection, and
    it does not dilute the false-accept rate. `eer_all` gives it the lowest score."""
    genuine, decided, scores = attempts.genuine, attempts.decided, undecided_lowest(attempts.score)
    weights = np.ones(len(scores)) if weights is None else weights

    def share(hits: Mask, among: Mask) -> float | None:
        total = weights[among].sum()
        return float(weights[among] @ hits[among] / total) if total else None

    figures = {
        "eer": equal_error_rate(scores, genuine, weights * decided),
        "eer_all": equal_error_rate(scores, genuine, weights * (decided | genuine)),
        "undecided": share(~decided, genuine if genuine.any() else ~genuine),
    }
    for level in Level:
        figures[f"far_{level}"] = share(attempts.accepted_at(level), attempts.impostor)
        figures[f"frr_{level}"] = share(~attempts.accepted_at(level), genuine)
    return figures


def for_json(figures: Figures, level: Level) -> dict[str, Any]:
    """`far` and `frr` are those of that level."""
    levels = {v: {"far": figures[f"far_{v}"], "frr": figures[f"frr_{v}"]} for v in Level}
    return {
        "eer": figures["eer"],
        "eer_all": figures["eer_all"],
        **levels[level],
        "undecided": figures["undecided"],
        "levels": levels,
    }


def rates_of(corpus: str, protocol: Protocol, attempts: Attempts) -> Rates:
    """As a background model stores them."""
    figures = figures_of(attempts)
    far = {level: figures[f"far_{level}"] for level in Level}
    frr = {level: figures[f"frr_{level}"] for level in Level}
    people = len(set(attempts.prober[attempts.decided]))
    return Rates(corpus, protocol, people, figures["eer"], far, frr, figures["undecided"] or 0.0)


def rates_by_protocol(corpus: str, attempts: Attempts) -> list[Rates]:
    attempts = attempts.against_templates()
    return [
        rates_of(corpus, Protocol(protocol), attempts.where(attempts.protocol == protocol))
        for protocol in sorted(set(attempts.protocol))
    ]


def intervals_of(attempts: Attempts, work: Work) -> Intervals:
    """95 % intervals, by a bootstrap that is widened to the bounds for no errors.

    A bootstrap only ever draws errors that happened, so with none it would give 0 to 0, and with
    one or two it would promise more than a flawless result does.
    """
    bounds = _bounds_for_no_errors(attempts)
    return {
        name: [min(low, 1 - bounds[name]), max(high, bounds[name])]
        for name, (low, high) in _percentiles(_bootstrap(attempts, work)).items()
    }


def _bootstrap(attempts: Attempts, work: Work) -> dict[str, Floats]:
    """Each figure in each resample, or NaN. People are resampled, not attempts: one person's
    attempts are much alike. The same people and seed give the same resamples, for any method."""
    attempts = attempts.where(np.argsort(undecided_lowest(attempts.score)))  # To sort only once.
    people, (owner, prober) = len(attempts.people), attempts.pair.T
    rng, draws = np.random.default_rng(work.seed), []
    for _ in work.counted("estimating intervals", range(_RESAMPLES)):
        counts = rng.multinomial(people, np.full(people, 1 / people)).astype(float)
        weights = counts[owner] * np.where(attempts.genuine, 1, counts[prober])
        draws.append(figures_of(attempts, weights))
    return {name: np.array([draw[name] for draw in draws], float) for name in draws[0]}


def _percentiles(draws: Mapping[str, Floats]) -> Intervals:
    return {
        name: np.nanquantile(values, [_TAIL, 1 - _TAIL]).tolist()
        for name, values in draws.items()
        if not np.isnan(values).all()
    }


def _bounds_for_no_errors(attempts: Attempts) -> dict[str, float]:
    """For each figure, the highest error rate at which a sample of this size may show no error.

    That is Clopper and Pearson's bound. More tries by the same people add little, so it counts
    owners for a rate of rejection, and pairs of people for a rate of false accepts.
    """
    (owner, prober), genuine = attempts.pair.T, attempts.genuine
    pair = np.minimum(owner, prober) * len(attempts.people) + np.maximum(owner, prober)

    def bound(units: Indices) -> float:
        return 1 - _TAIL ** (1 / max(1, len(np.unique(units))))

    far, frr = bound(pair[attempts.impostor]), bound(owner[genuine])
    return {
        "eer": max(far, bound(owner[genuine & attempts.decided])),
        "eer_all": max(far, frr),
        "undecided": frr if genuine.any() else bound(prober),
        **{f"far_{level}": far for level in Level},
        **{f"frr_{level}": frr for level in Level},
    }


def comparison_of(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    """What `--json` prints: the first method's summary, and for several, `methods` and
    `differences` too. A difference is the later method's figure less the earlier one's."""
    first = evaluations[0].summary
    if len(evaluations) == 1:
        return first
    tried = {each.summary["method"]: each.attempts for each in evaluations}
    draws = {method: _bootstrap(tried[method], Work(first["seed"])) for method in tried}
    differences = []
    for earlier, later in combinations(tried, 2):
        gaps = _gaps(figures_of(tried[later]), figures_of(tried[earlier]))
        paired = _percentiles({name: draws[later][name] - draws[earlier][name] for name in gaps})
        difference = {"method": later, "minus": earlier}
        difference |= for_json(gaps, first.get("level", Level.STANDARD))
        difference["intervals"] = _widened(paired, tried[later], tried[earlier])
        differences.append(difference)
    return first | {
        "trials": len(evaluations[0].attempts.score),
        "methods": [each.summary for each in evaluations],
        "differences": differences,
    }


def _gaps(later: Figures, earlier: Figures) -> Figures:
    return {
        name: None if value is None or (other := earlier[name]) is None else value - other
        for name, value in later.items()
    }


def _widened(intervals: Intervals, later: Attempts, earlier: Attempts) -> Intervals:
    """Where every resample shows the same gap, as when neither method errs, two methods that
    are not one and the same may still differ on the people whom a sample this size can miss."""
    if np.array_equal(later.score, earlier.score, equal_nan=True):
        return intervals
    bounds = [_bounds_for_no_errors(later), _bounds_for_no_errors(earlier)]
    widened = dict(intervals)
    for name, (low, high) in intervals.items():
        if np.isclose(low, high):
            margin = max(each[name] for each in bounds)
            widened[name] = [max(-1.0, low - margin), min(1.0, high + margin)]
    return widened
