"""A researcher's own function or class: what it is given, how it is scored, and its faults."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from heartauthd import api
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.own_code import chosen
from heartauthd.matching.catalogue import load_method
from tests.rigs.hearts import (
    RATE_HZ,
    ecg_of,
    origin_of,
    rows_of,
    source_of,
    spectrum,
)

MANUAL = (Path(__file__).parents[2] / "docs/own-method.md").read_text()


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.fixture
def here(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("mine", None)


def test_the_manuals_function_and_class_run_from_the_working_directory(heartauth, here, subset):
    code = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    (here / "mine.py").write_text("\n".join([*code, "print('a word from the module')"]))
    result = heartauth.json(
        *("evaluate", subset("ecg-id", 16, skip=2), "--protocol", "all-sessions", "--jobs", 2),
        *("--method", "mine:mean_beat", "--method", "mine:Projected", "--scores", "scores.csv"),
    )
    with (here / "scores.csv").open() as text:
        names = [row["method"] for row in csv.DictReader(text)]
    assert names == ["mine:mean_beat"] * result["trials"] + ["mine:Projected"] * result["trials"]
    assert all(each["eer"] < 0.3 for each in result["methods"])


def test_the_score_is_the_cosine_of_the_whole_raw_recordings():
    def careless(samples, rate_hz):
        vector = spectrum(samples, rate_hz)
        samples[:] = 0
        return vector

    result = api.evaluate(rows_of(range(6)), "other-day", [careless, spectrum])
    assert len(result.trials()) == 24
    for trial in result.trials():
        owner, person = (int(trial[who][1:]) for who in ("owner", "person"))
        vectors = spectrum(ecg_of(owner, 0), RATE_HZ), spectrum(ecg_of(person, 1), RATE_HZ)
        assert trial["score"] == pytest.approx(cosine(*vectors), abs=1e-12)


def test_a_function_gets_the_longest_still_unbroken_stretch_of_each_probe():
    samples, motion = ecg_of(0, seconds=30), np.ones(30 * RATE_HZ)
    gapped = np.where(np.arange(len(samples)) == 10 * RATE_HZ, np.nan, samples)
    motion[8 * RATE_HZ : 21 * RATE_HZ : 2] = 2
    sources = [
        source_of(np.tile(samples, 5)),
        source_of(gapped),
        source_of(samples, acceleration_g=motion),
        source_of(samples, start_s=5, duration_s=7),
        source_of(samples[: 4 * RATE_HZ]),
        source_of(0 * samples),
    ]
    given = []

    def measure(samples, rate_hz):
        given.append(round(len(samples) / rate_hz))
        return spectrum(samples, rate_hz)

    rows = [*rows_of([1]), *(("p0", "", "", source) for source in sources)]
    api.evaluate(rows, "all-sessions", measure, installed=True)
    assert given == [12, 12, 120, 30, 20, 9, 7]


@pytest.mark.parametrize("as_instance", [False, True])
@pytest.mark.parametrize("protocol", ["other-day", "impostors"])
def test_a_fitted_method_never_sees_the_people_that_it_is_tested_on(as_instance, protocol):
    tested, fits = set(), []

    class Spy:
        def __init__(self):
            self.seen = []

        def fit(self, examples):
            origins = [origin_of(example.samples) for example in examples]
            assert [(e.person, e.day) for e in examples] == [(f"p{p}", f"d{d}") for p, d in origins]
            assert len(set(origins)) == len(origins)
            self.seen += [person for person, _ in origins]
            fits.append(set(self.seen))

        def embed(self, samples, rate_hz):
            person, _ = origin_of(samples)
            assert self.seen and person not in self.seen
            tested.add(person)
            return spectrum(samples, rate_hz)

    spy = Spy() if as_instance else Spy
    api.evaluate(rows_of(range(8)), protocol, spy, others=[rows_of([8, 9])], jobs=2)
    assert tested == set().union(*fits) == set(range(10)) and len(fits) == 40


def test_fitting_on_the_tested_recordings_under_another_name_is_refused():
    with pytest.raises(api.BadInput, match="shares recordings"):
        api.evaluate(rows_of(range(6)), "other-day", spectrum, others=[rows_of([5, 6])])


def test_a_class_may_score_for_itself_and_may_abstain():
    class Distance:
        def fit(self, examples):
            pass

        def __call__(self, samples, rate_hz):
            return None if origin_of(samples) == (0, 0) else origin_of(samples)

        def compare(self, template, probe):
            return None if probe[0] == 1 else -np.abs(template - probe).sum()

    result = api.evaluate(rows_of(range(10)), "other-day", Distance)
    for trial in result.trials():
        owner, person = (int(trial[who][1:]) for who in ("owner", "person"))
        assert trial["score"] == (None if owner == 0 or person == 1 else -abs(owner - person) - 1)
    assert result.summary["failures_to_enrol"] == 1 and result.summary["undecided"] == 0.2


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda v: 1 / 0, r"ZeroDivisionError: division by zero \(.*test_own_method.py, line \d+"),
        (lambda v: sys.exit(0), "SystemExit"),
        (lambda v: v * np.nan, "returned NaN"),
        (lambda v: v * np.inf, "returned infinity"),
        (lambda v: v * 1j, "returned complex numbers"),
        (lambda v: v[None], r"shape \(1, 29\)"),
        (lambda v: v[:0], r"shape \(0,\)"),
        (lambda v: v[0], "a single number"),
        (lambda v: v[1:], r"returned 2[89] numbers on .* but 2[89] on"),
        (lambda v: "1.0", "returned a str"),
        (lambda v: [v, v[1:]], "to return an array"),
    ],
)
def test_a_fault_names_the_method_and_the_probe(fault, said, fitted):
    class Faulty:
        fit = (lambda self, examples: None) if fitted else None

        def embed(self, samples, rate_hz):
            vector = spectrum(samples, rate_hz)
            return fault(vector) if origin_of(samples) == (3, 1) else vector

    with pytest.raises(api.BadInput, match=said) as raised:
        api.evaluate(rows_of(range(6)), "other-day", Faulty)
    assert re.match(r"the method Faulty .*row 8 \(person p3, session s1\)", str(raised.value))


@pytest.mark.parametrize(
    ("code", "name", "said"),
    [
        ("", "absent:f", "needs the module absent, which was not found"),
        ("", "mine:f", "mine.py defines no f"),
        ("", "mine:", "is not MODULE:NAME"),
        ("f = 3", "mine.py:f", "is of the type int"),
        ("import absent", "mine:f", "while it was imported: ModuleNotFoundError.*mine.py, line 1"),
        ("def f(:", "mine:f", "while it was imported: SyntaxError"),
        ("class F: pass", "mine:F", "has no `embed`"),
        ("class F:\n def __init__(self, size): pass", "mine:F", "while an instance was made"),
        ("class F:\n embed = max\n def fit(self, e): e[99]", "mine:F", "fitted on 2 people: Index"),
    ],
)
def test_code_that_cannot_be_used_says_why(here, code, name, said):
    (here / "mine.py").write_text(code)
    with pytest.raises(api.BadInput, match=f"the method {name} .*{said}"):
        api.evaluate(rows_of(range(6)), "other-day", name)


def test_the_working_directory_comes_before_the_path_but_hides_no_later_import(here):
    (here / "library").mkdir()
    sys.path.insert(0, str(here / "library"))
    (here / "library/mine.py").write_text("f = min")
    assert chosen("mine:f")[0].target is min
    del sys.modules["mine"]
    (here / "mine.py").write_text("f = max")
    assert chosen("mine:f")[0].target is max and sys.path[-1] == str(here)
    with pytest.raises(api.BadInput, match=r"Rename library/mine\.py"):
        chosen("library/mine.py:f")


def test_nothing_but_an_evaluation_loads_such_code(heartauth, here, monkeypatch, as_root):
    (here / "mine.py").write_text(f"open({str(here / 'loaded')!r}, 'w')\nf = max")
    monkeypatch.setenv("PYTHONPATH", str(here), prepend=":")
    enrol = ("enroll", "alice", "--source", "sim:alice", "--method", "mine:f")
    assert "Only `heartauth evaluate`" in heartauth(*enrol, code=2).stderr
    heartauth.start_daemon()
    reply = heartauth.ask(op="enroll", order={"user": "root", "method": "mine:f"}, live={})
    assert "there is no method 'mine:f'" in str(reply)
    with pytest.raises(api.BadInput, match="no method"):  # As `verify` loads a stored name.
        load_method("mine:f", Kind.ECG)
    assert not (here / "loaded").exists()
    chosen("mine:f")
    assert (here / "loaded").exists()
