import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.recordings.fuzzing import decodes_or_drops, reads_or_refuses

FOUND = {
    "half of the steps are zero": b"\x01t,ecg\n0,5\n0,1\n5,7\n",
    "steps too small to divide by": b"\0time_ns,ecg\n0,1\n1e-323,2\n2e-323,3\n",
    "a stamp with nothing after it for a heading": b"\0"
    + b"9:00:00 ->\n9:00:00 -> x\n9:00:00 ->\n9:00:01 -> 1\n"
    + b"9:00:02 -> 2\n" * 5,
}


@pytest.mark.parametrize("name", FOUND)
def test_what_the_fuzzer_found(tmp_path, name):
    reads_or_refuses(tmp_path, FOUND[name])


@settings(max_examples=100)
@given(st.integers(0, 4), st.text('0123,,;. \n\n\n:-[]"#tecg', max_size=80))
def test_any_text_is_read_or_refused(tmp_path_factory, flags, text):
    reads_or_refuses(tmp_path_factory.getbasetemp(), bytes([flags]) + text.encode())


@given(st.binary(max_size=200))
def test_any_frames_are_decoded_or_dropped(data):
    decodes_or_drops(data)
