import base64
import json

from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.bangle import messages

BATTERY = b'\n~HA["battery",80]\r\n'


@given(st.lists(st.binary(max_size=3000), max_size=5), st.integers(1, 131))
def test_messages_are_found_among_any_other_output_in_any_packets(noise, size):
    data, reader = b"".join(other + BATTERY for other in noise), messages.Reader()
    found = [m for at in range(0, len(data), size) for m in reader.feed(data[at : at + size])]
    assert found == [messages.Charge(80)] * len(noise)


@given(st.recursive(st.none() | st.text() | st.integers(), st.lists), st.text(max_size=8))
def test_a_message_of_any_shape_is_read_or_dropped(value, tag):
    reader = messages.Reader()
    for kind in (tag, "report", "hello", "answer"):
        assert not reader.feed(f"~HA{json.dumps([kind, value])}\n".encode())
    assert reader.feed(BATTERY)


@given(st.text())
def test_no_text_can_leave_its_quotation_marks(text):
    shown = messages.showable(text)
    assert shown.isascii() and shown.isprintable() and len(shown) <= 24
    before, encoded, after = messages.line_of(messages.Approve("n", shown, 1)).split('"')
    assert (before, after) == ("global.heartauth&&heartauth(", ")")
    assert json.loads(base64.b64decode(encoded, validate=True))["who"] == shown
