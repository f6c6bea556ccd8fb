"""The step counter gets the three axes, however the motion is cut up on its way there."""

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.ipc import wire
from heartauthd.signals.samples import Motion, Samples, Sensor
from heartauthd.signals.seconds import Slicer
from heartauthd.sources.source import cut

SENSOR = Sensor("watch", Kind.PPG, ("ppg",), has_motion=True)


@settings(max_examples=20)
@given(st.sampled_from([12.5, 20, 52]), st.integers(1, 600))
def test_no_row_is_lost_in_a_cut_the_socket_or_the_seconds(rate_hz, packet):
    count, slicer = int(10 * rate_hz), Slicer(has_motion=True)
    whole = Motion.of_axes(0, rate_hz, np.random.default_rng(0).normal(size=(count, 3)))
    for part in cut((whole.part(at, at + packet) for at in range(0, count, packet)), 2, 10):
        for line in map(msgspec.json.encode, wire.to_messages(part)):
            slicer.feed(wire.to_event(wire.parse_message(line), SENSOR))
    seconds = slicer.feed(Samples(2, 25, np.zeros((200, 1))))
    axes_g = np.concatenate([second.motion.axes_g for second in seconds])
    assert np.array_equal(axes_g, whole.axes_g[int(2 * rate_hz) :])


def test_axes_that_do_not_fit_the_magnitude_are_refused():
    with pytest.raises(BadInput, match="malformed"):
        wire.to_event(wire.WireMotion(0, 25, bytes(16), bytes(24)), SENSOR)


def test_one_column_is_a_magnitude_and_no_axis():
    assert Motion.of_axes(0, 25, np.ones((5, 1))).axes_g is None
