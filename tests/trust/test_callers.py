"""Whether it is the user who asks, on facts alone."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.trust.callers import (
    Caller,
    Place,
    Screens,
    Session,
    cannot_vouch,
    home_is_shut,
    not_entitled,
    not_shown_here,
    unsafe_service,
)
from heartauthd.trust.reasons import Why
from heartauthd.wording import words

DESK = Session("1", "alice", remote=False, active=True, kind="user", type="wayland")
BEHIND = replace(DESK, active=False)
GREETER = Session("c1", "gdm", remote=False, active=True, kind="greeter")
BOBS, ROOTS = replace(DESK, user="bob"), replace(DESK, user="root")
GETTY = {"service": "login", "tty": "/dev/tty2"}
SSH = replace(DESK, id="9", remote=True, seat="")
SUDO = {"service": "sudo", "tty": "/dev/pts/1", "owners": {"alice"}}
TMUX = SUDO | {"multiplexer": "tmux"}
GDM = {"service": "gdm-password", "tty": "/dev/tty1"}


@pytest.mark.parametrize(
    ("caller", "sessions", "refusal"),
    [
        (GETTY, [], None),
        (GETTY | {"tty": "tty2"}, [replace(BOBS, active=False)], None),
        (GETTY | {"tty": "/dev/tty3"}, [DESK], "not the one on the screen"),
        (GETTY | {"tty": "/dev/ttyS0"}, [DESK], "serial"),
        (GETTY | {"tty": "/dev/hvc0"}, [DESK], "serial"),
        (GETTY | {"tty": "/dev/pts/1"}, [DESK], "own screen"),
        (GETTY | {"rhost": "far"}, [DESK], "remote"),
        (GETTY | {"is_root": False}, [], "no active session"),
        (GDM, [GREETER], "first login"),
        (GDM, [GREETER, replace(BEHIND, type="tty")], "first login"),
        (GDM, [GREETER, BEHIND], None),
        (GDM | {"session": BEHIND}, [GREETER, BEHIND], None),
        (GDM | {"session": BEHIND}, [BOBS, BEHIND], "not the one on the screen"),
        (GDM, [replace(GREETER, seat="seat1"), DESK], "first login"),
        ({"service": "sddm"}, [GREETER, BEHIND], None),
        ({"service": "sddm", "is_root": False}, [GREETER, BEHIND], "no active session"),
        ({"service": "sudo", "tty": "/dev/pts/1", "owners": {"alice"}}, [DESK], None),
        ({"service": "su", "owners": {"bob"}}, [DESK], "another user's process"),
        ({"service": "su", "owners": {"bob"}, "session": DESK}, [DESK], "another user's process"),
        ({"service": "sudo", "session": replace(DESK, seat="")}, [DESK], "no seat"),
        ({"service": "sudo"}, [replace(DESK, seat="")], "no active session"),
        (SUDO | {"place": Place.UNKNOWN}, [DESK], "not come from a login"),
        (SUDO | {"place": Place.REMOTE}, [DESK], "remote login"),
        (SUDO, [DESK, SSH], "cannot be told"),
        (SUDO, [DESK, replace(SSH, closing=True)], "cannot be told"),
        (SUDO, [DESK, replace(SSH, user="bob")], None),
        ({"user": "root", "service": "x", "place": Place.UNKNOWN}, [ROOTS], "not come from"),
        (SUDO | {"session": DESK}, [DESK, SSH], None),
        (TMUX | {"session": DESK}, [DESK], "nobody is attached"),
        (TMUX | {"viewers": [Place.SEAT]}, [DESK, SSH], None),
        (TMUX | {"viewers": [Place.SEAT, Place.REMOTE], "session": DESK}, [DESK], "from a remote"),
        (TMUX | {"viewers": [Place.SEAT, Place.UNKNOWN]}, [DESK], "not come from a login"),
        ({"service": "swaylock", "is_root": False, "place": Place.UNKNOWN}, [DESK, SSH], None),
    ],
)
def test_each_kind_of_caller(caller, sessions, refusal):
    caller = Caller(**{"user": "alice", "is_root": True} | caller)
    why = not_entitled(caller, Screens(sessions, "tty2"), first_login=False)
    assert why is None if refusal is None else refusal in words(why, caller)


def test_the_administrator_can_allow_a_first_login():
    caller = Caller("alice", "sddm", is_root=True)
    assert not_entitled(caller, Screens([GREETER]), first_login=True) is None
    assert not_entitled(caller, Screens([BOBS]), first_login=True)


sessions = st.builds(
    Session,
    st.just("1"),
    st.sampled_from(["alice", "bob"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["user", "background", "manager"]),
    st.sampled_from(["seat0", ""]),
)


@given(
    st.sampled_from(["login", "sddm", "sudo"]),
    st.sampled_from(["", "tty2", "tty3", "ttyS0", "pts/0"]),
    st.none() | sessions,
    st.frozensets(st.sampled_from(["alice", "bob"])),
    st.lists(sessions, max_size=3),
)
def test_with_no_greeter_only_her_own_screen_counts(service, tty, session, owners, others):
    everyone = [*others, *filter(None, [session])]
    caller = Caller("alice", service, True, "", tty, session, owners)
    if not_entitled(caller, Screens(everyone, "tty2"), first_login=True) is None:
        assert "bob" not in owners and tty != "ttyS0" and not (session and session.remote)
        assert (service, tty) == ("login", "tty2") or any(
            (s.user, s.active, s.seat, s.kind) == ("alice", True, "seat0", "user") for s in everyone
        )


@given(
    st.sampled_from(["sudo", "polkit-1", "su"]),
    st.sampled_from(Place),
    st.lists(st.sampled_from(Place), max_size=3),
    st.lists(sessions, max_size=3),
)
def test_root_is_lent_only_to_keys_that_are_shown_to_be_here(service, place, viewers, everyone):
    multiplexer = "tmux" * bool(viewers)
    caller = Caller("alice", service, True, place=place, multiplexer=multiplexer, viewers=viewers)
    screens, keys = Screens(everyone), set(viewers or [place])
    if not (not_entitled(caller, screens, True) and not_shown_here(caller, screens)):
        assert place is not Place.REMOTE and keys <= {Place.SEAT, Place.SERVICES}
        assert keys == {Place.SEAT} or not any(s.remote and s.user == "alice" for s in everyone)


@pytest.mark.parametrize(
    ("caller", "why"),
    [
        (GETTY, None),
        (GETTY | {"is_root": False}, Why.EAGER_AS_LOGIN),
        ({"service": "login"}, Why.EAGER_AS_LOGIN),
        ({"service": "login", "after_enter": True}, None),
        ({"service": "kde"}, Why.EAGER),
        ({"service": "gdm-fingerprint", "after_enter": True}, Why.UNATTENDED),
        ({"service": "mylock"}, None),
        ({"service": "mylock", "expected_to_wait": True}, Why.EAGER),
        ({"service": "polkit-1", "expected_to_wait": True}, None),
    ],
)
def test_a_service_unlocks_only_where_someone_has_asked(caller, why):
    assert unsafe_service(Caller(**{"user": "alice", "is_root": True} | caller)) is why


@pytest.mark.parametrize(
    ("caller", "sessions", "opens"),
    [
        (GETTY, [], False),
        (GETTY, [SSH, replace(BEHIND, closing=True), replace(BEHIND, kind="manager")], False),
        (GETTY, [BEHIND], True),
        (GDM, [GREETER], False),
    ],
)
def test_an_encrypted_home_gets_its_password_whatever_the_settings(caller, sessions, opens):
    caller, screens = Caller("alice", is_root=True, **caller), Screens(sessions, "tty2")
    assert home_is_shut(caller, screens, encrypted=False) is None
    assert home_is_shut(caller, screens, encrypted=True) is (None if opens else Why.ENCRYPTED_HOME)


@pytest.mark.parametrize(
    ("locker", "sessions", "why"),
    [
        ({"session": DESK}, [DESK, SSH], None),
        ({"place": Place.SERVICES}, [DESK], None),
        ({"place": Place.SERVICES}, [DESK, SSH], Why.REMOTE_LOGIN_OPEN),
        ({"session": BEHIND}, [BEHIND], Why.SESSION_BEHIND),
        ({"place": Place.UNKNOWN}, [DESK], Why.NO_LOGIN),
        ({"place": Place.UNKNOWN, "service": ""}, [DESK], Why.NO_LOGIN),
        ({"place": Place.UNKNOWN, "service": "sddm"}, [DESK], Why.NO_LOGIN),
    ],
)
def test_a_lockers_password_vouches_only_at_the_machine_whatever_it_calls_itself(
    locker, sessions, why
):
    caller = Caller(**{"user": "alice", "service": "swaylock", "is_root": False} | locker)
    assert cannot_vouch(caller, Screens(sessions)) is why
