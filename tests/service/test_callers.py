"""Whose requests count as the user's own, at the screen."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.service.callers import Caller, Screens, not_entitled
from heartauthd.service.logind import Session

DESK = Session("1", "alice", remote=False, active=True, kind="user", type="wayland")
BEHIND = replace(DESK, active=False)
GREETER = Session("c1", "gdm", remote=False, active=True, kind="greeter")
BOBS = replace(DESK, user="bob")
GETTY = {"service": "login", "tty": "/dev/tty2"}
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
    ],
)
def test_each_kind_of_caller(caller, sessions, refusal):
    caller = Caller(**{"user": "alice", "is_root": True} | caller)
    why = not_entitled(caller, Screens(sessions, "tty2"), first_login=False)
    assert why is None if refusal is None else refusal in why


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
