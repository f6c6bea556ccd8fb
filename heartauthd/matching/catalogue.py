"""Every method by name. A method's module is imported only when it is used."""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind

if TYPE_CHECKING:
    from heartauthd.matching.method import Method

_BOTH = (Kind.PPG, Kind.ECG)
_ECG = (Kind.ECG,)
_LIM_THESIS = (
    "Chin Leng Peter Lim (2018). Heartwave Biometric Authentication Using Machine Learning "
    "Algorithms. PhD thesis, Newcastle University."
)
# By `Entry.paper`.
_CITATIONS = {
    "santos": (
        "Marcelo Edgar Ferreira dos Santos (2016). Biometrics on Mobile Devices Using the "
        "Heartbeat. Master's thesis, Faculdade de Ciências da Universidade do Porto.",
    ),
    "lim_hmm": (
        _LIM_THESIS,
        "C. L. P. Lim, W. L. Woo, S. S. Dlay and B. Gao (2019). Heartrate-Dependent Heartwave "
        "Biometric Identification with Thresholding-Based GMM-HMM Methodology. IEEE Transactions "
        "on Industrial Informatics 15(1), 45-53.",
    ),
    "lim_dbn": (_LIM_THESIS,),
    "lynn": (
        "Htet Myet Lynn (2020). Data Independent Acquisition based Multi-resolution Deep Networks "
        "for Biometric ECG Authentication. PhD thesis, Chosun University.",
    ),
    "cordes": (
        "Kyle Jeremy Cordes (2018). A Study into the Feasibility of Biometric Identification "
        "Through ECG. Master's thesis, University of California, Santa Cruz. "
        "https://escholarship.org/uc/item/3wz061q2",
    ),
}


@dataclass(frozen=True)
class Entry:
    location: str
    kinds: tuple[Kind, ...]
    source: str
    # The name of its published protocol in lab/evaluation/papers.
    paper: str = ""
    needs_torch: bool = False
    # Whether each channel has its own features, so that a probe needs as many as the template.
    per_channel: bool = False
    # Raised when its features or scores change so that earlier background models do not fit them.
    scoring: int = 1

    @property
    def citations(self) -> tuple[str, ...]:
        return _CITATIONS.get(self.paper, ())


_ACDCT = Entry("matching.thesis:AcDct", _BOTH, "Santos 2016", "santos", per_channel=True, scoring=2)
_DBN = Entry("lab.methods.dbn:Dbn", _ECG, "Lim 2018", "lim_dbn", needs_torch=True)
_LYNN = Entry("lab.methods.lynn:Lynn", _ECG, "Lynn 2020", "lynn", needs_torch=True)
_PCA_LDA = Entry("lab.methods.cordes:PcaLda", _ECG, "Cordes 2018", "cordes")
_FFNN = Entry("lab.methods.cordes.ffnn:Ffnn", _ECG, "Cordes 2018", "cordes", needs_torch=True)
_LYNN_NETWORKS = ("cnn", "lstm", "gru", "blstm", "bgru")

METHODS = {
    "beats": Entry("matching.beats:BeatShapes", _BOTH, "heartauth (default)"),
    "acdct": _ACDCT,
    "hrv": replace(_ACDCT, location="matching.thesis:Hrv"),
    "gmm-hmm": Entry("lab.methods.gmm_hmm:GmmHmm", _ECG, "Lim 2018", "lim_hmm"),
    **dict.fromkeys(("dbn", "dbn-2", "dbn-single"), _DBN),
    **{network + beats: _LYNN for network in _LYNN_NETWORKS for beats in ("", "-3", "-9")},
    **dict.fromkeys(("pca-lda", "pca-lda-fft"), _PCA_LDA),
    **dict.fromkeys(("ffnn", "ffnn-fft"), _FFNN),
}


def entry_for(name: str) -> Entry:
    """Only ever one of ours: a name from a request or from the store must not choose code."""
    if name not in METHODS:
        own = "Only `heartauth evaluate` takes a method of your own, as MODULE:NAME."
        raise BadInput(f"there is no method {name!r}", f"Known: {', '.join(METHODS)}. {own}")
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
