"""Methods that met the same trials, and how far apart their error rates are."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.metrics import (
    Attempts,
    figures_of,
    middle_of,
    resampled,
    unseen_shares,
)
from heartauthd.lab.evaluation.work import Work


def comparison_of(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    """What `--json` prints: the first method's summary, and for several, `methods` and
    `differences` too. A difference is the later method's figure less the earlier one's."""
    first = evaluations[0].summary
    if len(evaluations) == 1:
        return first
    tried = {e.summary["method"]: e.attempts for e in evaluations if e.attempts}
    work = Work(first["seed"])
    draws = {name: resampled(attempts, work) for name, attempts in tried.items()}
    differences = []
    for earlier, later in combinations(tried, 2):
        gaps = _gaps(tried[later], tried[earlier])
        paired = {name: draws[later][name] - draws[earlier][name] for name in gaps}
        level = first.get("level", Level.STANDARD)
        differences.append(
            {
                "method": later,
                "minus": earlier,
                **{name: gaps[name] for name in ("eer", "eer_all", "undecided")},
                **{rate: gaps[f"{rate}_{level}"] for rate in ("far", "frr")},
                "levels": {v: {"far": gaps[f"far_{v}"], "frr": gaps[f"frr_{v}"]} for v in Level},
                "intervals": _intervals(paired, tried[later], tried[earlier]),
            }
        )
    return first | {
        "trials": len(tried[first["method"]].score),
        "methods": [evaluation.summary for evaluation in evaluations],
        "differences": differences,
    }


def _gaps(later: Attempts, earlier: Attempts) -> dict[str, float | None]:
    others = figures_of(earlier)
    return {
        name: None if value is None or (other := others[name]) is None else value - other
        for name, value in figures_of(later).items()
    }


def _intervals(
    paired: dict[str, np.ndarray], later: Attempts, earlier: Attempts
) -> dict[str, list[float]]:
    """Where every resample shows the same gap, as when neither method errs, two methods that
    are not one and the same may still differ on the people whom a sample this size can miss."""
    same = np.array_equal(later.score, earlier.score, equal_nan=True)
    shares = unseen_shares(later), unseen_shares(earlier)
    intervals = {}
    for name, draws in paired.items():
        if ends := middle_of(draws):
            if np.isclose(ends[0], ends[1]) and not same:
                share = max(each[name] for each in shares)
                ends = [max(-1.0, ends[0] - share), min(1.0, ends[1] + share)]
            intervals[name] = ends
    return intervals
