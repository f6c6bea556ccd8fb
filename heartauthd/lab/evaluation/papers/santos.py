"""Santos (2016): one owner against everyone else, by 5 × 10-fold cross-validation."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import matthews_corrcoef, precision_recall_fscore_support
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import MinMaxScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import equal_error_rate
from heartauthd.lab.evaluation.papers.splits import numbered, paper_attempts
from heartauthd.lab.evaluation.protocols import Loaded
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.observer import windows_of
from heartauthd.matching.thesis import ThesisMethod
from heartauthd.signals.gate import Windowing
from heartauthd.signals.pulse import Flaw, check_pulse
from heartauthd.signals.samples import Floats, Indices, Mask, Window

CLASSIFIERS = ("knn", "svm", "forest", "lda", "bayes")
RECORD_S = 20
# Of his 325 windows of wrists, 92 were the owner's.
_HIS_OWNERS_WINDOWS = 92
HIS_OWNERS_SHARE = _HIS_OWNERS_WINDOWS / 325
_FOLDS = 10
# The thesis records 25 s of PPG to keep 20, since its filters must settle.
_SPARE_S = {Kind.PPG: 5, Kind.ECG: 0}
# The features of every record, and which of them train and which test.
Fold = tuple[Floats, Indices, Indices]


@dataclass(frozen=True)
class Effort:
    """`owners` and `windows`, which is for each person, are the most that are used."""

    repeats: int
    trees: int
    owners: int | None = None
    windows: int | None = None


FULL = Effort(repeats=5, trees=100)
QUICK = Effort(repeats=1, trees=30, owners=5, windows=12)


@dataclass(frozen=True)
class Windows:
    """Those that show a pulse, each with its recording, and the share that did not."""

    usable: list[tuple[Entry, Window]]
    undecided: float


def run(method: ThesisMethod, manifest: Manifest, work: Work) -> Evaluation:
    windows = read_windows(manifest, method.kind, method.recipe.record_s, work)
    return run_on(method, manifest, windows, work, "cross-validating")


def effort_of(work: Work) -> Effort:
    return QUICK if work.quick else FULL


def window_s(kind: Kind, record_s: int) -> int:
    """Shorter records are cut from those of 20 s, as in section 4.3.4."""
    return max(record_s, RECORD_S) + _SPARE_S[kind]


def read_windows(manifest: Manifest, kind: Kind, record_s: int, work: Work) -> Windows:
    length_s, most = window_s(kind, record_s), effort_of(work).windows
    tasks = [(manifest.only([name]), name, kind, length_s, most) for name in manifest.people]
    read = work.map(f"reading {manifest.name}", _windows_of, tasks)
    usable = [window for windows, _ in read for window in windows]
    return Windows(usable, 1 - len(usable) / max(1, sum(count for _, count in read)))


def _windows_of(
    manifest: Manifest, person: str, kind: Kind, length_s: int, most: int | None
) -> tuple[list[tuple[Entry, Window]], int]:
    """The first usable windows, and how many were looked at. None overlap."""
    usable, count = [], 0
    for entry in manifest.people[person]:
        loaded = Loaded.of(manifest, entry, kind)
        for window in windows_of(loaded.sensor, loaded.events, Windowing(*[length_s] * 3)):
            count += 1
            if not isinstance(check_pulse(window), Flaw):
                usable.append((entry, window))
            if len(usable) == most:
                return usable, count
    return usable, count


def run_on(
    method: ThesisMethod,
    manifest: Manifest,
    windows: Windows,
    work: Work,
    stage: str,
    balanced: bool = False,
) -> Evaluation:
    """`balanced` draws the records of each owner and the others in the proportion of his wrists."""
    every = [(e.person, row) for e, window in windows.usable for row in method.records(window)]
    records = [(person, row) for person, row in every if np.isfinite(row).all()]
    if len({len(row) for _, row in records}) > 1:
        raise BadInput(
            f"the recordings of {manifest.name} differ in their channels",
            "Choose one with --channel.",
        )
    names = np.array([person for person, _ in records], object)
    rows = np.array([row for _, row in records], np.float32)

    def folds(owner: Mask) -> list[Fold]:
        used: Indices = np.arange(len(owner))
        if balanced:
            used = _as_his_wrists(owner, max(1, RECORD_S // method.recipe.record_s), work.seed)
        return [(rows, used[train], used[test]) for train, test in split(owner[used], work)]

    undecided = 1 - (1 - windows.undecided) * len(records) / max(1, len(every))
    evaluation = classified(manifest, names, folds, undecided, work, stage)
    recipe = {"seconds": method.recipe.record_s, "coefficients": method.recipe.coefficients}
    return replace(evaluation, summary=evaluation.summary | {"record": recipe})


def _as_his_wrists(owner: Mask, per_window: int, seed: int) -> Indices:
    rng = np.random.default_rng(seed)
    own = rng.permutation(np.flatnonzero(owner))[: _HIS_OWNERS_WINDOWS * per_window]
    wanted = round(len(own) * (1 - HIS_OWNERS_SHARE) / HIS_OWNERS_SHARE)
    others = rng.permutation(np.flatnonzero(~owner))[:wanted]
    return np.sort(np.concatenate([own, others]))


def split(labels: np.ndarray, work: Work) -> Iterator[tuple[Indices, Indices]]:
    repeats = effort_of(work).repeats
    folds = RepeatedStratifiedKFold(n_splits=_FOLDS, n_repeats=repeats, random_state=work.seed)
    with warnings.catch_warnings(action="ignore"):  # Some people have fewer records than folds.
        return iter(list(folds.split(labels, labels)))


def owners_among(manifest: Manifest, names: np.ndarray, work: Work) -> list[str]:
    """Every fold needs one of the owner's records, and one of somebody else's."""
    owners = [p for p in manifest.people if _FOLDS <= (names == p).sum() <= len(names) - _FOLDS]
    if not owners:
        raise BadInput(
            f"nobody in {manifest.name} has {_FOLDS} usable records, and as many of others"
        )
    drawn = np.random.default_rng(work.seed).permutation(len(owners))[: effort_of(work).owners]
    return [owners[index] for index in sorted(drawn)]


def classified(
    manifest: Manifest,
    names: np.ndarray,
    folds: Callable[[Mask], Sequence[Fold]],
    undecided: float,
    work: Work,
    stage: str,
) -> Evaluation:
    """`names` says whose each record is. `folds` is told which of them are the owner's."""
    owners, effort = owners_among(manifest, names, work), effort_of(work)
    repeats, tasks = effort.repeats, []
    for owner in (names == name for name in owners):
        each = folds(owner)
        for start in range(0, len(each), _FOLDS):
            tasks.append((each[start : start + _FOLDS], owner, effort.trees, work.seed))
    every_vote = np.hstack(work.map(stage, _cross_validate, tasks))
    tested = ~np.isnan(every_vote[0])
    votes = dict(zip(CLASSIFIERS, every_vote[:, tested], strict=True))
    claimed = np.repeat(np.array(owners, object), repeats * len(names))[tested]
    probers = np.tile(names, repeats * len(owners))[tested]
    truth = claimed == probers
    variants = {name: _metrics(truth, each > 0.5) for name, each in votes.items()}
    scores, forest = votes["forest"], variants["forest"]
    how = f"{repeats} × {_FOLDS}-fold, each of {len(owners)} owners against all others"
    if work.quick:
        how += f"; quick, with {effort.trees} trees and {effort.windows} windows of each person"
    summary = {
        "split": how,
        "people": len(set(names)),
        "probes": len(names),
        "accuracy": forest["accuracy"],
        "eer": equal_error_rate(scores, truth),
        "far": forest["fpr"],
        "frr": forest["fnr"],
        "undecided": undecided,
        "variants": variants,
    }
    attempts = paper_attempts(claimed, probers, scores, scores > 0.5)
    repeat, row = np.divmod(np.flatnonzero(tested) % (repeats * len(names)), len(names))
    return Evaluation(summary, numbered(attempts, repeat, row))


def _cross_validate(folds: Sequence[Fold], owner: Mask, trees: int, seed: int) -> Floats:
    """A row for each classifier, with its vote for the owner on each record that is tested."""
    votes = np.full((len(CLASSIFIERS), len(owner)), np.nan)
    with (
        warnings.catch_warnings(action="ignore"),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        for rows, train, test in folds:
            # The thesis used WEKA, which scales features to 0..1 for KNN and the SVM.
            scaled = MinMaxScaler().fit(rows[train]).transform(rows)

            def choices(model: Any, x: Floats, train: Indices = train, test: Indices = test) -> Any:
                return model.fit(x[train], owner[train]).predict(x[test])

            votes[:, test] = [
                choices(KNeighborsClassifier(1), scaled),
                choices(SVC(C=1000), scaled),
                forest_votes(rows[train], owner[train], rows[test], trees, seed),
                choices(LinearDiscriminantAnalysis(), rows),
                choices(GaussianNB(), rows),
            ]
    return votes


def forest_votes(rows: Floats, owner: Mask, probes: Floats, trees: int, seed: int) -> Floats:
    """What `RandomForestClassifier(trees, random_state=seed)` gives, from the same random draws.

    On so few rows that class spends half its time on cloning trees and checking their settings.
    """
    random = np.random.RandomState(seed)
    tree = DecisionTreeClassifier(max_features="sqrt", random_state=random)
    votes = np.zeros(len(probes))
    for tree_seed in random.randint(np.iinfo(np.int32).max, size=trees):
        random.seed(tree_seed)
        drawn = np.bincount(random.randint(len(rows), size=len(rows)), minlength=len(rows))
        random.seed(tree_seed)
        tree.fit(rows, owner, drawn.astype(float), check_input=False)
        votes += tree.predict_proba(probes, check_input=False)[:, 1]
    return votes / trees


def _metrics(truth: Mask, accepted: Mask) -> dict[str, float]:
    precision, recall, f_measure, _ = precision_recall_fscore_support(
        truth, accepted, average="binary", zero_division=0
    )
    figures = {
        "accuracy": (truth == accepted).mean(),
        "fpr": accepted[~truth].mean(),
        "fnr": 1 - recall,
        "precision": precision,
        "recall": recall,
        "f_measure": f_measure,
        "mcc": matthews_corrcoef(truth, accepted),
    }
    return {name: float(value) for name, value in figures.items()}
