import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from heartauthd.signals import running

signals = st.builds(
    lambda seed, count: np.random.default_rng(seed).normal(size=count),
    st.integers(0, 999),
    st.integers(30, 400),
)


@given(signals, st.integers(1, 101))
def test_the_filters_equal_scipys(values, size):
    odd = size | 1
    for ours, theirs in (
        (running.maximum(values, size), ndimage.maximum_filter1d(values, size)),
        (running.mean(values, size), ndimage.uniform_filter1d(values, size)),
        (running.median(values, odd % 30), ndimage.median_filter(values, odd % 30)),
        (running.median(values, odd, "edge"), ndimage.median_filter(values, odd, mode="nearest")),
        (running.gaussian(values, size / 10), ndimage.gaussian_filter1d(values, size / 10)),
    ):
        assert_allclose(ours, theirs, atol=1e-12)


@given(signals, st.integers(1, 900))
def test_the_cosine_transform_equals_scipys(values, count):
    assert_allclose(running.dct(values), fft.dct(values, norm="forward"), atol=1e-12)
    assert_allclose(
        running.idct(values, count), fft.idct(values, n=count, norm="forward"), atol=1e-10
    )
