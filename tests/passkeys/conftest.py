from contextlib import closing

import pytest

from tests.passkeys.rigs import Key, Site


@pytest.fixture
def key(tmp_path, caplog):
    with closing(Key(tmp_path / "store")) as key:
        yield key
    assert not [r for r in caplog.get_records("call") if "unexpected fault" in r.getMessage()]


@pytest.fixture
def site(key):
    return Site(key.kernel.open())
