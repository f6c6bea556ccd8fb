import errno
import hashlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.cli.moving import passphrase
from heartauthd.common import files
from heartauthd.common.errors import BadInput
from heartauthd.store.export_file import Cost, ExportFile, seal

SEALED = seal(b"a heart", "caf\u00e9", Cost(4, 8, 1))


def altered(at, new):
    """By someone who also puts the checksum right."""
    body = SEALED[:at] + new + SEALED[at + len(new) : -32]
    return body + hashlib.sha256(body).digest()


def test_only_its_passphrase_opens_it_however_that_is_composed():
    assert b"a heart" not in SEALED and seal(b"a heart", "caf\u00e9", Cost(4, 8, 1)) != SEALED
    assert ExportFile("f", SEALED).open("cafe\u0301") == b"a heart"
    with pytest.raises(BadInput, match="wrong passphrase"):
        ExportFile("f", SEALED).open("cafe")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a heartauth export"),
        (SEALED[:-1], "cut short"),
        (SEALED + b"\n", "altered"),
        (altered(16, b"\0\3"), "newer format"),
        (altered(18, bytes([20, 8, 1])), "too much memory"),
        (altered(18, bytes([17, 8, 255])), "too much memory"),
        (altered(18, bytes([16, 1, 1])), "damaged"),
        (altered(18, bytes([4, 8, 0])), "damaged"),
    ],
)
def test_a_bad_file_is_refused_before_any_key_is_derived(data, cause):
    with pytest.raises(BadInput, match=cause):
        ExportFile("f", data)


@given(st.integers(0, len(SEALED) - 33), st.integers(0, 7), st.integers(0, len(SEALED) - 1))
def test_no_changed_or_shortened_file_opens(at, bit, length):
    for data in (altered(at, bytes([SEALED[at] ^ 1 << bit])), SEALED[:length]):
        with pytest.raises(BadInput):
            ExportFile("f", data).open("caf\u00e9")


def test_an_oversized_file_is_not_read(tmp_path):
    (path := tmp_path / "big").write_bytes(SEALED)
    os.truncate(path, 2**33)
    with pytest.raises(BadInput, match="too large for an export, which is at most 128 MiB"):
        ExportFile.read(path)


@pytest.mark.parametrize("saved", [b"a b ", b"a b \n", b"\xef\xbb\xbfa b \r\n\r\n"])
def test_what_an_editor_adds_is_no_part_of_a_passphrase(tmp_path, saved):
    (path := tmp_path / "pass").write_bytes(saved)
    assert passphrase(path, is_new=True) == "a b "


@pytest.mark.parametrize(("saved", "cause"), [(b" \n", "empty"), (b"x" * 5000, "too long")])
def test_an_unusable_passphrase_file_is_refused(tmp_path, saved, cause):
    (path := tmp_path / "pass").write_bytes(saved)
    with pytest.raises(BadInput, match=cause):
        passphrase(path, is_new=True)


def test_a_new_file_follows_no_link_and_can_go_on_a_disk_without_links(tmp_path, monkeypatch):
    (link := tmp_path / "link").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(BadInput, match="already there"):
        files.write_new(link, b"x", None)

    def as_on_fat(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", as_on_fat)
    monkeypatch.setattr(os, "fchown", as_on_fat)
    files.write_new(path := tmp_path / "new", b"x", (1, 1))
    assert path.read_bytes() == b"x" and sorted(tmp_path.iterdir()) == [link, path]
