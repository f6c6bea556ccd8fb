from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.common.parameters import Live, parse_address, parse_slot


@given(
    st.binary(min_size=6, max_size=6),
    st.sampled_from(["", "ble:", "BLE:", "dev_"]),
    st.sampled_from([":", "-", "_", " ", ""]),
    st.sampled_from([str.upper, str.lower]),
    st.text(" \t\r\n\xa0", max_size=2),
)
def test_every_usual_spelling_is_the_same_address(octets, prefix, separator, case, space):
    typed = space + prefix + case(separator.join(f"{octet:02x}" for octet in octets)) + space
    address = octets.hex(":").upper()
    assert parse_address(typed) == parse_slot(typed) == Live(typed).address == address


@pytest.mark.parametrize(
    "text",
    ["", "ble:", "A0:9E:1A:12:34", "A0:9E:1A:12:34:56:78", "A0:9E:1A:12:34:5G", "A0:9E:1A:2:34:56"],
)
def test_anything_else_is_bad_input(text):
    with pytest.raises(BadInput, match="not a Bluetooth address"):
        parse_slot(text)


@given(st.text("0aF:-_ ble٣", min_size=10, max_size=22) | st.text())
def test_any_text_is_refused_or_gives_an_address(text):
    with suppress(BadInput):
        assert len(parse_address(text)) == 17
