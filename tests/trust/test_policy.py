"""The decision to unlock, on facts alone."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.vocabulary import State
from heartauthd.trust.facts import (
    AskForTap,
    Caller,
    Grant,
    Heart,
    Place,
    Refusal,
    Request,
    Screens,
    User,
    Wearable,
)
from heartauthd.trust.policy import (
    decide,
    decide_on_return,
    keeps_open,
    not_entitled,
    not_shown_here,
    second_factors,
)
from heartauthd.trust.presence import Doubt
from heartauthd.trust.sessions import Session

DESK = Session("1", "alice", remote=False, active=True, kind="user", type="wayland")
BEHIND = replace(DESK, active=False)
GREETER = Session("c1", "gdm", remote=False, active=True, kind="greeter")
BOBS = replace(DESK, user="bob")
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
        (SUDO, [DESK, replace(SSH, closing=True), replace(SSH, user="bob")], None),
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


NOW = 100.0
HEART = Heart(State.TRUSTED, "", True, False, NOW, NOW, 0, False)
STRAP = Wearable("strap", None, HEART, None)
ASKED = Request(Caller("alice", "swaylock", False, session=DESK), Screens([DESK]), "", NOW)
FAINT = replace(STRAP, elsewhere=Doubt("faint", tap_helps=True))
AGAINST = {
    "request": [
        {"bar": "locked"},
        {"caller": replace(ASKED.caller, rhost="far")},
        {"caller": replace(ASKED.caller, service="kde")},
        {"caller": replace(ASKED.caller, service="gdm-fingerprint", after_enter=True)},
    ],
    "user": [{"paused": True}, {"password_needed": "too long ago"}],
    "wearable": [{"absence": "not connected"}, {"elsewhere": Doubt("walked away")}],
    "heart": [
        *({"state": state} for state in State if state is not State.TRUSTED),
        {"heard_at": NOW - 6},
        {"pulse_at": NOW - 31},
        {"lifeless_s": 8},
        {"changed": True},
    ],
}


@pytest.mark.parametrize(("part", "change"), [(k, c) for k, cs in AGAINST.items() for c in cs])
@pytest.mark.parametrize("tapped_at", [0, NOW])
def test_any_one_fact_against_refuses_and_no_tap_helps(part, change, tapped_at):
    def changed(name, facts):
        return replace(facts, **change) if name == part else facts

    heart = changed("heart", replace(HEART, reason="ended"))
    user = changed(
        "user", User([changed("wearable", replace(STRAP, heart=heart, tapped_at=tapped_at))])
    )
    assert isinstance(decide(changed("request", ASKED), user, NOW), Refusal)
    assert "caller" in change or not decide_on_return(user, change.get("bar", ""), False, NOW)


def test_a_tap_settles_a_faint_signal_only_at_a_prompt_and_not_for_ever():
    assert decide(ASKED, User([FAINT, replace(STRAP, address="b")]), NOW) == Grant("b", False)
    assert decide(ASKED, User([FAINT]), NOW) == AskForTap(for_presence=True)
    late = replace(ASKED, asked_at=NOW - 7)
    assert decide(late, User([FAINT]), NOW) == Refusal("faint; no double tap")
    tapped = User([replace(FAINT, tapped_at=NOW - 1)])
    assert decide(ASKED, tapped, NOW) == Grant("strap", by_tap=True)
    assert decide(replace(ASKED, unanswered=[NOW - 60] * 10), tapped, NOW) == Refusal("faint")
    assert decide_on_return(tapped, "", False, NOW) is None


def test_a_service_that_needs_a_tap_takes_only_a_fresh_one():
    sudo, stale = replace(ASKED, needs_tap=True), User([replace(STRAP, tapped_at=NOW - 5)])
    assert decide(sudo, stale, NOW) == AskForTap(for_presence=False)
    assert decide_on_return(stale, "", True, NOW) is None
    assert decide_on_return(stale, "", False, NOW) == Grant("strap", by_tap=False)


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
    request = Request(Caller("alice", is_root=True, **caller), Screens(sessions, "tty2"), "", NOW)
    request = replace(request, first_login=True)
    assert isinstance(decide(request, User([STRAP]), NOW), Grant)
    encrypted = decide(replace(request, encrypted_home=True), User([STRAP]), NOW)
    assert isinstance(encrypted, Grant) if opens else "encrypted home" in encrypted.reason


wearables = st.builds(
    Wearable,
    st.just("strap"),
    st.sampled_from([None, None, "gone"]),
    st.builds(replace, st.just(HEART), state=st.sampled_from(State), was_trusted=st.booleans()),
    st.sampled_from([None, FAINT.elsewhere, Doubt("far")]),
    tapped_at=st.sampled_from([0, NOW]),
)


@given(st.lists(wearables, max_size=1), st.lists(wearables, min_size=1, max_size=2), st.booleans())
def test_a_lock_only_device_adds_nothing_to_any_decision(full, others, needs_tap):
    watches = [replace(each, address="watch", lock_only=True) for each in others]
    alone, both, request = User(full), User(watches + full), replace(ASKED, needs_tap=needs_tap)
    for judge in (
        lambda user: decide(request, user, NOW),
        lambda user: decide_on_return(user, "", needs_tap, NOW),
        lambda user: second_factors(user, NOW),
    ):
        assert judge(both) == judge(alone) if full else not isinstance(judge(both), Grant | list)
    assert not any(map(keeps_open, watches))


def test_no_tap_is_waited_for_where_there_is_no_time_for_one():
    assert decide(replace(ASKED, tap_wait_s=0), User([FAINT]), NOW) == Refusal(
        "faint; no double tap"
    )
    late, slow = replace(ASKED, tap_wait_s=4, asked_at=NOW - 5), replace(FAINT, lag_s=1.4)
    assert isinstance(decide(late, User([FAINT]), NOW), Refusal)
    assert isinstance(decide(late, User([slow]), NOW), AskForTap)
