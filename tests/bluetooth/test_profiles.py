import pytest

from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.locations import shipped


@pytest.mark.parametrize("value", ["Polar H10", "fb005c82-02e7-f387-1cad-8acd2d8df0c8", "ecg"])
def test_a_name_or_uuid_that_ends_in_a_newline_is_refused(tmp_path, value):
    text = (shipped("firmware_profiles") / "polar-h10.toml").read_text()
    before, _, after = text.rpartition(f'"{value}"')
    assert before
    (path := tmp_path / "strap.toml").write_text(f'{before}"{value}\\n"{after}')
    assert "matching regex" in str(Catalogue.of([path]).faults["strap"])
