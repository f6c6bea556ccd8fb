"""What the commands say of things that they leave as they are."""

import pytest
from msgspec.structs import replace

from heartauthd.cli.enrolment import show_watches_left
from heartauthd.cli.terminal import naming
from heartauthd.common.results import Summary
from heartauthd.common.vocabulary import Abilities, Kind

STRAP = Summary("alice", Kind.ECG, (), "beats", "Strap AA", "AA", True, False, 60, 1, 0, 0)
WATCH = replace(STRAP, source="Watch BB", address="BB", can=Abilities(keeps_wear=True))


def test_a_watch_that_is_replaced_is_said_to_keep_the_program(capsys):
    show_watches_left([STRAP, WATCH], [WATCH])
    show_watches_left([replace(WATCH, imported=True)], [STRAP])
    assert not capsys.readouterr().err
    show_watches_left([WATCH], [STRAP])
    assert "Watch BB is no longer enrolled" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["desk", "passkeys on", "enroll"])
def test_advice_for_another_user_names_them(command):
    assert naming("bob", f"`sudo heartauth {command}`") == f"`sudo heartauth {command} bob`"
