"""Signal that stands still, or comes in pieces, while its timestamps go on."""

import numpy as np
import pytest

from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import Observer, Tally
from heartauthd.signals.liveness import PulseMonitor
from heartauthd.signals.repeats import RepeatMonitor
from heartauthd.signals.samples import Samples, Sensor
from tests.rigs.wearers import Wearer


def steps(kind, blocks):
    return Observer(load_method(DEFAULT_METHOD, kind), Sensor("", kind, (kind,), False)).run(blocks)


@pytest.mark.parametrize(("kind", "scale"), [(Kind.ECG, 1), (Kind.PPG, 1000)])
@pytest.mark.parametrize("repeated", [1, 18, 73, 110])
def test_a_stream_that_repeats_its_last_samples_is_a_replay_or_has_no_pulse(kind, scale, repeated):
    heart = scale * Wearer.simulated("alice", kind, 0, 10).heart_at(130)
    frozen = np.resize(heart[500 : 500 + repeated], 130 * 36)
    pulse, repeats, is_replay = PulseMonitor(kind), RepeatMonitor(kind), False
    for step in steps(kind, [Samples(0, 130, frozen[:, None])]):
        is_replay |= repeats.repeats(step.second)
        if step.window:
            pulse.add_window(step.window, step.reading.beats if step.reading else step.result)
    assert is_replay or pulse.gone


def test_signal_that_comes_in_short_pieces_is_blamed_on_its_gaps():
    heart, tally = Wearer.simulated("alice", Kind.ECG, 0, 10).heart_at(130)[:300, None], Tally()
    for step in steps(Kind.ECG, [Samples(3 * n, 130, heart, after_gap=True) for n in range(5)]):
        tally.add(step)
    assert "timestamps" in tally.shortfall() and "timestamps" in tally.hint
