from dataclasses import replace

import pytest

from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import Decision, Kind, LearningDay, Level, Mode
from heartauthd.daemon.local import Local
from heartauthd.matching.background import Background, file_name
from heartauthd.matching.observer import Observer, observations_of
from heartauthd.sources.simulator import SimulatedPerson, simulate

SENSOR = simulate("alice", Kind.ECG).sensor


@pytest.fixture
def store(tmp_path):
    store = Local(Home.at(tmp_path)).templates
    store.store(
        "alice", SENSOR, Mode.NEW, None, store.default_method(Kind.ECG)[0], windows(store, 0)
    )
    return store


def windows(store, start_s, stranger=0.0):
    """A mix of the owner's heart and another, beat upon beat."""
    person = SimulatedPerson("alice", Kind.ECG)
    person._waves += stranger * (SimulatedPerson("mallory", Kind.ECG)._waves - person._waves)
    events = replace(simulate("alice", Kind.ECG), read=person.read).events(start_s, 24)
    return [
        step.window
        for step in Observer(store.default_method(Kind.ECG)[0], SENSOR).run(events)
        if step.reading
    ]


def described(store):
    return store.enrolments.describe("alice")[0]


def decision(store, probe):
    matcher = store.matcher(store.load(described(store)))
    return matcher.judge(observations_of(matcher.method, probe), Level.STANDARD).decision


@pytest.fixture
def refused(store):
    """A mix that the template refuses, but not as clearly someone else's."""
    matcher = store.matcher(store.load(described(store)))
    accept, reject = matcher.background.bounds(matcher.method, Level.STANDARD)

    def off_middle(mix):
        score = matcher.scores(observations_of(matcher.method, windows(store, 100, mix)))[-1]
        return abs(score - (accept + reject) / 2)

    return min((step / 10 for step in range(1, 10)), key=off_middle)


def learns(store, day, signal):
    return store.offer(described(store), signal, LearningDay(day, offers=1))


def test_a_refused_wear_is_learned_once_another_days_vouch_bears_it_out(store, refused):
    probe = windows(store, 900, refused)
    assert not learns(store, 1, windows(store, 100, refused))
    assert not learns(store, 1, windows(store, 200, refused))
    assert decision(store, probe) is Decision.NO_MATCH
    assert learns(store, 2, windows(store, 300, refused))
    assert decision(store, probe) is decision(store, windows(store, 900)) is Decision.MATCH


def test_one_borrowed_vouch_never_enters_the_template(store, refused):
    assert not learns(store, 1, windows(store, 100, refused))
    assert described(store).candidates == 1
    assert all(learns(store, day, windows(store, 100 * day)) for day in (2, 3))
    assert decision(store, windows(store, 900, refused)) is Decision.NO_MATCH


def test_it_learns_from_the_owner_and_not_from_a_stranger(store):
    assert not learns(store, 1, windows(store, 100, stranger=1))
    assert all(learns(store, 1, windows(store, start_s)) for start_s in (100, 200))
    assert (described(store).sittings, described(store).learned) == (1, 2)
    assert described(store).days_learnt == 2


def test_small_steps_cannot_walk_a_template_away(store):
    learned = [learns(store, day, windows(store, 100 * day, day / 12)) for day in range(1, 13)]
    assert learned[0] and not any(learned[-3:])
    assert decision(store, windows(store, 5000, stranger=1)) is Decision.NO_MATCH
    assert decision(store, windows(store, 5000)) is Decision.MATCH


def test_a_new_background_rebuilds_the_template_from_the_stored_windows(store, tmp_path):
    _, shipped = store.default_method(Kind.ECG)
    lowered = Background(
        shipped.record, shipped.arrays | {"intercept": shipped.arrays["intercept"] - 1}
    )
    probe = observations_of(store.default_method(Kind.ECG)[0], windows(store, 300))
    before = store.matcher(store.load(described(store))).scores(probe)
    (tmp_path / "backgrounds").mkdir()
    (tmp_path / "backgrounds" / file_name("beats", Kind.ECG)).write_bytes(lowered.to_bytes())
    assert store.matcher(store.load(described(store))).scores(probe) == pytest.approx(
        before - 1, abs=1e-3, nan_ok=True
    )
