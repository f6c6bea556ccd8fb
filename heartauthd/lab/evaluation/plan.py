"""What `heartauth evaluate` was asked to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Entrant, Evaluation, evaluate_alike, naming
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.own.code import OwnCode
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.protocols import Corpus, load_corpus, load_for_fitting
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
    """With `installed`, the folder of a site's models, the model in use is tested as it is.

    `rivals` are further methods, which meet the same trials. `recipe` has the fields of the
    thesis's recipe that were changed, and `paper` the protocol for a researcher's own method.
    """

    manifest: Manifest
    protocol: Protocol
    method: str | OwnCode
    others: Sequence[Manifest] = ()
    unseen: bool = False
    installed: Path | None = None
    sittings: int = 1
    rivals: Sequence[str | OwnCode] = ()
    recipe: Mapping[str, Any] = field(default_factory=dict)
    paper: str | None = None

    def run(self, work: Work) -> Evaluation:
        return self.run_all(work)[0]

    def run_all(self, work: Work) -> list[Evaluation]:
        self._check(work)
        manifest, kind = self.manifest, self.manifest.kind()
        methods = [self._load(method, kind) for method in (self.method, *self.rivals)]
        self._check_recipe(methods)
        if self.protocol is Protocol.PAPER:
            from heartauthd.lab.evaluation.papers import run_paper

            record_s = self.recipe.get("record_s")
            return [run_paper(methods[0], manifest, self.paper, record_s, work)]
        installed = [self._installed(method) for method in methods]
        evaluations, entrants, backgrounds = [], [], []
        for method, fixed in zip(methods, installed, strict=True):
            # A researcher's code stays in this process. So it need not survive being sent to
            # another, shares no GPU with one, and cannot be out of date in one that is reused.
            its_work = replace(work, jobs=1) if isinstance(method, OwnMethod) else work
            extra = [load_for_fitting(other, method, its_work) for other in self.others]
            fixed = self._fitted(method, extra, its_work) if self.unseen else fixed
            backgrounds.append(fixed)
            if self.protocol is Protocol.WEEKS and fixed:
                lives = load_lives(manifest, method, its_work)
                evaluations.append(run_weeks(method, fixed, manifest.name, lives, its_work))
            else:
                corpus = load_corpus(manifest, method, self.protocol, its_work, self.sittings)
                entrants.append(Entrant(method, corpus, its_work, extra, fixed))
        evaluations = evaluations or evaluate_alike(entrants, self.protocol)
        return list(map(self._reported, evaluations, methods, backgrounds))

    def _load(self, method: str | OwnCode, kind: Kind) -> Method:
        if isinstance(method, OwnCode):
            fitted_on = self.others if self.unseen else [self.manifest]
            return OwnMethod(method, kind, sum(len(each.people) for each in fitted_on))
        ours = load_method(method, kind)
        if not isinstance(ours, ThesisMethod):
            return ours
        recipe = ours.published if self.protocol is Protocol.PAPER else ours.to_verify
        return type(ours)(method, kind, replace(recipe, **self.recipe))

    def _check_recipe(self, methods: Sequence[Method]) -> None:
        if not self.recipe:
            return
        if self.installed or (self.protocol is Protocol.WEEKS and not self.unseen):
            raise BadInput(
                "an installed model fixes the length of a record and its features",
                "To vary them, fit a model: leave out --installed, or use --unseen --with.",
            )
        if self.recipe.keys() - {"record_s"} and not any(m.name == "acdct" for m in methods):
            raise BadInput("--coefficients and --no-derivatives are for the method acdct")
        is_cut_by_paper = self.protocol is Protocol.PAPER and isinstance(methods[0], OwnMethod)
        if not (is_cut_by_paper or any(isinstance(m, ThesisMethod) for m in methods)):
            raise BadInput(
                "--record-seconds is for acdct and hrv, or your own method under --protocol paper"
            )

    def _installed(self, method: Method) -> Background | None:
        weeks = self.protocol is Protocol.WEEKS
        if not (self.installed or (weeks and not self.unseen)):
            return None
        remedy = "Fit on other people, with --unseen --with." if weeks else "Leave out --installed."
        if isinstance(method, OwnMethod):
            if method.code.is_fitted:
                cause = f"the method {method.name} must be fitted, and has no installed model"
                raise BadInput(cause, remedy)
            return Background(Record(method.name, method.kind, ("nobody",)), {})
        with naming(method):
            return model_to_test(method, self.manifest, self.installed, remedy)

    @staticmethod
    def _fitted(method: Method, corpora: Sequence[Corpus], work: Work) -> Background:
        with naming(method):
            return calibration.fit(method, corpora, work.seed, work)

    def _reported(
        self, evaluation: Evaluation, method: Method, fixed: Background | None
    ) -> Evaluation:
        manifest, summary, attempts = self.manifest, evaluation.summary, evaluation.attempts
        set_on = fixed.record.calibration.set_on if fixed and fixed.record.calibration else ()
        if count := len({f"{manifest.name}/{name}" for name in manifest.people} & set(set_on)):
            summary.update(optimistic=True, split=f"{count} of them set thresholds")
        if method.name == DEFAULT_METHOD and manifest.name.partition("@")[0] in TRAINED_ON:
            summary.update(optimistic=True, split="Most of them trained the embedding")
        if isinstance(method, OwnMethod) and attempts:
            attempts = replace(attempts, score=method.reported(attempts.score))
        return Evaluation(summary, attempts)

    def _check(self, work: Work) -> None:
        if self.unseen and not self.others:
            raise BadInput("--unseen needs corpora to fit on", "Name each with --with.")
        if self.unseen and any(other.path == self.manifest.path for other in self.others):
            raise BadInput("with --unseen, the tested corpus cannot be among --with")
        for other in self.others:
            # Folds know one manifest's people in any lead, but not under another manifest's names.
            if other.path != self.manifest.path and other.files() & self.manifest.files():
                raise BadInput(
                    f"{other.name} shares recordings with {self.manifest.name}, so a method "
                    "would be fitted on people whom it is tested on",
                    "Give --with only other people.",
                )
        if self.installed and self.others:
            raise BadInput("--installed and --with exclude each other")
        if self.protocol is Protocol.WEEKS and (
            self.sittings > 1 or (self.others and not self.unseen)
        ):
            raise BadInput("the protocol weeks takes no --sittings, and --with only with --unseen")
        ours = [method for method in (self.method, *self.rivals) if isinstance(method, str)]
        for name in ours:
            if self.protocol is Protocol.WEEKS and entry_for(name).needs_torch:
                raise BadInput(f"the method {name} does not learn from later days")
        if self.protocol is Protocol.PAPER and self.rivals:
            raise BadInput(
                "each paper has trials of its own, so the protocol paper cannot compare methods",
                "Give one --method, or another protocol, such as all-sessions.",
            )
        if self.protocol is not Protocol.PAPER and (self.paper or work.quick):
            raise BadInput("--paper and --quick are for --protocol paper")
        if self.protocol is Protocol.PAPER and (self.others or self.installed or self.sittings > 1):
            raise BadInput("a paper's protocol takes no --with, --installed or --sittings")
