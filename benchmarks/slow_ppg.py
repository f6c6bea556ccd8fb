"""What a watch's low sample rate costs: real wrists, sampled as a watch would, with no filter."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks import corpora
from benchmarks.manual import percent, publish
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.experiment import Experiment
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.protocols import load_corpus, load_for_fitting
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.beats import BeatShapes
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources.source import Recording


@dataclass(frozen=True)
class Slow(Manifest):
    rate_hz: float = 25

    def open(self, entry: Entry) -> Recording:
        recording = super().open(entry)
        return replace(recording, read=lambda start_s: map(self._sampled, recording.read(start_s)))

    def _sampled(self, event: Event) -> Event:
        if not isinstance(event, Samples):
            return event
        ticks = np.arange(*np.ceil(np.array([event.start_s, event.end_s]) * self.rate_hz - 1e-6))
        own_s = event.start_s + np.arange(len(event.values)) / event.rate_hz
        values = np.interp(ticks / self.rate_hz, own_s, event.values[:, 0])[:, None]
        return Samples(ticks[0] / self.rate_hz, self.rate_hz, values, event.after_gap)


def main() -> None:
    work, method = Work(), BeatShapes(DEFAULT_METHOD, Kind.PPG)
    other = load_for_fitting(corpora.manifest("wrist-lab"), method, work)
    model, wrists = (
        calibration.fit(method, [other], work.seed, work),
        corpora.manifest("wrist-days"),
    )
    rows = []
    for rate_hz in (64, 25, 20):
        manifest = wrists if rate_hz == 64 else Slow(**vars(wrists), rate_hz=rate_hz)
        corpus = load_corpus(manifest, method, Protocol.SAME_WEAR, work)
        found = Experiment(method, corpus, Protocol.SAME_WEAR, work, model).run().summary
        rows.append(
            [f"{rate_hz} Hz", *(percent(found[k]) for k in ("eer", "frr", "far", "undecided"))]
        )
    publish("measurements.md", "slow", ["Rate", "EER", "Owners refused", "FAR", "Undecided"], rows)


if __name__ == "__main__":
    main()
