import base64
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.bangle import channel, messages
from heartauthd.common.keyholder import Challenge, GiveKey, Proof

FRAME = b"\n~HAZnJhbWU=\r\n"


@given(st.lists(st.binary(max_size=3000), max_size=5), st.integers(1, 131))
def test_frames_are_found_among_any_other_output_in_any_packets(noise, size):
    data, reader = b"".join(other + FRAME for other in noise), messages.Reader()
    found = [m for at in range(0, len(data), size) for m in reader.feed(data[at : at + size])]
    assert found.count(b"frame") == len(noise)


@given(st.recursive(st.none() | st.text() | st.integers(), st.lists), st.binary(max_size=20))
def test_a_message_of_any_shape_is_read_or_dropped(value, data):
    for kind in ("report", "hello", "answer"):
        assert messages.decode(json.dumps([kind, value]).encode()) is None
    assert isinstance(messages.decode(data), messages.Said | None)
    assert isinstance(messages.decode(b"\0" + data), messages.Report | None)


@pytest.mark.parametrize("number", ["9" * 400, "-1", "1e999", "NaN"])
def test_an_absurd_number_is_dropped(number):
    assert messages.decode(f'["battery",{number}]'.encode()) is None


def test_a_key_that_never_expires_has_a_lifetime_that_json_can_hold():
    assert messages.order_of(GiveKey(1, bytes(32), math.inf))["ms"] == 10**12


@given(st.text(max_size=200), st.text(max_size=200))
def test_any_text_fits_the_screen_and_a_title_keeps_its_end(title, detail):
    order = messages.order_of(Challenge(Proof.APPROVE, "n", 1, f"{title}.example.org", detail))
    assert order["title"].endswith(".example.org") and len(order["title"]) <= messages.MAX_TITLE
    assert len(order.get("detail", "")) <= messages.MAX_DETAIL
    shown = order["title"] + order.get("detail", "")
    assert shown.isascii() and shown.isprintable()


@given(st.binary())
def test_no_frame_can_leave_its_quotation_marks(frame):
    before, encoded, after = messages.line_of(frame).split('"')
    assert (before, after) == ("global.heartauth&&heartauth(", ")")
    assert base64.b64decode(encoded, validate=True) == frame


@given(st.binary(max_size=60))
def test_a_session_opens_no_noise_and_none_of_its_own_messages(noise):
    session = channel.SecureChannel(bytes(32), bytes(32))
    assert session.open(noise) is None and session.open(session.seal(noise)) is None


@pytest.mark.parametrize(
    ("typed", "code"),
    [
        ("01ABC DEFGH JKMNP QRSTV", b"01ABCDEFGHJKMNPQRSTV"),
        (" olabc-defgh\tjkmnp\u00a0qrstv\r", b"01ABCDEFGHJKMNPQRSTV"),
        ("01ABC DEFGH JKMNP QRST", None),
        ("01ABC DEFGH JKMNP QRST\u00e9", None),
    ],
)
def test_a_code_is_taken_as_people_type_it(typed, code):
    assert channel.code_of(typed) == code
