"""What `status` says in each state that an owner can meet."""

import re
import time

import pytest
from msgspec.structs import replace

from heartauthd.cli.status import lines, show_table
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.vocabulary import ONLY_LOCKS, Abilities, State
from heartauthd.trust.reasons import Away, Doubt, Ending, Why, code_of
from heartauthd.wording import advice, words

STRAP = DeviceStatus("AA", "Strap", True, True, 80, 60, State.TRUSTED, words(Why.VOUCHED), None)
WORN = replace(STRAP, state=State.WORN, reason=words(Why.PULSE_FOUND))
GONE = replace(STRAP, connected=False, state=State.LOCKED, reason=words(Ending.LINK))
RESTING = replace(STRAP, streaming=False, state=State.LOCKED, reason=words(Ending.PULSE))
FAULTY = replace(
    GONE, fault="no adapter", remedy="Plug one in.", warning="no adapter. Plug one in."
)
WATCH = replace(STRAP, address="BB", model="Watch", lock_only=True, can=Abilities.of(False, False))
NEEDED = words(Why.NOT_VOUCHED)


def status(why, *devices, **more):
    made = Status("alice", why is Why.VOUCHED, words(why), False, 0, True, False, list(devices))
    doubt = why if isinstance(why, Doubt) else Doubt(why)
    return replace(made, **{"reason_code": code_of(doubt.reason), "advice": advice(doubt)} | more)


# A status, what its first two lines say, and what no line may say.
STATES = {
    "trusted": (status(Why.VOUCHED, STRAP, guarded=True), "can unlock.*armed", "Next|cannot"),
    "no lock": (status(Why.VOUCHED, STRAP, guarded=True, lock=False), "lock is off", "armed"),
    "just put on": (
        status(Why.NOT_VOUCHED, WORN, password_needed=NEEDED),
        "needed once.*unlock it with your password",
        "armed",
    ),
    "about to match": (status(Why.NOT_VOUCHED, WORN), "not been checked", "needed once"),
    "matching": (status(Why.MATCHING, WORN, failures=1), "not matched yet", "failed"),
    "elsewhere": (
        status(Why.ELSEWHERE, WORN, password_needed=words(Why.ELSEWHERE)),
        "not seem to be at the machine.*sudo heartauth desk",
        "lock the screen, and",
    ),
    "logged out": (status(Why.LOGGED_OUT, GONE), "no session here", "range|Next"),
    "away": (
        status(
            Doubt(Why.MOVING, away=Away.WALKED), replace(STRAP, away=words(Away.WALKED)), away=True
        ),
        "seem to be away.*Sit still",
        "now: away",
    ),
    "resting": (status(Why.RESTING, RESTING), "not being worn.*Put the device on", "bpm"),
    "a watch that is starting": (
        status(Why.STARTING, replace(RESTING, can=Abilities(keeps_wear=True))),
        "is starting",
        "sensor is off",
    ),
    "out of range": (
        status(Why.NOT_CONNECTED, GONE),
        "not connected.*near this machine",
        ": connected",
    ),
    "dropped": (
        status(Why.NOT_CONNECTED, replace(STRAP, connected=False)),
        "not conn",
        "is trusted",
    ),
    "a fault": (
        status(Why.NOT_CONNECTED, FAULTY, reason="no adapter"),
        "no adapter.*Plug one in",
        "adapter.*adapter|Plug.*Plug|out of range",
    ),
    "imported": (
        status(Why.NO_DEVICE, replace(FAULTY, fault="not paired"), reason_code="unpaired"),
        "not paired.*Plug",
        "recording|Plug.*Plug",
    ),
    "paused": (
        status(Why.PAUSED, GONE, paused=True),
        "PAUSED.*heartauth resume",
        "range|lost|not connected",
    ),
    "a recording": (status(Why.NO_DEVICE), "only a recording.*sudo heartauth start", "lock is on"),
    "damaged": (status(Why.NO_DEVICE, fault="bad", remedy="Restore."), "bad.*Restore", "recording"),
    "lock only": (status(Why.ONLY_LOCKS, WATCH, guarded=True), "screen locks", "cannot|Next"),
    "lock only, no lock": (
        status(Why.ONLY_LOCKS, WATCH, guarded=True, lock=False),
        "will not lock.*lock is off.*Next",
        "armed",
    ),
    "lock only, just put on": (
        status(Why.ONLY_LOCKS, replace(WATCH, state=State.WORN), password_needed=NEEDED),
        "will not lock.*password",
        "cannot unlock",
    ),
    "two": (status(Why.VOUCHED, STRAP, FAULTY, WATCH), "can unlock", "adapter.*adapter|Next"),
}


@pytest.mark.parametrize("state", STATES)
def test_it_leads_with_what_matters_and_does_not_contradict_itself(state, capsys):
    found, lead, never = STATES[state]
    said = " ".join(told := list(lines(found)))
    assert re.search(lead, " ".join(told[:2])), said
    assert not re.search(f"{never}|vouch|template|this wear|{ONLY_LOCKS}", said), said
    assert all(device.fault in said for device in found.devices if device.fault)
    show_table([found], as_json=False)
    assert len(capsys.readouterr().out.splitlines()) == 1 + max(1, len(found.devices))


def test_a_refusal_is_told_with_its_time_and_only_while_it_is_recent():
    def said(ago_s):
        more = {"refused_because": words(Why.REMOTE), "refused_time": time.time() - ago_s}
        return " ".join(lines(status(Why.VOUCHED, STRAP, **more)))

    assert re.search(r"At \d\d:\d\d the last unlock", said(60)) and "refused" not in said(86400)
