"""The standard measurement, against Bumble's encoder. tests/system has its server."""

from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.standard import decode
from heartauthd.signals.samples import HeartRate


@pytest.mark.parametrize(
    ("bpm", "touching", "energy", "intervals_s"),
    list(product((61, 260), (None, False, True), (None, 513), (None, [0.75], [0.5, 1.25]))),
)
def test_every_combination_of_flags_and_every_cut_of_it(bpm, touching, energy, intervals_s):
    from bumble.profiles.heart_rate_service import HeartRateService  # It is slow to import.

    data = bytes(HeartRateService.HeartRateMeasurement(bpm, touching, energy, intervals_s))
    assert decode(data) == HeartRate(bpm, touching, tuple(intervals_s or ()))
    fixed = len(data) - 2 * len(intervals_s or ())
    for length in range(len(data)):
        whole = length >= fixed and (length - fixed) % 2 == 0
        assert (decode(data[:length]) is not None) == whole


@given(st.binary(max_size=30))
def test_any_bytes_are_decoded_or_skipped(data):
    rate = decode(data)
    assert rate is None or (0 <= rate.bpm <= 300 and all(0 <= s < 64 for s in rate.intervals_s))
