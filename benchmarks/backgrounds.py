"""Fits the shipped background models: those named as arguments, or all of them."""

import sys

import numpy as np

from benchmarks import accuracy, corpora, ecg_model
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.lab.evaluation.protocols import load_for_fitting
from heartauthd.lab.evaluation.site import fit_anew
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, file_name, load_background
from heartauthd.matching.beats.light import LIGHT
from heartauthd.matching.catalogue import METHODS, load_method

# Only corpora whose licence allows it.
_WRISTS = ("wrist-days", "wrist-lab")
_ECG = ("ecg-id", "mit-bih")
# The limits of `light.odds`: round figures, chosen on four people of `arms`.
_LIGHT = (0.15, 0.05, -1.0, 3.0)
_FITS = {
    "beats": [_WRISTS],
    "acdct": [_ECG, _WRISTS],
    "hrv": [_ECG, _WRISTS],
    "gmm-hmm": [_ECG],
}


def add_light() -> None:
    model = load_background(DEFAULT_METHOD, Kind.PPG)
    lit = Background(model.record, model.arrays | {LIGHT: np.array(_LIGHT)})
    (shipped("backgrounds") / file_name(DEFAULT_METHOD, Kind.PPG)).write_bytes(lit.to_bytes())


def main() -> None:
    for method in sys.argv[1:] or METHODS:
        for names in _FITS.get(method, [("ecg-id",)]):
            manifests = [corpora.manifest(name) for name in names]
            chosen = load_method(method, manifests[0].kind())
            read = [load_for_fitting(manifest, chosen, Work()) for manifest in manifests]
            model = fit_anew(chosen, manifests, read, Work())
            (shipped("backgrounds") / file_name(method, chosen.kind)).write_bytes(model.to_bytes())
        if method == DEFAULT_METHOD:
            add_light()
            ecg_model.main(train=True)
            accuracy.main()


if __name__ == "__main__":
    main()
