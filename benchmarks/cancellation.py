"""Tries the thesis's idea of cancelling motion in PPG with the accelerometer.

It is not in the product, because it does not help: this shows that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from benchmarks import corpora
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Experiment
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.protocols import load_corpus, load_for_fitting
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.catalogue import load_method
from heartauthd.signals.samples import Event, Floats, Motion, Samples
from heartauthd.sources.source import Recording

_BLOCK_S, _REACH_S, _TAPS = 8, 0.25, 9


def cancelled(values: Floats, motion_g: Floats, rate_hz: float) -> Floats:
    """In each block, less the best linear prediction from the acceleration around each sample."""
    band = signal.butter(2, (0.5, 10), "bandpass", fs=rate_hz, output="sos")
    values, reach = signal.sosfiltfilt(band, values, axis=0), round(_REACH_S * rate_hz)
    around = sliding_window_view(np.pad(signal.sosfiltfilt(band, motion_g), reach), 2 * reach + 1)
    taps, size = around[:, np.linspace(0, 2 * reach, _TAPS).astype(int)], round(_BLOCK_S * rate_hz)
    predicted, weights = np.zeros_like(values), np.zeros((len(values), 1)) + 1e-9
    for at in range(0, len(values) - size + 1, size // 2):
        block, taper = slice(at, at + size), np.hanning(size)[:, None]
        # The ridge leaves a still wrist's signal alone.
        gram = taps[block].T @ taps[block] + size * 0.01**2 * np.eye(_TAPS)
        predicted[block] += taper * (
            taps[block] @ np.linalg.solve(gram, taps[block].T @ values[block])
        )
        weights[block] += taper
    return values - predicted / weights


@dataclass(frozen=True)
class Cancelling(Manifest):
    def open(self, entry: Entry) -> Recording:
        recording = super().open(entry)

        def read(_start_s: float) -> Iterator[Event]:
            events = list(recording.events())
            blocks, moves = (
                [e for e in events if isinstance(e, kind)] for kind in (Samples, Motion)
            )
            values, rate_hz = np.concatenate([block.values for block in blocks]), blocks[0].rate_hz
            motion_g = np.concatenate([move.magnitude_g for move in moves])
            aligned = np.interp(
                np.arange(len(values)) / rate_hz,
                np.arange(len(motion_g)) / moves[0].rate_hz,
                motion_g,
            )
            yield Samples(0, rate_hz, cancelled(values, aligned, rate_hz))

        return Recording(recording.sensor, read)


def main() -> None:
    method, work = load_method(DEFAULT_METHOD, Kind.PPG), Work()
    background = calibration.fit(
        method, [load_for_fitting(corpora.manifest("wrist-lab"), method, work)], 0, work
    )
    wrists = corpora.manifest("wrist-days", ignore_motion=True)
    rides = {
        person: rides
        for person, all_ in wrists.people.items()
        if (rides := [e for e in all_ if e.session == "aerobic"])
    }
    for name, manifest in (
        ("treadmill", corpora.manifest("treadmill@ppg", ignore_motion=True)),
        ("cycling", replace(wrists, people=rides)),
    ):
        for way, tried in (("as it is", manifest), ("cancelled", Cancelling(**vars(manifest)))):
            corpus = load_corpus(tried, method, Protocol.SAME_WEAR, work)
            probes = [probe for person in corpus.people for probe in person.probes]
            usable_s = np.mean([sum(o.usable_s for o in probe.observations) for probe in probes])
            print(f"{name}, gate open, {way}: {usable_s:.1f} s usable in a probe", end="; ")
            try:
                found = (
                    Experiment(method, corpus, Protocol.SAME_WEAR, work, background).run().summary
                )
                print(
                    {
                        key: found[key]
                        for key in ("eer", "eer_all", "undecided", "failures_to_enrol")
                    }
                )
            except BadInput as error:
                print(error.cause)


if __name__ == "__main__":
    main()
