"""Export, import, replacement devices and strangers, with no daemon and no Bluetooth."""

import asyncio
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.bluetooth.errors import NotInRange
from heartauthd.common.errors import BadInput, NotEnoughSignal, Refused, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.vocabulary import Decision, Kind, LearningDay, Mode
from heartauthd.daemon.local import Local
from heartauthd.daemon.server.table import StandAlone
from heartauthd.ipc import protocol
from heartauthd.matching.templates import MAX_SITTINGS
from heartauthd.signals.samples import Device, HeartRate, Samples, Sensor
from heartauthd.sources.simulator import simulate
from heartauthd.sources.source import play
from heartauthd.store import enrolments
from heartauthd.store.export_file import ExportFile

OLD, NEW, WATCH = "A0:9E:1A:00:00:01", "A0:9E:1A:00:00:02", "C0:FF:EE:00:00:01"
FIXTURE = Path(__file__).parents[1] / "store/version-1.heartauth"


def recording(person, start_s=0, duration_s=12, kind=Kind.ECG):
    simulated = simulate(person, kind)
    return play(simulated.sensor, simulated.events(start_s, duration_s))


def device(address, person="alice", start_s=0, duration_s=12, profile="polar-h10", **more):
    simulated, bound = simulate(person, Kind.ECG), Device(address, profile, True, "its-keys")
    sensor = replace(simulated.sensor, label=f"Strap {address}", device=bound, simulated=False)
    return play(replace(sensor, **more), simulated.events(start_s, duration_s))


def lock_only(address):
    sensor = Sensor("Watch", Kind.PPG, (), False, device=Device(address, "heart-rate"))
    return play(sensor, [HeartRate(70)])


def flat(address, **more):
    sensor = Sensor("Strap", Kind.ECG, ("ecg",), False, device=Device(address, "polar-h10"))
    return play(replace(sensor, **more), [Samples(0, 130, np.zeros((1300, 1)))])


class Machine(Local):
    def __init__(self, folder):
        super().__init__(Home.at(folder), lambda live, *_, **__: self.in_range(live))
        self.store = self.templates.enrolments

    def add(self, source, answer=None, method=None, mode=Mode.ADD, allow_stranger=False):
        self.asked, self.heard_s = [], 0

        async def ask(question):
            self.asked.append(question.kind)
            return answer

        def hear(progress):
            self.heard_s = progress.usable_s

        order = EnrolParameters("alice", method, mode, allow_stranger=allow_stranger)
        live, upload = (source, None) if isinstance(source, Live) else (None, source)
        asks = answer is not None
        return self.ask(protocol.Enroll(order, live, answers=asks, judges=asks), upload, hear, ask)

    def ask(self, *request):
        return asyncio.run(StandAlone(self).ask(*request))

    def check(self, source, user="alice"):
        live, upload = (source, None) if isinstance(source, Live) else (None, source)
        return self.ask(protocol.Verify(VerifyParameters(user), live), upload)

    def export(self):
        return self.ask(protocol.Export("alice"))

    def take(self, contents, user="alice", replace=False):
        return self.ask(protocol.Import(user, len(contents), replace), contents)

    def held(self):
        return {description.slot: description for description in self.store.describe("alice")}


@pytest.fixture
def here(tmp_path):
    return Machine(tmp_path / "here")


@pytest.fixture(scope="session")
def old(tmp_path_factory):
    """A strap that has learned on another day, a watch that only locks, and a recording."""
    machine = Machine(tmp_path_factory.mktemp("old"))
    for source in (device(OLD), lock_only(WATCH), recording("alice", 100)):
        machine.add(source)
    later = machine.store.load("alice", "ecg").sittings[0]
    assert machine.templates.offer(machine.held()[OLD], later, LearningDay(4, 1e9, 0, 1))
    machine.store.amend("alice", OLD, lambda d: msgspec.structs.replace(d, desk_dbm=-55.0))
    return machine


@pytest.fixture(scope="session")
def exported(old):
    return old.export()


def test_all_that_was_learned_moves_and_nothing_that_earns_trust(old, here):
    assert b"its-keys" not in (contents := old.export())
    assert [s.imported for s in here.take(contents, "carol")] == [True, True, False]
    before, after = old.store.load("alice", OLD), here.store.load("carol", OLD)
    assert after.template["mean"] == pytest.approx(before.template["mean"], abs=1e-4)
    moved = after.description
    assert (moved.days_learnt, moved.learning_day) == (2, before.description.learning_day)
    assert (moved.sensor.device, moved.desk_dbm) == (None, None)
    assert moved.unpaired == Device(OLD, "polar-h10")
    with pytest.raises(Refused, match=f"not paired.*--source ble:{OLD}"):
        here.check(Live(), "carol")
    assert not here.ask(protocol.Remove("carol", OLD, explain=True))


def test_the_first_formats_file_keeps_opening(here):
    here.take(ExportFile.read(FIXTURE).open("grüne Äpfel"))
    assert {slot: d.learned for slot, d in here.held().items()} == {OLD: 1, WATCH: 0, "ecg": 0}
    assert here.check(recording("alice", 900)).decision is Decision.MATCH
    assert here.check(recording("mallory", 900)).decision is Decision.NO_MATCH


def test_another_method_moves_too(here, tmp_path):
    here.add(recording("alice", duration_s=25), method="acdct")
    (there := Machine(tmp_path / "there")).take(here.export())
    assert there.held()["ecg"].method == "acdct"


def test_an_import_is_all_or_nothing(old, here, monkeypatch):
    here.add(device(NEW, "bob"))
    before, insert = here.held(), enrolments._insert
    with pytest.raises(BadInput, match="--replace"):
        here.take(old.export())

    def fill_the_disk(connection, seal, enrolment, sittings):
        if enrolment.description.slot == "ecg":
            raise OSError(28, "No space left on device")
        insert(connection, seal, enrolment, sittings)

    with monkeypatch.context() as patch, pytest.raises(Unavailable, match="No space"):
        patch.setattr(enrolments, "_insert", fill_the_disk)
        here.take(old.export(), replace=True)
    assert here.held() == before
    here.take(old.export(), replace=True)
    assert set(here.held()) == {OLD, WATCH, "ecg"}


def places(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 1)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


ODD = [None, True, -1, 0, 19, 10_000, 1e10, 1e300, float("nan"), "", "none", "ppg", "x:y", [], {}]
ODD += [[[]], [1, 2], b"", b"\xff" * 4000, bytes(4000), f"{OLD}\n"]


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_altered_contents_are_taken_or_refused_as_bad_input(exported, here, seed):
    random, contents = np.random.default_rng(seed), msgspec.msgpack.decode(exported)
    found = list(places(contents))
    node, key = found[random.integers(len(found))]
    node[key] = ODD[random.integers(len(ODD))]
    before = here.held()
    try:
        here.take(msgspec.msgpack.encode(contents), replace=True)
    except BadInput:
        assert here.held() == before
    else:
        assert not any(description.sensor.device for description in here.held().values())


def test_an_imported_device_is_paired_in_seconds_and_its_template_stays(old, here):
    here.take(old.export())
    with pytest.raises(NotEnoughSignal, match="no pulse"):
        here.add(flat(OLD))
    with pytest.raises(Refused):
        here.add(device(OLD, "mallory", duration_s=60), answer="")
    assert here.held()[OLD].unpaired
    summary = here.add(device(OLD, start_s=500, duration_s=60), answer="").summary
    assert (summary.bonded, summary.imported, summary.sittings) == (True, False, 1)
    assert here.heard_s < 13 and summary.days_learnt == 2 and not here.asked
    assert not here.add(lock_only(WATCH)).summary.imported


def test_an_imported_watch_with_no_template_is_only_paired(here, tmp_path):
    here.add(device(OLD, duration_s=5, keeps_wear=True))
    (there := Machine(tmp_path / "there")).take(here.export())
    summary = there.add(device(OLD, duration_s=60, keeps_wear=True)).summary
    assert not summary.has_template and not summary.imported and there.heard_s < 13


def test_a_replacement_takes_over_an_import(old, here):
    def in_range(live):
        if live.address:
            raise NotInRange("not in range")
        return device(NEW, start_s=500)

    here.take(old.export())
    here.in_range = in_range
    with pytest.raises(NotInRange):
        here.add(Live(OLD))
    assert here.add(Live()).inherited_from == OLD
    assert set(here.held()) == {NEW, WATCH, "ecg"} and here.held()[NEW].days_learnt == 2


def test_a_replacement_starts_from_the_old_device_but_not_from_another_model(old, here):
    here.store.save("alice", [old.store.load("alice", OLD)], lambda _: set())
    summary = here.add(device(NEW, start_s=500)).summary
    assert (summary.sittings, summary.days_learnt, here.held()[NEW].desk_dbm) == (2, 2, None)
    assert here.held()[OLD] == old.held()[OLD]
    other = here.add(device(WATCH, start_s=600, profile="angel"))
    assert (other.summary.sittings, other.inherited_from) == (1, None)


def test_a_full_enrolment_is_handed_on_with_no_new_sitting(here):
    for _ in range(MAX_SITTINGS):
        here.add(device(OLD))
    assert here.add(device(NEW, duration_s=60)).summary.sittings == MAX_SITTINGS
    assert here.heard_s < 13


def test_a_recording_is_never_a_devices_basis(here):
    simulated = simulate("alice", Kind.ECG)
    named = replace(simulated.sensor, simulated=False, profile="polar-h10")
    here.add(play(named, simulated.events(0, 12)))
    assert here.add(device(OLD)).inherited_from is None


@pytest.mark.parametrize(
    "slot", [{"address": OLD}, {"address": NEW}, {"address": NEW, "profile": "angel"}]
)
def test_a_stranger_is_stored_only_if_that_is_asked_for(here, slot):
    here.add(device(OLD))
    before = here.held()
    with pytest.raises(Refused, match="stays as it was"):
        here.add(device(person="mallory", **slot), answer="")
    assert here.asked == ["stranger"] and here.held() == before
    with pytest.raises(Refused):
        here.add(device(person="mallory", **slot))
    assert here.held() == before
    assert (
        "someone else's" in here.add(device(person="mallory", **slot), allow_stranger=True).warning
    )
    assert here.held() != before


def test_neither_the_owner_nor_a_fresh_start_is_warned_of(here):
    here.add(recording("mallory"))
    assert not here.add(device(OLD)).warning  # The simulator was only tried.
    assert not here.add(device(OLD, start_s=500)).warning
    assert not here.add(device(OLD, "bob"), mode=Mode.REPLACE).warning


def test_a_recordings_gap_is_not_counted_as_signal(here):
    here.add(recording("alice"))
    simulated = simulate("alice", Kind.ECG)
    events = [*simulated.events(500, 2), *simulated.events(600, 20)]
    assert here.check(play(simulated.sensor, events)).seconds <= 22
