"""The papers' protocols: Santos's tables, and a researcher's own method under any of them."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.frontend.listed import manifest_of
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.papers import santos
from heartauthd.lab.evaluation.plan import Plan
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.thesis import AcDct, Recipe
from tests.rigs.hearts import RATE_HZ, ecg_of, origin_of, source_of

SIMULATED = manifest_of("three", [(n, "", "", source_of(ecg_of(n, 0, 60))) for n in range(3)])


def under_paper(manifest, method, work=SERIAL, quick=True, **options):
    return Plan(manifest, Protocol.PAPER, method, quick=quick, **options).run(work)[0].summary


def test_the_quicker_forest_votes_as_scikit_learns_does():
    rows, probes = np.random.default_rng(0).normal(size=(2, 200, 6)).astype(np.float32)
    owner = rows[:, 0] * rows[:, 1] > 0.3
    wanted = RandomForestClassifier(20, random_state=3).fit(rows, owner).predict_proba(probes)[:, 1]
    assert santos.forest_votes(rows, owner, probes, 20, 3) == pytest.approx(wanted)


def test_santos_protocol_keeps_the_manuals_figure(corpora):
    reported = []
    work = Work(jobs=1, on_progress=lambda *progress: reported.append(progress))
    summary = under_paper(read_manifest(corpora / "ecg-id"), "acdct", work, quick=False)
    assert round(100 * summary["accuracy"], 2) == 97.79 and summary["optimistic"]
    assert ("cross-validating", 3, 10) in reported


@pytest.mark.parametrize(
    ("method", "corpus", "people", "least"),
    [("pca-lda", "ecg-id", 8, 0.85), ("gmm-hmm", "treadmill", 2, 0.7)],
)
def test_the_other_protocols_are_labelled_optimistic(subset, method, corpus, people, least):
    summary = under_paper(read_manifest(subset(corpus, people)), method, quick=False)
    assert summary["optimistic"] and summary["accuracy"] >= least
    assert all(0 <= summary[key] <= 1 for key in ("eer", "far", "frr", "undecided"))


def test_the_grid_has_his_figures_beside_those_that_the_flags_give(heartauth, subset):
    manifest = subset("capnobase", 2)
    tables = heartauth.json("thesis", manifest, "--quick")["tables"]
    assert [table["seconds"] for table in tables] == [5, 10, 20, 30, 40]
    assert [table["records"] for table in tables[:3]] == [96, 48, 24]
    assert tables[2]["published"]["forest"] == {"accuracy": 0.9981, "fpr": 0, "fnr": 0.08}
    assert tables[0]["ours"].keys() == tables[0]["published"].keys()
    flags = ("--record-seconds", 10, "--coefficients", 5, "--no-derivatives", "--quick")
    alone = heartauth.json("evaluate", manifest, "--protocol", "paper", "--method", "acdct", *flags)
    assert alone["variants"] == tables[1]["ours"] and alone["probes"] == 48


def test_the_grid_says_where_a_corpus_is_too_short(heartauth, subset):
    said = heartauth("thesis", subset("ecg-id", 5, skip=1), "--quick").stdout
    assert "Santos's figure on ECG-ID" in said and "Table A.3 has none of ours" in said
    assert "95.87 / " in said and "97.10 / -" in said


def test_on_wrists_the_owner_has_his_share_of_the_records():
    people = [(n, "", "", source_of(ecg_of(n, 0, 60))) for n in range(5)]
    manifest, method = manifest_of("five", people), AcDct("acdct", Kind.ECG, Recipe(5, 4))
    study = santos.Study(manifest, True, SERIAL)
    tried = study.run(method, study.read_windows(Kind.ECG, 5), balanced=True).attempts
    assert tried.genuine.mean() == pytest.approx(92 / 325, abs=0.01)


def shape(samples, rate_hz):
    return np.quantile(samples - np.median(samples), np.linspace(0, 1, 40))


@pytest.mark.parametrize(
    ("paper", "piece_s"),
    [(None, 5), ("lim-hmm", 10), ("lim-dbn", 500 / 360), ("lynn", 2), ("cordes", 30)],
)
def test_an_own_method_is_given_the_papers_pieces(paper, piece_s):
    given = set()

    def own(samples, rate_hz):
        given.add(len(samples))
        return shape(samples, rate_hz)

    recipe = {} if paper else {"record_seconds": 5}
    summary = under_paper(SIMULATED, own, paper=paper, **recipe)
    assert given == {round(piece_s * RATE_HZ)}
    assert summary["paper"] == (paper or "santos") and summary["accuracy"] > 0.6


@pytest.mark.parametrize(("paper", "recipe"), [("santos", {"record_seconds": 5}), ("cordes", {})])
def test_an_own_methods_best_score_is_a_whole_vote_or_a_cosine_of_one(paper, recipe):
    def whose(samples, rate_hz):
        return np.eye(3)[origin_of(samples)[0]]

    plan = Plan(SIMULATED, Protocol.PAPER, whose, paper=paper, quick=True, **recipe)
    assert plan.run(SERIAL)[0].attempts.score.max() == pytest.approx(1)


@pytest.mark.parametrize(("paper", "recipe"), [("santos", {"record_seconds": 5}), ("lim-hmm", {})])
def test_an_own_method_is_never_fitted_on_the_pieces_that_test_it(paper, recipe):
    class Memoriser:
        """It knows whose each piece of its fit is, and nothing of any other."""

        def fit(self, examples):
            self.known = {e.samples.tobytes(): np.eye(3)[int(e.person)] for e in examples}

        def embed(self, samples, rate_hz):
            return self.known.get(samples.tobytes(), np.ones(3))

    assert under_paper(SIMULATED, Memoriser, paper=paper, **recipe)["eer"] >= 0.4


def test_a_fault_after_a_gap_names_the_time_in_the_recording():
    gapped = ecg_of(0, 0, 60)
    gapped[5 * RATE_HZ : 40 * RATE_HZ] = np.nan
    rows = [(0, "", "", source_of(gapped)), (1, "", "", source_of(ecg_of(1, 0, 60)))]
    with pytest.raises(BadInput, match=r"row 1 from [45]0 s"):
        under_paper(manifest_of("two", rows), lambda *_: 1 / 0, paper="lim-hmm")


@pytest.mark.parametrize(
    ("method", "options", "said"),
    [
        ("hrv", {"coefficients": 3}, "are for the method acdct"),
        ("pca-lda", {"record_seconds": 5}, "is for acdct and hrv"),
        ("acdct", {"paper": "lynn"}, "is not from lynn"),
        ("pca-lda", {}, "no quick form"),
        (shape, {"paper": "lynn", "record_seconds": 5}, "only the protocol of santos"),
        (lambda *_: None, {"record_seconds": 5}, "decided on no record"),
        (lambda *_: None, {"paper": "cordes"}, "decided on none"),
    ],
)
def test_what_a_protocol_cannot_do_is_refused(method, options, said):
    with pytest.raises(BadInput, match=said):
        under_paper(SIMULATED, method, **options)
