"""The published protocols. They train on the people they test, so their figures are optimistic."""

from importlib import import_module

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.catalogue import entry_for
from heartauthd.matching.method import Method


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
