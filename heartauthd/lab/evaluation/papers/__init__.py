"""The published protocols. They train on the people they test, so their figures are optimistic."""

from importlib import import_module

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.catalogue import entry_for
from heartauthd.matching.method import Method

# By a method's paper: its module here, which is imported only when it is used, and its function.
_RUNNERS = {
    "santos": ("santos", "run"),
    "lim_hmm": ("lim_hmm", "run"),
    "lim_dbn": ("networks", "lim_dbn"),
    "lynn": ("networks", "lynn"),
    "cordes": ("cordes", "run"),
}


def run_paper(
    method: Method, manifest: Manifest, paper: str | None, record_s: int | None, work: Work
) -> Evaluation:
    """A method of ours has its own paper. A researcher's takes any, and by default Santos's."""
    module = paper and paper.replace("-", "_")
    if isinstance(method, OwnMethod):
        from heartauthd.lab.evaluation.papers import own, santos

        module = module or "santos"
        if record_s and module != "santos":
            raise BadInput("only the protocol of santos takes --record-seconds")
        result = own.run(method, manifest, module, record_s or santos.RECORD_S, work)
    else:
        if not (its_own := entry_for(method.name).paper):
            raise BadInput(
                f"the method {method.name} has no published protocol", "Name another with --method."
            )
        if module not in (None, its_own):
            raise BadInput(f"the method {method.name} is not from {paper}", "Leave out --paper.")
        if work.quick and its_own != "santos":
            raise BadInput(f"the protocol of the method {method.name} has no quick form")
        module = its_own
        file, function = _RUNNERS[module]
        result = getattr(import_module(f"{__name__}.{file}"), function)(method, manifest, work)
    heading = {
        "corpus": manifest.name,
        "protocol": Protocol.PAPER,
        "paper": module.replace("_", "-"),
        "method": method.name,
        "signal": method.kind,
        "optimistic": True,
        "seed": work.seed,
    }
    return Evaluation(heading | result.summary, result.attempts)
