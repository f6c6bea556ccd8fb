"""The published protocols. They train on the people they test, so their figures are optimistic."""

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Evaluation
from heartauthd.lab.evaluation.own_method import OwnMethod
from heartauthd.lab.evaluation.papers import own, published, santos
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.catalogue import entry_for
from heartauthd.matching.method import Method
from heartauthd.matching.thesis import ThesisMethod


def run_paper(
    method: Method,
    manifest: Manifest,
    asked: str | None,
    record_s: int | None,
    quick: bool,
    work: Work,
) -> Evaluation:
    """A method of ours has its own paper. A researcher's takes any, and by default Santos's."""
    paper, study = _paper_of(method, asked), santos.Study(manifest, quick, work)
    if isinstance(method, ThesisMethod):
        result = study.run(method, study.read_windows(method.kind, method.recipe.record_s))
    elif not isinstance(method, OwnMethod):
        if quick:
            raise BadInput(f"the protocol of the method {method.name} has no quick form")
        result = getattr(published, paper)(method, manifest, work)
    elif paper == "santos":
        result = own.as_santos(method, study, record_s or santos.RECORD_S)
    elif record_s:
        raise BadInput("only the protocol of santos takes --record-seconds")
    else:
        result = own.identify(method, manifest, paper, quick, work)
    heading = {
        "corpus": manifest.name,
        "protocol": Protocol.PAPER,
        "paper": paper.replace("_", "-"),
        "method": method.name,
        "signal": method.kind,
        "optimistic": True,
        "seed": work.seed,
    }
    return Evaluation(heading | result.summary, result.attempts)


def _paper_of(method: Method, asked: str | None) -> str:
    """As the catalogue spells it."""
    if isinstance(method, OwnMethod):
        return (asked or "santos").replace("-", "_")
    if not (paper := entry_for(method.name).paper):
        remedy = "Name another with --method."
        raise BadInput(f"the method {method.name} has no published protocol", remedy)
    if asked and asked.replace("-", "_") != paper:
        raise BadInput(f"the method {method.name} is not from {asked}", "Leave out --paper.")
    return paper
