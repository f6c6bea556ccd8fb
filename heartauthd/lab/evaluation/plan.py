"""What `heartauth evaluate` was asked to do, whether that makes sense, and doing it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from heartauthd.common.errors import BadInput
from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Experiment, naming
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Evaluation
from heartauthd.lab.evaluation.own_code import OwnCode, chosen
from heartauthd.lab.evaluation.own_method import OwnMethod
from heartauthd.lab.evaluation.protocols import load_corpus, load_for_fitting
from heartauthd.lab.evaluation.site import model_to_test
from heartauthd.lab.evaluation.weeks import load_lives, run_weeks
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Record
from heartauthd.matching.beats.embedding import TRAINED_ON
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.method import Method
from heartauthd.matching.thesis import ThesisMethod


@dataclass(frozen=True)
class Plan:
    """The fields are the arguments of `api.evaluate`."""

    manifest: Manifest
    protocol: Protocol
    methods: object = ()
    others: Sequence[Manifest] = ()
    unseen: bool = False
    installed: bool = False
    sittings: int = 1
    record_seconds: int | None = None
    coefficients: int | None = None
    derivatives: bool | None = None
    paper: str | None = None
    quick: bool = False
    # The folder of installed models, if it is not the caller's.
    site: Path | None = None

    def run(self, work: Work) -> list[Evaluation]:
        """One for each method. All meet the same trials in the same order."""
        named = chosen(self.methods)
        self._check_corpora()
        self._check_protocol(named)
        kind = self.manifest.kind()
        methods = [self._load(method, kind) for method in named]
        self._check_recipe(methods)
        if self.protocol is Protocol.PAPER:
            from heartauthd.lab.evaluation.papers import run_paper

            paper, record_s = self.paper, self.record_seconds
            return [run_paper(methods[0], self.manifest, paper, record_s, self.quick, work)]
        works = [_work_for(method, work) for method in methods]
        models = list(map(self._model, methods, works))
        if self.protocol is Protocol.WEEKS:
            evaluations = list(map(self._weeks, methods, models, works))
        else:
            experiments = list(map(self._experiment, methods, models, works))
            evaluations = [experiment.run(experiments) for experiment in experiments]
        return list(map(self._as_reported, methods, models, evaluations))

    @property
    def _tests_installed(self) -> bool:
        """The protocol weeks is the daemon's own course, so by default it takes its model."""
        return self.installed or (self.protocol is Protocol.WEEKS and not self.unseen)

    @property
    def _recipe(self) -> dict[str, Any]:
        """The fields of the thesis's recipe that were changed."""
        given = {
            "record_s": self.record_seconds,
            "coefficients": self.coefficients,
            "derivatives": self.derivatives,
        }
        return {name: value for name, value in given.items() if value is not None}

    def _load(self, method: str | OwnCode, kind: Kind) -> Method:
        if isinstance(method, OwnCode):
            fitted_on = self.others if self.unseen else [self.manifest]
            return OwnMethod(method, kind, sum(len(each.people) for each in fitted_on))
        ours = load_method(method, kind)
        if not isinstance(ours, ThesisMethod):
            return ours
        recipe = ours.published if self.protocol is Protocol.PAPER else ours.to_verify
        return type(ours)(method, kind, replace(recipe, **self._recipe))

    def _model(self, method: Method, work: Work) -> Background | None:
        """None if it is to be refitted in folds."""
        if not self.unseen:
            return self._installed(method) if self._tests_installed else None
        corpora = [load_for_fitting(other, method, work) for other in self.others]
        with naming(method):
            return calibration.fit(method, corpora, work.seed, work)

    def _installed(self, method: Method) -> Background:
        remedy = "Leave out --installed."
        if self.protocol is Protocol.WEEKS:
            remedy = "Fit on other people, with --unseen --with."
        if not isinstance(method, OwnMethod):
            site = self.site or Home.for_commands().backgrounds
            with naming(method):
                return model_to_test(method, self.manifest, site, remedy)
        if method.code.is_fitted:
            cause = f"the method {method.name} must be fitted, and has no installed model"
            raise BadInput(cause, remedy)
        return Background(Record(method.name, method.kind, ("nobody",)), {})

    def _weeks(self, method: Method, model: Background | None, work: Work) -> Evaluation:
        assert model
        lives = load_lives(self.manifest, method, work)
        return run_weeks(method, model, self.manifest.name, lives, work)

    def _experiment(self, method: Method, model: Background | None, work: Work) -> Experiment:
        others = [] if model else [load_for_fitting(each, method, work) for each in self.others]
        corpus = load_corpus(self.manifest, method, self.protocol, work, self.sittings)
        return Experiment(method, corpus, self.protocol, work, model, others)

    def _as_reported(
        self, method: Method, model: Background | None, evaluation: Evaluation
    ) -> Evaluation:
        manifest, summary, attempts = self.manifest, evaluation.summary, evaluation.attempts
        set_on = model.record.calibration.set_on if model and model.record.calibration else ()
        if count := sum(f"{manifest.name}/{name}" in set_on for name in manifest.people):
            summary.update(optimistic=True, split=f"{count} of them set thresholds")
        if method.name == DEFAULT_METHOD and manifest.name.partition("@")[0] in TRAINED_ON:
            summary.update(optimistic=True, split="Most of them trained the embedding")
        if isinstance(method, OwnMethod):
            attempts = replace(attempts, score=method.reported(attempts.score))
        return Evaluation(summary, attempts)

    def _check_corpora(self) -> None:
        if self.unseen and not self.others:
            raise BadInput("--unseen needs corpora to fit on", "Name each with --with.")
        for other in self.others:
            is_same = other.path == self.manifest.path
            if is_same and self.unseen:
                raise BadInput("with --unseen, the tested corpus cannot be among --with")
            # Folds know one manifest's people in any lead, but not under another manifest's names.
            if not is_same and other.files() & self.manifest.files():
                raise BadInput(
                    f"{other.name} shares recordings with {self.manifest.name}, so a method "
                    "would be fitted on people whom it is tested on",
                    "Give --with only other people.",
                )
        if self.installed and self.others:
            raise BadInput("--installed and --with exclude each other")

    def _check_protocol(self, methods: Sequence[str | OwnCode]) -> None:
        if self.protocol is Protocol.WEEKS:
            if self.sittings > 1 or (self.others and not self.unseen):
                raise BadInput(
                    "the protocol weeks takes no --sittings, and --with only with --unseen"
                )
            for method in methods:
                if isinstance(method, str) and entry_for(method).needs_torch:
                    raise BadInput(f"the method {method} does not learn from later days")
        if self.protocol is not Protocol.PAPER:
            if self.paper or self.quick:
                raise BadInput("--paper and --quick are for --protocol paper")
        elif len(methods) > 1:
            raise BadInput(
                "each paper has trials of its own, so the protocol paper cannot compare methods",
                "Give one --method, or another protocol, such as all-sessions.",
            )
        elif self.others or self.installed or self.sittings > 1:
            raise BadInput("a paper's protocol takes no --with, --installed or --sittings")

    def _check_recipe(self, methods: Sequence[Method]) -> None:
        if not self._recipe:
            return
        if self._tests_installed:
            raise BadInput(
                "an installed model fixes the length of a record and its features",
                "To vary them, fit a model: leave out --installed, or use --unseen --with.",
            )
        if self._recipe.keys() - {"record_s"} and not any(m.name == "acdct" for m in methods):
            raise BadInput("--coefficients and --no-derivatives are for the method acdct")
        is_cut_by_paper = self.protocol is Protocol.PAPER and isinstance(methods[0], OwnMethod)
        if not (is_cut_by_paper or any(isinstance(m, ThesisMethod) for m in methods)):
            raise BadInput(
                "--record-seconds is for acdct and hrv, or your own method under --protocol paper"
            )


def _work_for(method: Method, work: Work) -> Work:
    """A researcher's code stays in this process. So it need not survive being sent to another,
    shares no GPU with one, and cannot be out of date in one that is reused."""
    return replace(work, jobs=1) if isinstance(method, OwnMethod) else work
