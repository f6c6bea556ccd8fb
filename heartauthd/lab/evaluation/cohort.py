"""Real people as the intruders of one enrolment."""

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.protocols import load_corpus
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.intruders import balanced_rows
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Floats


def rows_of(manifest: Manifest, user: str, method: Method) -> Floats:
    """Features of everyone in the manifest but a person of the user's own name."""
    if not method.takes_cohort:
        raise BadInput(
            f"the method {method.name} takes no cohort", "Use `heartauth background fit`."
        )
    corpus = load_corpus(manifest, method, Protocol.IMPOSTORS, Work())
    others = [person for person in corpus.people if person.key != manifest.key(user)]
    if not (rows := balanced_rows([others], np.random.default_rng(0))):
        raise BadInput(f"nobody else in {manifest.path} has usable signal")
    return np.concatenate(rows)
