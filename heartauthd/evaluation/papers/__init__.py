"""The published protocols. They train on the people they test, so their figures are optimistic."""

from importlib import import_module

from heartauthd.errors import BadInput
from heartauthd.evaluation.experiment import Evaluation
from heartauthd.evaluation.manifest import Manifest
from heartauthd.evaluation.work import Work
from heartauthd.methods.catalogue import entry_for
from heartauthd.methods.method import Method
from heartauthd.vocabulary import Protocol


def run_paper(method: Method, manifest: Manifest, work: Work) -> Evaluation:
    if not (paper := entry_for(method.name).paper):
        raise BadInput(
            f"the method {method.name} has no published protocol", "Name another with --method."
        )
    result = import_module(f"{__name__}.{paper}").run(method, manifest, work)
    heading = {
        "corpus": manifest.name,
        "protocol": Protocol.PAPER,
        "method": method.name,
        "signal": method.kind,
        "optimistic": True,
        "seed": work.seed,
    }
    return Evaluation(heading | result.summary, result.attempts)
