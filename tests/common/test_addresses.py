from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.common.parameters import Live, parse_address, parse_slot
from heartauthd.frontend.opening import SourceChoice


@given(
    st.binary(min_size=6, max_size=6),
    st.sampled_from(["", "ble:", "BLE:", "ble: ", "dev_"]),
    st.sampled_from([":", "-", "_", " ", ""]),
    st.sampled_from([str.upper, str.lower]),
    st.text(" \t\r\n\xa0", max_size=2),
)
def test_every_usual_spelling_is_the_same_address(octets, prefix, separator, case, space):
    typed = space + prefix + case(separator.join(f"{octet:02x}" for octet in octets)) + space
    address = octets.hex(":").upper()
    assert parse_address(typed) == parse_slot(typed) == Live(typed).address == address
    assert SourceChoice(typed).open() == (Live(address), None)


def test_a_file_that_is_named_like_an_address_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "202603011430").touch()
    assert not SourceChoice("202603011430").is_live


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
