"""Each published ECG system, trained on a small real subset."""

import sys

import numpy as np
import pytest

import heartauthd.lab
from heartauthd import api
from heartauthd.common.packing import pack, unpack
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.papers.identification import read_items
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.lab.methods import gmm_hmm
from heartauthd.lab.methods.cordes import vote
from heartauthd.matching.catalogue import METHODS, load_method

CLASSIFIERS = [
    name for name, entry in METHODS.items() if entry.paper in ("lim_dbn", "lynn", "cordes")
]


def needing_torch(name):
    if METHODS[name].needs_torch:
        pytest.importorskip("torch")
    return name


@pytest.fixture(scope="session")
def leads(corpora):
    manifest = read_manifest(corpora / "mit-bih")
    four = manifest.only(list(manifest.people)[:4])
    read = read_items(four, Kind.ECG, lambda lead, _: [lead.values], SERIAL)
    return [own[0] for own in read.values()]


def rows_of_four(method, leads, start_s):
    rows = [method.rows(lead[start_s * 360 : (start_s + 25) * 360], 360) for lead in leads]
    return np.concatenate(rows), np.repeat(range(4), [len(each) for each in rows])


# Every cell, every kind of input and every classifier, though not every pairing of them.
@pytest.mark.parametrize(
    "name", ["cnn", "lstm-9", "gru-3", "blstm-3", "bgru", "pca-lda-fft", "ffnn", "ffnn-fft"]
)
def test_a_classifier_learns_four_people_and_survives_storage(leads, name):
    method = load_method(needing_torch(name), Kind.ECG)
    model = unpack(pack(method.train(*rows_of_four(method, leads, 0), 0, brief=True)))
    rows, labels = rows_of_four(method, leads, 200)
    assert np.mean(method.probabilities(model, rows).argmax(axis=1) == labels) > 0.7


def test_each_belief_network_learns_four_people_and_reports_its_batches(leads):
    method, reported = load_method(needing_torch("dbn"), Kind.ECG), []
    from heartauthd.lab.methods import dbn, networks

    early, (rows, labels) = rows_of_four(method, leads, 0), rows_of_four(method, leads, 200)
    with networks.reporting(Work(on_progress=lambda *said: reported.append(said)), "views"):
        views = dbn.train_views(*early, 0, brief=True)
    tops = [dbn.train_top(name, views, *early, 0, True) for name in (dbn.WEIGHTED, dbn.EMBEDDED)]
    for model in (views, *tops):
        assert np.mean(dbn.classify(unpack(pack(model)), rows).argmax(axis=1) == labels) > 0.7
    assert {("views", 0), ("views", 1)} <= {said[:2] for said in reported}


@pytest.mark.parametrize("name", ["acdct", "gmm-hmm", "gru-3", "pca-lda"])
def test_a_method_enrols_alone_and_prefers_its_owner(corpora, name):
    def record(number, start_s):
        return api.open_source(corpora / f"mit-bih/{number}.hea", start_s=start_s, duration_s=60)

    api.enrol("alice", record(100, 0), method=needing_torch(name))
    owner = api.verify("alice", record(100, 130), level="lenient")
    stranger = api.verify("alice", record(111, 0))
    assert (owner.decision, stranger.decision) == ("match", "no-match")
    assert owner.calibrated == (name not in CLASSIFIERS)


def test_a_cohort_stands_in_for_the_background(heartauth, corpora, subset):
    owner = ("--source", corpora / "mit-bih/100.hea")
    heartauth(
        "enroll",
        "alice",
        "--method",
        "pca-lda",
        *owner,
        "--duration",
        60,
        "--cohort",
        subset("ecg-id", 4, skip=2),
    )
    said = heartauth("verify", "alice", *owner, "--start", 300, "--verbose").stdout
    assert "never grants a login" in said
    heartauth("verify", "alice", "--source", corpora / "mit-bih/111.hea", code=1)


def test_the_markov_model_is_fitted_and_scored_as_by_hmmlearn(leads):
    hmm = pytest.importorskip("hmmlearn.hmm", reason="hmmlearn has no wheel for this Python")
    parts = (part for lead in leads[:2] for part in np.split(lead[: 3600 * 20], 20))
    rows = np.concatenate([gmm_hmm.sequence_row(part, 360) for part in parts])
    mixture = gmm_hmm.fit_mixture(rows, gmm_hmm.usual_variation([rows[:20]]), 0)
    states, features = mixture["means"].shape
    assert states > 1  # Two people are more than one cluster.
    chain = hmm.GaussianHMM(
        states,
        "full",
        n_iter=10,
        init_params="",
        startprob_prior=1.5,
        transmat_prior=1.5,
        means_prior=mixture["means"],
        means_weight=1,
        covars_prior=5 * mixture["covariances"],
        covars_weight=features + 5,
    )
    names = ("start", "steps", "means", "covariances")
    chain.startprob_, chain.transmat_, chain.means_, chain.covars_ = map(mixture.get, names)
    sequences = [beats / mixture["scale"] for beats in gmm_hmm.beats_of(rows)]
    chain.fit(np.concatenate(sequences), list(map(len, sequences)))
    chain.covars_ = chain.covars_ + 0.1 * np.eye(features)

    model = gmm_hmm.fit_chain(mixture, rows)
    theirs = (chain.startprob_, chain.transmat_, chain.means_, chain.covars_)
    for name, wanted in zip(names, theirs, strict=True):
        assert model[name] == pytest.approx(wanted, abs=1e-6), name
    wanted = [chain.score(beats) / len(beats) for beats in sequences]
    assert gmm_hmm.log_likelihoods(model, rows) == pytest.approx(wanted)


def test_contrastive_divergence_learns_to_reconstruct(leads):
    torch = pytest.importorskip("torch")
    from heartauthd.lab.methods import networks
    from heartauthd.lab.methods.dbn import pretrain

    rows = np.concatenate([load_method("dbn", Kind.ECG).rows(lead[:20_000], 360) for lead in leads])
    rows = networks.tensor((rows - rows.mean(axis=0)) / rows.std())
    with networks.seeded(0):
        before, after = (
            pretrain(torch.nn.Linear(500, 100), rows, steps, gaussian=True) for steps in (0, 200)
        )
    assert after < before / 3


@pytest.mark.parametrize(
    ("choices", "winner"), [([0, 1, 1, 2, 1, 3], 1), ([0, 0, 1, 1, 2, 2, 2], None)]
)
def test_fewer_than_three_of_six_votes_is_unknown(choices, winner):
    assert vote(np.eye(4)[choices]) == winner


def test_without_pytorch_a_network_says_how_to_install_it(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("heartauthd.lab.methods")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr(heartauthd.lab, "methods")
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(api.BadInput, match=r"pip install '\.\[torch\]'"):
        load_method("bgru", Kind.ECG)
    assert load_method("pca-lda", Kind.ECG).name == "pca-lda"
