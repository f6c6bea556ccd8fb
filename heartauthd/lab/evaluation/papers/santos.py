"""Santos (2016): one owner against everyone else, by 5 × 10-fold cross-validation."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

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
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import Evaluation, equal_error_rate
from heartauthd.lab.evaluation.papers.identification import paper_attempts
from heartauthd.lab.evaluation.protocols import Loaded, read_people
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
class Windows:
    """Those that show a pulse, each with its recording, and the share that did not."""

    usable: list[tuple[Entry, Window]]
    undecided: float


def records_in_window(record_s: int) -> int:
    """Shorter records are cut from those of 20 s, as in section 4.3.4."""
    return max(1, RECORD_S // record_s)


class Study:
    """His protocol on one corpus. A `quick` one gives a rough result from less work."""

    def __init__(
        self, manifest: Manifest, quick: bool, work: Work, stage: str = "cross-validating"
    ) -> None:
        self.manifest, self.quick, self.work, self.stage = manifest, quick, work, stage
        self._repeats = 1 if quick else 5
        self._trees = 30 if quick else 100
        self._max_owners = 5 if quick else None
        self._max_windows = 12 if quick else None  # Of each person.

    def read_windows(self, kind: Kind, record_s: int) -> Windows:
        cut = partial(_windows_of, max(record_s, RECORD_S) + _SPARE_S[kind], self._max_windows)
        read = read_people(self.manifest, kind, cut, self.work).values()
        usable = [window for windows, _ in read for window in windows]
        return Windows(usable, 1 - len(usable) / max(1, sum(count for _, count in read)))

    def run(self, method: ThesisMethod, windows: Windows, balanced: bool = False) -> Evaluation:
        """`balanced` draws each owner's and the others' records in the proportion of his wrists."""
        every = [(e.person, row) for e, window in windows.usable for row in method.records(window)]
        records = [(person, row) for person, row in every if np.isfinite(row).all()]
        if len({len(row) for _, row in records}) > 1:
            cause = f"the recordings of {self.manifest.name} differ in their channels"
            raise BadInput(cause, "Choose one with --channel.")
        names = np.array([person for person, _ in records], object)
        rows, recipe = np.array([row for _, row in records], np.float32), method.recipe

        def folds(owner: Mask) -> list[Fold]:
            used: Indices = np.arange(len(owner))
            if balanced:
                used = _as_his_wrists(owner, records_in_window(recipe.record_s), self.work.seed)
            return [(rows, used[train], used[test]) for train, test in self.split(owner[used])]

        undecided = 1 - (1 - windows.undecided) * len(records) / max(1, len(every))
        result = self.classify(names, folds, undecided)
        result.summary["record"] = {"seconds": recipe.record_s, "coefficients": recipe.coefficients}
        return result

    def split(self, labels: np.ndarray) -> list[tuple[Indices, Indices]]:
        seed, repeats = self.work.seed, self._repeats
        folds = RepeatedStratifiedKFold(n_splits=_FOLDS, n_repeats=repeats, random_state=seed)
        with warnings.catch_warnings(action="ignore"):  # Some people have fewer records than folds.
            return list(folds.split(labels, labels))

    def owners_among(self, names: np.ndarray) -> list[str]:
        """Every fold needs one of the owner's records, and one of somebody else's."""
        corpus, people = self.manifest.name, self.manifest.people
        owners = [p for p in people if _FOLDS <= (names == p).sum() <= len(names) - _FOLDS]
        if not owners:
            raise BadInput(f"nobody in {corpus} has {_FOLDS} usable records, and as many of others")
        drawn = np.random.default_rng(self.work.seed).permutation(len(owners))[: self._max_owners]
        return [owners[index] for index in sorted(drawn)]

    def classify(
        self, names: np.ndarray, folds: Callable[[Mask], Sequence[Fold]], undecided: float
    ) -> Evaluation:
        """`names` says whose each record is. `folds` is told which of them are the owner's."""
        owners, tasks = self.owners_among(names), []
        for owner in (names == name for name in owners):
            each = folds(owner)
            for start in range(0, len(each), _FOLDS):
                tasks.append((each[start : start + _FOLDS], owner, self._trees, self.work.seed))
        # By classifier, owner, repeat and record.
        votes = np.hstack(self.work.map(self.stage, _cross_validate, tasks))
        votes = votes.reshape(len(CLASSIFIERS), len(owners), self._repeats, len(names))
        owner_index, repeat, record = tested = np.nonzero(~np.isnan(votes[0]))
        scores = {name: each[tested] for name, each in zip(CLASSIFIERS, votes, strict=True)}
        claimed, probers = np.array(owners, object)[owner_index], names[record]
        variants = {name: _metrics(claimed == probers, each > 0.5) for name, each in scores.items()}
        forest = scores["forest"]
        how = f"{self._repeats} × {_FOLDS}-fold, each of {len(owners)} owners against all others"
        if self.quick:
            how += (
                f"; quick, with {self._trees} trees and {self._max_windows} windows of each person"
            )
        summary = {
            "split": how,
            "people": len(set(names)),
            "probes": len(names),
            "accuracy": variants["forest"]["accuracy"],
            "eer": equal_error_rate(forest, claimed == probers),
            "far": variants["forest"]["fpr"],
            "frr": variants["forest"]["fnr"],
            "undecided": undecided,
            "variants": variants,
        }
        attempts = paper_attempts(claimed, probers, forest, forest > 0.5, repeat, record)
        return Evaluation(summary, attempts)


def _windows_of(
    length_s: int, most: int | None, recordings: Iterator[Loaded]
) -> tuple[list[tuple[Entry, Window]], int]:
    """The first usable windows, and how many were looked at. None overlap."""
    usable, count = [], 0
    for recording in recordings:
        for window in windows_of(recording.sensor, recording.events, Windowing(*[length_s] * 3)):
            count += 1
            if not isinstance(check_pulse(window), Flaw):
                usable.append((recording.entry, window))
            if len(usable) == most:
                return usable, count
    return usable, count


def _as_his_wrists(owner: Mask, per_window: int, seed: int) -> Indices:
    rng = np.random.default_rng(seed)
    own = rng.permutation(np.flatnonzero(owner))[: _HIS_OWNERS_WINDOWS * per_window]
    wanted = round(len(own) * (1 - HIS_OWNERS_SHARE) / HIS_OWNERS_SHARE)
    others = rng.permutation(np.flatnonzero(~owner))[:wanted]
    return np.sort(np.concatenate([own, others]))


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
            votes[:, test] = [
                KNeighborsClassifier(1).fit(scaled[train], owner[train]).predict(scaled[test]),
                SVC(C=1000).fit(scaled[train], owner[train]).predict(scaled[test]),
                forest_votes(rows[train], owner[train], rows[test], trees, seed),
                LinearDiscriminantAnalysis().fit(rows[train], owner[train]).predict(rows[test]),
                GaussianNB().fit(rows[train], owner[train]).predict(rows[test]),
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
