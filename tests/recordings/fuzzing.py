"""What must hold for any bytes at all. `benchmarks.fuzz` searches for bytes that break it."""

from contextlib import suppress

import numpy as np

from heartauthd.bluetooth.polar import Decoder
from heartauthd.bluetooth.polar.control import Started
from heartauthd.bluetooth.polar.frames import StreamType
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, open_recording
from heartauthd.signals.samples import Samples
from heartauthd.signals.seconds import Slicer

# The last stands for an Empatica E4 export.
FLAGS = (
    Selection(),
    Selection(signal=Kind.ECG),
    Selection(signal=Kind.PPG, rate_hz=50),
    Selection(channel="2", signal=Kind.ECG),
    Selection(channel="ppg"),
)
E4 = b"1600000000.00\n64.000000\n0.5\n-1.25\n"
_PROFILE = Catalogue.load(None).get("polar-verity-sense")


def _check(events):
    slicer = Slicer(has_motion=True)
    for event in events:
        assert np.isfinite([event.start_s, event.rate_hz]).all() and event.rate_hz > 0
        if isinstance(event, Samples):
            assert len(event.values) and np.isfinite(event.values).all()
        slicer.feed(event)


def reads_or_refuses(folder, data):
    flags = FLAGS[data[0] % len(FLAGS)] if data else FLAGS[0]
    (path := folder / ("BVP.csv" if flags is FLAGS[-1] else "fuzzed")).write_bytes(data[1:])
    with suppress(BadInput):
        recording = open_recording(path, flags)
        recording.describe()
        _check(recording.events())


def decodes_or_drops(data):
    decoder = Decoder(_PROFILE)
    for stream in StreamType:
        decoder.begin(stream, 55, Started(135, 1.0))
    while data:
        _check(decoder.decode(data[1 : 1 + data[0]]))
        data = data[1 + data[0] :]
