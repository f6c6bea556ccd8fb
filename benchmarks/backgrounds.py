"""Fits the shipped background models: those named as arguments, or all of them."""

import subprocess
import sys

from benchmarks import accuracy, corpora, ecg_model
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import DEFAULT_METHOD
from heartauthd.matching.catalogue import METHODS

# Only corpora whose licence allows it.
_WRISTS = ("wrist-days", "wrist-lab")
_ECG = ("ecg-id", "mit-bih")
_FITS = {
    "beats": [_WRISTS],
    "acdct": [_ECG, _WRISTS],
    "hrv": [_ECG, _WRISTS],
    "gmm-hmm": [_ECG],
}


def main() -> None:
    for method in sys.argv[1:] or METHODS:
        for names in _FITS.get(method, [("ecg-id",)]):
            manifests = [str(corpora.folder() / name) for name in names]
            options = ["--method", method, "--output", str(shipped("backgrounds"))]
            subprocess.run(
                [sys.executable, "-m", "heartauthd.cli", "background", "fit", *manifests, *options],
                check=True,
            )
        if method == DEFAULT_METHOD:
            ecg_model.main(train=True)
            accuracy.main()


if __name__ == "__main__":
    main()
