"""Every method by name. A method's module is imported only when it is used."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind

if TYPE_CHECKING:
    from heartauthd.matching.method import Method

_BOTH = (Kind.PPG, Kind.ECG)
_ECG = (Kind.ECG,)


@dataclass(frozen=True)
class Entry:
    location: str
    kinds: tuple[Kind, ...]
    source: str
    # The module of lab/evaluation/papers that has its published protocol.
    paper: str = ""
    needs_torch: bool = False
    # Whether each channel has its own features, so that a probe needs as many as the template.
    per_channel: bool = False


METHODS = {
    "beats": Entry("matching.beats:BeatShapes", _BOTH, "heartauth (default)"),
    "acdct": Entry("matching.thesis.acdct:AcDct", _BOTH, "Santos 2016", "santos", per_channel=True),
    "hrv": Entry("matching.thesis.hrv:Hrv", _BOTH, "Santos 2016", "santos", per_channel=True),
    "gmm-hmm": Entry("lab.methods.gmm_hmm:GmmHmm", _ECG, "Lim 2018", "lim_hmm"),
    **dict.fromkeys(
        ("dbn", "dbn-2", "dbn-single"),
        Entry("lab.methods.dbn:Dbn", _ECG, "Lim 2018", "lim_dbn", needs_torch=True),
    ),
    **{
        f"{network}{beats}": Entry(
            "lab.methods.lynn:Lynn", _ECG, "Lynn 2020", "lynn", needs_torch=True
        )
        for network in ("cnn", "lstm", "gru", "blstm", "bgru")
        for beats in ("", "-3", "-9")
    },
    **dict.fromkeys(
        ("pca-lda", "pca-lda-fft"),
        Entry("lab.methods.cordes.lda:PcaLda", _ECG, "Cordes 2018", "cordes"),
    ),
    **dict.fromkeys(
        ("ffnn", "ffnn-fft"),
        Entry("lab.methods.cordes.ffnn:Ffnn", _ECG, "Cordes 2018", "cordes", needs_torch=True),
    ),
}


def entry_for(name: str) -> Entry:
    if name not in METHODS:
        raise BadInput(f"there is no method {name!r}", f"Known: {', '.join(METHODS)}.")
    return METHODS[name]


def load_method(name: str, kind: Kind) -> "Method":
    entry = entry_for(name)
    if kind not in entry.kinds:
        raise BadInput(f"the method {name} needs {entry.kinds[0].name}, and this is {kind.name}")
    module, _, attribute = entry.location.partition(":")
    try:
        factory = getattr(import_module(f"heartauthd.{module}"), attribute)
    except ImportError as error:
        if missing := extras.missing_for(error, f"the method {name}"):
            raise missing from error
        if not entry.needs_torch or not (error.name or "torch").startswith("torch"):
            raise
        raise BadInput(
            f"the method {name} needs PyTorch",
            "In heartauth's checkout, with its environment active, run: pip install '.[torch]'",
        ) from error
    method: Method = factory(name, kind)
    return method
