"""The objects that released programs were built from still do their work."""

import asyncio
import time

import pytest

from heartauthd.common.config import Config
from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import Kind, Level, Standing, State
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.local import Local
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.matching.observer import Observer
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.sources.simulator import simulate, walking
from heartauthd.trust.sessions import Session
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer

# isort: split
from heartauthd.continuous.dry_run import DryRun
from heartauthd.continuous.refusals import Refusals
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon.devices.bindings import Bindings
from heartauthd.daemon.sessions.locking import Locks
from heartauthd.trust.presence import Away, Doubt
from heartauthd.trust.wear import Ending, Lockout

from heartauthd.trust import facts, policy

DESK = Session("1", "alice", remote=False, active=True, kind="user")


def asking(now, **more):
    caller = facts.Caller("alice", "swaylock", False, session=DESK)
    return facts.Request(caller, facts.Screens([DESK]), None, now, **more)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.1)


def test_a_dry_run_and_the_policy_speak_in_sentences(tmp_path):
    method, background = Local(Home.at(tmp_path)).templates.everyday(Kind.ECG)
    run, alice = (
        DryRun(Tracker(method, background, Lockout(), Level.STANDARD)),
        simulate("alice", Kind.ECG),
    )
    observer = Observer(method, alice.sensor)

    def play(events):
        changes = run.play(step for event in events for step in observer.feed(event))
        return [(change.state, change.reason) for change in changes]

    def decide(elsewhere=None, later_s=0):
        wearable = facts.Wearable("strap", None, run.tracker.heart(run.now), elsewhere)
        return policy.decide(asking(run.now - later_s), facts.User([wearable]), run.now)

    assert [state for state, _ in play(alice.events(0, 70))] == [State.WORN, State.TRUSTED]
    assert decide() == facts.Grant("strap", by_tap=False) and run.tracker.take_adaptation()
    assert decide(Doubt("faint", tap_helps=True)) == facts.AskForTap(for_presence=True)
    assert decide(Doubt("faint", True), later_s=7) == facts.Refusal("faint; no double tap")
    assert play(walking(alice.events(70, 10))) == [(State.LOCKED, "the wearer walked away")]
    assert run.attendance.presence.away is Away.WALKED
    assert "stand still" in decide(run.attendance.presence.doubt(run.now)).reason
    latest, refusals = list(run.tracker.latest), Refusals(Lockout(failures=1))
    refusals.add(latest, 0)
    assert not refusals.is_new(latest, 60) and refusals.is_new(latest, 300)
    run.tracker.contact(run.now, touching=False)
    assert (
        run.tracker.not_trusted(run.now) == Ending.CONTACT == "the device reports no skin contact"
    )


@pytest.fixture
def services(heartauth, bluez, logind):
    bluez.bring(band := H10(Wearer.simulated("alice")))
    heartauth("enroll", "alice")
    band.speed, local = 6, Local(home := Home.at(heartauth.home))
    parts = (local.templates, lambda: Catalogue.load(home.profiles), AuditWriter(local.accounts))
    return Services(Config(), *parts, Logind(), lambda: None)


async def test_supervisors_and_an_account_follow_a_strap(services, logind):
    held, lockout = services.templates.enrolments.describe("alice"), Lockout()
    lockout.password(time.clock_gettime(time.CLOCK_BOOTTIME))
    await (bindings := Bindings("alice", lockout, services, lambda: None)).follow(held)
    (supervisor,) = bindings.supervisors.values()
    assert supervisor.absence == "the device is not connected"
    supervisor.start()
    await until(lambda: supervisor.tracker.matched)
    now = supervisor.tracker.wear.heard_at
    assert [change.state for change in supervisor.changes(now)] == [State.WORN, State.TRUSTED]
    assert isinstance(
        policy.decide(asking(now), facts.User([supervisor.facts(now)]), now), facts.Grant
    )
    await supervisor.stop()

    await (account := Account("alice", Standing(5), time.time(), services)).bind(held)
    await until(lambda: account.status().devices[0].state is State.WORN)
    assert list(account.refusals().values()) == [account.facts().password_needed]
    assert account.password() and account.credit.failures == 0 and not account.guarded
    await asyncio.gather(*(keeper.stop() for keeper in account.keepers.values()))

    logind.open_session("c1", "alice")
    (locks := Locks("alice", services.logind, account.record)).owed = True
    await locks.lock(to_own=False)
    services.logind.close()
    assert logind.locked == ["c1"]
