import numpy as np

from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.observer import Observer
from heartauthd.recordings import open_recording
from heartauthd.signals.liveness import PulseMonitor
from heartauthd.signals.seconds import Second


def gone_at_s(path, start_s, duration_s):
    recording, watch = open_recording(path), PulseMonitor(Kind.PPG)
    observer = Observer(BeatShapes(DEFAULT_METHOD, Kind.PPG), recording.sensor)
    for step in observer.run(recording.events(start_s, duration_s)):
        watch.add_second(step.second)
        if step.window:
            watch.add_window(step.window, step.reading.beats if step.reading else step.result)
        if watch.gone:
            return step.second.end_s
    return None


def test_a_nurses_faint_pulse_is_not_gone(corpora):
    assert gone_at_s(corpora / "shifts/nurse14-1.zip", 3250, 250) is None


def test_a_signal_that_falls_to_noise_as_the_motion_stops_is_gone_within_25_s(corpora):
    assert 9121 < gone_at_s(corpora / "shifts/nurse02-2.zip", 8500, 700) <= 9146


def test_motion_takes_back_lifeless_seconds_of_ppg_only():
    moving = Second(0, 1, np.zeros((1, 1)), motion_g=np.resize([0.8, 1.2], 32), motion_rate_hz=32)
    for kind, left_s in ((Kind.PPG, 5), (Kind.ECG, 10)):
        watch = PulseMonitor(kind)
        watch.lifeless_s = 10
        for _ in range(20):
            watch.add_second(moving)
        assert watch.lifeless_s == left_s
