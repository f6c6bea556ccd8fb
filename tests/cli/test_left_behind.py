"""What the commands say of things that they leave as they are."""

from msgspec.structs import replace

from heartauthd.cli.enrolment import show_watches_left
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


def test_the_lock_is_turned_on_for_an_unknown_name_with_a_warning(heartauth):
    assert "no user 'no-such'" in heartauth("lock", "on", "no-such").stderr
    assert "no-such" in (heartauth.home / "config.toml").read_text()
