import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_curve

from heartauthd.common.vocabulary import Decision
from heartauthd.lab.evaluation.calibration import threshold_for
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.metrics import (
    Evaluation,
    comparison_of,
    equal_error_rate,
    figures_of,
    intervals_of,
)
from heartauthd.lab.evaluation.papers.identification import paper_attempts
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.tables import tables
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.method import Person
from heartauthd.matching.verification import settle


def test_the_equal_error_rate_of_two_normal_curves():
    genuine = np.arange(200_000) % 2 == 0
    scores = np.random.default_rng(0).normal(size=len(genuine)) + 2 * genuine
    assert equal_error_rate(scores, genuine) == pytest.approx(stats.norm.cdf(-1), abs=0.003)
    assert equal_error_rate(0 * scores, genuine) == pytest.approx(0.5)


def test_the_equal_error_rate_is_where_scikit_learns_curve_crosses():
    rng = np.random.default_rng(0)
    genuine, weights = rng.random(500) < 0.2, rng.integers(0, 3, 500).astype(float)
    scores = (rng.normal(size=500) + genuine).round(1)
    far, accepted, _ = roc_curve(genuine, scores, sample_weight=weights)
    wanted = np.interp(0, far - (1 - accepted), far)
    assert equal_error_rate(scores, genuine, weights) == pytest.approx(wanted)


def attempts_of(owner, prober, score):
    zeros = np.zeros(len(score), int)
    return paper_attempts(owner, prober, score, score > 0.5, repeat=zeros, item=zeros)


def test_an_undecided_probe_is_a_false_reject_and_does_not_dilute_false_accepts():
    score = np.array([2, np.nan, 2, 0, np.nan, np.nan])
    figures = figures_of(attempts_of(np.array([*"aaaaaa"]), np.array([*"aabbbb"]), score))
    assert [figures[name] for name in ("frr_standard", "far_standard", "undecided")] == [0.5] * 3


@pytest.mark.parametrize(("count", "far"), [(20_000, 0.01), (2000, 0.001)])
def test_a_threshold_gives_its_rate_on_new_impostors_also_beyond_the_data(count, far):
    assert stats.expon.sf(
        threshold_for(np.random.default_rng(0).exponential(size=count), far)
    ) == pytest.approx(far, rel=0.6)


@given(st.lists(st.floats(-9, 9) | st.just(np.nan)), st.floats(-5, 9))
def test_an_early_stop_accepts_just_when_the_score_that_is_calibrated_does(scores, threshold):
    calibrated = settle(np.array(scores), reject=-5).score
    assert (settle(np.array(scores), threshold, -5).decision is Decision.MATCH) == (
        calibrated is not None and calibrated >= threshold
    )


def test_nobody_is_on_both_sides_of_a_fold_in_any_lead():
    people = [Person(str(number), [], []) for number in range(11)]
    tested = []
    for rest, held in split(
        [Corpus("i", people), Corpus("ii", people[::-1])], 4, 1, np.random.default_rng(0)
    ):
        assert not {p.key for c in rest for p in c.people} & {p.key for c in held for p in c.people}
        tested += held[0].people
    assert sorted(person.key for person in tested) == sorted(person.key for person in people)


def everyone_against_everyone(scores, times=1):
    owner, prober = (
        np.tile(index.ravel(), times).astype(str) for index in np.indices(scores.shape)
    )
    return attempts_of(owner, prober, np.tile(scores.ravel(), times))


@pytest.mark.parametrize("times", [1, 3])
def test_no_errors_give_an_exact_upper_bound_that_repeated_tries_do_not_lower(times):
    intervals = intervals_of(everyone_against_everyone(np.eye(6), times), SERIAL)
    of_owners, of_pairs = (stats.binomtest(0, n).proportion_ci().high for n in (6, 15))
    for name, interval in intervals.items():
        assert interval == pytest.approx([0, of_pairs if "far" in name else of_owners]), name
    wrong = intervals_of(everyone_against_everyone(1 - np.eye(6), times), SERIAL)
    assert wrong["far_strict"] == pytest.approx([1 - of_pairs, 1])


def test_one_error_never_gives_a_lower_bound_than_none():
    flawless, flawed = np.eye(40), np.eye(40)
    flawed[0, 0] = 0
    none, one = (intervals_of(everyone_against_everyone(s), SERIAL) for s in (flawless, flawed))
    assert all(one[name][1] >= none[name][1] for name in none)


def test_a_tiny_upper_bound_is_not_shown_as_zero():
    levels, intervals = {"strict": {"far": 0, "frr": None}}, {"far_strict": [0, 0.000089]}
    shown = tables({"calibrated": True, "levels": levels, "intervals": intervals})
    assert shown[1][1] == ["strict", "0.00 % (0.0000 to 0.0089)", "-"]


def difference_between(*scores):
    evaluations = [
        Evaluation({"method": str(number), "seed": 0}, everyone_against_everyone(each))
        for number, each in enumerate(scores)
    ]
    return comparison_of(evaluations)["differences"][0]


def test_pairing_shows_a_gap_that_two_separate_intervals_hide():
    better, worse = (np.diag(np.arange(40) >= refused).astype(float) for refused in (16, 22))
    own = [
        intervals_of(everyone_against_everyone(s), SERIAL)["frr_standard"] for s in (better, worse)
    ]
    assert own[0][1] > own[1][0]
    gap = difference_between(better, worse)
    low, high = gap["intervals"]["frr_standard"]
    assert gap["frr"] == pytest.approx(0.15) and 0 < low < 0.15 < high < 0.3


def test_two_flawless_methods_may_still_differ_unless_they_are_the_same():
    bound = stats.binomtest(0, 6).proportion_ci().high
    assert difference_between(np.eye(6), np.eye(6))["intervals"]["eer"] == [0, 0]
    other = difference_between(np.eye(6), 2 * np.eye(6))
    assert other["intervals"]["eer"] == pytest.approx([-bound, bound])
