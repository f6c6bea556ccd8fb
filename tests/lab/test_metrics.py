import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from heartauthd.common.vocabulary import Decision
from heartauthd.lab.evaluation.calibration import threshold_for
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.metrics import Attempts, equal_error_rate, figures_of
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.matching.decision import settle
from heartauthd.matching.method import Person


def test_the_equal_error_rate_of_two_normal_curves():
    genuine = np.arange(200_000) % 2 == 0
    scores = np.random.default_rng(0).normal(size=len(genuine)) + 2 * genuine
    assert equal_error_rate(scores, genuine) == pytest.approx(stats.norm.cdf(-1), abs=0.003)
    assert equal_error_rate(0 * scores, genuine) == pytest.approx(0.5)


def test_an_undecided_probe_is_a_false_reject_and_does_not_dilute_false_accepts():
    score = np.array([2, np.nan, 2, 0, np.nan, np.nan])
    attempts = Attempts(
        np.array(list("aaaaaa")),
        np.array(list("aabbbb")),
        np.zeros(6),
        score,
        np.tile(score[:, None] > 1, 3),
        np.zeros(6),
    )
    figures = figures_of(attempts)
    assert (figures["frr_standard"], figures["far_standard"], figures["undecided"]) == (
        0.5,
        0.5,
        0.5,
    )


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
