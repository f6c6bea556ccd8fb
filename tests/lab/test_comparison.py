"""Several methods on the same trials, and the files that an evaluation writes."""

import csv
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

from heartauthd import api
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.lab.evaluation import report
from heartauthd.lab.evaluation.experiment import Experiment
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.metrics import equal_error_rate
from heartauthd.lab.evaluation.papers.identification import Scored
from heartauthd.lab.evaluation.protocols import load_corpus
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.background import load_background
from heartauthd.matching.catalogue import METHODS, load_method
from tests.rigs.hearts import ecg_of, origin_of, rows_of, spectrum, write_manifest


def choosy(samples, rate_hz):
    """It cannot enrol person 0, nor decide on person 1's later days."""
    person, day = origin_of(samples)
    return None if (person, day > 0) in ((0, False), (1, True)) else spectrum(samples, rate_hz)


def by_method(result):
    scores = defaultdict(dict)
    for row in result.trials():
        trial = tuple(row[key] for key in ("owner", "person", "probe", "fold"))
        assert trial not in scores[row["method"]]
        scores[row["method"]][trial] = row["score"]
    return scores


@pytest.mark.parametrize(
    ("protocol", "options", "count"),
    [
        ("other-day", {}, 2 * (3 * 3 + 3 * 2 * 2)),
        ("all-sessions", {"installed": True}, 9 * 9 * 2),
        ("impostors", {"installed": True}, 9 * 8),
        ("weeks", {}, 9 + 9 * 8 * 3),
    ],
)
def test_methods_meet_the_same_trials_whatever_they_cannot_decide(protocol, options, count):
    too_short_for_beats = {(2, 0): ecg_of(2, 0, seconds=6)}
    rows = rows_of(range(9), days=3, instead=too_short_for_beats)
    result = api.evaluate(rows, protocol, ["beats", choosy, spectrum], **options)
    scores = by_method(result)
    assert list(scores["beats"]) == list(scores["choosy"]) == list(scores["spectrum"])
    assert len(scores["beats"]) == result.summary["trials"] == count
    for method, owner in (("beats", "p2"), ("choosy", "p0")):
        assert {score for trial, score in scores[method].items() if trial[0] == owner} == {None}
    assert None not in scores["spectrum"].values()
    assert [each["failures_to_enrol"] for each in result.summary["methods"]] == [1, 1, 0]
    pairs = [(gap["method"], gap["minus"]) for gap in result.summary["differences"]]
    assert pairs == [("choosy", "beats"), ("spectrum", "beats"), ("spectrum", "choosy")]
    for each in result.summary["methods"]:
        decided = {t: s for t, s in scores[each["method"]].items() if s is not None}
        genuine = np.array([owner == person for owner, person, *_ in decided])
        assert each["eer"] == equal_error_rate(np.array(list(decided.values())), genuine)
        assert all(high > low for low, high in each["intervals"].values())


def test_one_method_has_a_plain_summary_and_still_all_its_trials():
    result = api.evaluate(rows_of(range(3)), "impostors", choosy, installed=True)
    assert not {"methods", "differences", "trials"} & result.summary.keys()
    assert str(result).startswith("choosy on recordings, impostors.")
    assert [row["score"] is None for row in result.trials()] == [
        True,
        True,
        True,
        False,
        True,
        False,
    ]
    assert (result.summary["undecided"], result.summary["failures_to_enrol"]) == (0.5, 1)


class Fitted:
    fit = embed = max


@pytest.mark.parametrize(
    ("protocol", "methods", "options", "said"),
    [
        ("paper", ["pca-lda", "acdct"], {}, "cannot compare methods"),
        ("weeks", ["beats", Fitted], {}, "Fitted must be fitted.*--unseen --with"),
        ("other-day", [spectrum, lambda *_: None], {}, "only 0 of 6 .* the method <lambda>"),
        ("other-day", Fitted, {"report": "r.pdf"}, "a report is an HTML page"),
        ("other-day", Fitted, {"scores": "s.xlsx"}, "a CSV table"),
        ("other-day", Fitted, {"plot": "det.gif"}, "must end in .png"),
        ("impostors", Fitted, {"plot": "det.png"}, "no DET plot"),
        ("other-day", Fitted, {"scores": "manifest.csv"}, "reads or writes it already"),
        ("other-day", Fitted, {"scores": "0-1.csv"}, "reads or writes it already"),
        ("other-day", Fitted, {"scores": "out", "report": "out"}, "reads or writes it already"),
    ],
)
def test_what_makes_no_sense_is_refused(tmp_path, monkeypatch, protocol, methods, options, said):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(api.BadInput, match=said):
        api.evaluate(write_manifest(tmp_path, "abcdef"), protocol, methods, **options)


def test_names_stay_text_in_every_file(tmp_path):
    class Constant:
        name = "_<b>$x^$"

        def embed(self, samples, rate_hz):
            return [1, 2, 3.3]

    people = ["<script>", "=1+1", 'a,"b"', "-7"]
    files = {"report": "r.html", "scores": "s.csv", "plot": "det.pdf"}
    api.evaluate(
        write_manifest(tmp_path, people),
        "other-day",
        [Constant, spectrum, spectrum],
        installed=True,
        **{option: tmp_path / name for option, name in files.items()},
    )
    with (tmp_path / "s.csv").open(newline="") as text:
        rows = list(csv.DictReader(text))
    assert {row["person"] for row in rows} == {"<script>", "'=1+1", 'a,"b"', "-7"}
    assert {row["method"] for row in rows} == {Constant.name, "spectrum", "spectrum #2"}
    page = (tmp_path / "r.html").read_text()
    (plot,) = re.findall("<svg.*?</svg>", page, re.DOTALL)
    assert "_&lt;b&gt;$x^$" in plot and "&lt;script&gt;" in page
    assert not re.search("<script|<b>", page)
    assert (tmp_path / "det.pdf").read_bytes().startswith(b"%PDF")


def test_the_det_curve_of_tied_scores_crosses_at_the_equal_error_rate():
    scored = Scored.by_best(np.array([[1.0, 1, 0], [0, 1, 0], [0, 1, 1]]), np.arange(3))
    tied = scored.evaluation("", "abc", {}).attempts
    far, frr = report.draw_det(Figure().subplots(), tied).get_data()
    assert ndtr(np.interp(0, frr - far, far)) == pytest.approx(0.25, abs=0.005)


def refusals_in(page):
    return [int(tries) for tries in re.findall(r"<tr><td>\w</td><td>\d+ of (\d+)</td>", page)]


def test_the_report_counts_a_probe_once_however_often_it_is_tried(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_plots", lambda _: [])
    method, manifest = load_method("pca-lda", Kind.ECG), write_manifest(tmp_path, "abcdef")
    method.shuffles = 3
    corpus = load_corpus(read_manifest(manifest), method, Protocol.OTHER_DAY, SERIAL)
    evaluation = Experiment(method, corpus, Protocol.OTHER_DAY, SERIAL).run()
    assert evaluation.attempts.genuine.sum() == 18
    assert refusals_in(report.page_of(evaluation.summary, [evaluation])) == [1] * 6

    labels = np.tile([0, 1, 1], 5)
    paper = Scored.by_best(np.eye(2)[labels], labels).evaluation("", "ab", {"variants": {}}, runs=5)
    heading = {"method": "", "corpus": "", "protocol": "paper", "optimistic": True}
    paper = replace(paper, summary=paper.summary | heading)
    assert refusals_in(report.page_of(paper.summary, [paper])) == [1, 2]


def test_the_list_of_methods_credits_each_figure_and_each_paper(heartauth):
    text = heartauth("methods").stdout
    row = next(line for line in text.splitlines() if re.match("beats +ECG", line))
    model = load_background("beats", Kind.ECG)
    for protocol in (Protocol.SAME_WEAR, Protocol.SAME_DAY, Protocol.OTHER_DAY):
        rates = model.rates(protocol)
        assert f"{100 * rates.eer:.2f} % {rates.corpus} ({rates.people})" in row
    citations = {each for entry in METHODS.values() for each in entry.citations}
    assert len(citations) == 5 and all(citation in text for citation in citations)
    assert all(entry.citations for entry in METHODS.values() if entry.paper)
