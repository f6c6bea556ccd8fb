from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.polar import Decoder
from heartauthd.bluetooth.polar.control import Setting, Started, encode_settings, parse_settings
from heartauthd.bluetooth.polar.frames import BadFrame, Frame, StreamType, decode_deltas
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.signals.samples import Samples
from tests.rigs.band import integers
from tests.rigs.polar import ACC, ECG, EPOCH_NS, PPG, compressed, delta_block, frame


@pytest.mark.parametrize("bits", range(1, 33))
@given(seed=st.integers(0, 2**32), count=st.integers(1, 40))
def test_deltas_are_exact_at_every_bit_width(bits, seed, count):
    # Samples that span this range have deltas that span the whole width.
    counts = np.random.default_rng(seed).integers(0, 2 ** (bits - 1), (count + 1, 3))
    counts[0], counts[1, 0] = (2 ** (bits - 1) - 1, 0, 0), -1
    counts[2:, 0] = np.minimum(counts[2:, 0], 2 ** (bits - 1) - 2)
    payload = integers(counts[0], 4) + delta_block(np.diff(counts, axis=0), bits)
    assert np.array_equal(decode_deltas(payload, 3, 4), counts)


@pytest.mark.parametrize(
    ("stream", "frame_type", "channels", "width"),
    [(ECG, 0, 1, 3), (PPG, 0, 4, 3), (ACC, 0, 3, 1), (ACC, 1, 3, 2), (ACC, 2, 3, 3)],
)
@given(seed=st.integers(0, 2**32))
def test_raw_frames_are_exact(stream, frame_type, channels, width, seed):
    counts = np.random.default_rng(seed).integers(
        -(256**width) // 2, 256**width // 2, (9, channels)
    )
    decoded = Frame.from_bytes(frame(stream, seed, frame_type, integers(counts, width)))
    assert np.array_equal(decoded.counts, counts)
    assert decoded.last_ns == seed


@pytest.mark.parametrize(("frame_type", "factor", "mg"), [(0x80, 1 / 4096, 1000), (0x81, 1, 4096)])
def test_compressed_acceleration_is_scaled_to_mg(frame_type, factor, mg):
    data = frame(ACC, 0, frame_type, compressed(np.full((5, 3), 4096), 2))
    assert np.all(Frame.from_bytes(data).values(factor) == mg)


def test_the_start_command_is_the_vendors():
    assert encode_settings({Setting.RATE: 130, Setting.RESOLUTION: 14}) == bytes.fromhex(
        "00 01 82 00 01 01 0e 00"
    )


@given(st.binary(max_size=40))
def test_random_settings_give_only_usable_values(data):
    assert all(0 < value < np.inf for values in parse_settings(data).values() for value in values)


@given(
    st.sampled_from([ECG, PPG, ACC]), st.sampled_from([0, 1, 2, 0x80, 0x81]), st.binary(max_size=80)
)
def test_a_random_payload_is_refused_or_in_range(stream, frame_type, payload):
    with suppress(BadFrame):
        assert np.abs(Frame.from_bytes(frame(stream, 0, frame_type, payload)).counts).max() <= 2**23


def sense_frame(number):
    counts = np.outer(35 * number + np.arange(35), [1, 1, 1, 0])
    return frame(PPG, EPOCH_NS + round((35 * number + 34) / 55 * 1e9), 0x80, compressed(counts, 3))


def decoded(frames):
    decoder = Decoder(Catalogue.load().get("polar-verity-sense"))
    decoder.begin(StreamType.PPG, 55, Started(55, 1))
    events = [event for data in frames for event in decoder.decode(data)]
    assert all(isinstance(event, Samples) for event in events)
    return decoder, events


@given(
    st.one_of(
        st.binary(max_size=240),
        st.integers(0, len(sense_frame(10)) - 1).map(lambda n: sense_frame(10)[:n]),
    )
)
def test_a_truncated_or_random_frame_is_counted_and_never_becomes_samples(bad):
    decoder, events = decoded([*map(sense_frame, range(10)), bad, *map(sense_frame, range(11, 14))])
    values = np.concatenate([event.values[:, 0] for event in events])
    assert decoder.dropped == 1
    assert values.tolist() == [n for n in range(int(values[0]), 14 * 35) if n // 35 != 10]
    assert [event.values[0, 0] for event in events[1:] if event.after_gap] == [11 * 35]
