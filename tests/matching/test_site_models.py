"""Which model an enrolment gets, and what a whitening does and leaves alone."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from heartauthd.common.errors import BadInput
from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import Kind, LearningDay, Level, Mode
from heartauthd.daemon.local import Local
from heartauthd.matching.background import (
    SENSOR_FORMAT,
    Background,
    Origin,
    file_name,
    load_background,
)
from heartauthd.matching.beats import BeatShapes, racing
from heartauthd.matching.beats.embedding import Wearer, fit_whitening, whiten
from heartauthd.matching.method import part
from heartauthd.matching.observer import Observer
from heartauthd.sensing.continuity import Continuity
from heartauthd.sensing.loading import reader_for
from heartauthd.signals.samples import Device
from heartauthd.sources.simulator import simulate
from tests.matching.test_racing import matcher, sitting

METHOD, SHIPPED = BeatShapes("beats", Kind.ECG), load_background("beats", Kind.ECG)
RECORDING = simulate("alice", Kind.ECG)


def readings(start_s):
    steps = Observer(METHOD, RECORDING.sensor).run(RECORDING.events(start_s, 20))
    return [step.reading for step in steps if step.reading]


def wearers(count=40, drift=0.1):
    """They share one direction. Their sizes move by `drift` from day to day."""
    rng = np.random.default_rng(0)
    return [
        Wearer(1 + rng.normal(0, 0.3, 64) + rng.normal(0, 0.1, (4, 64)), size, size + moves)
        for size, moves in zip(
            rng.normal(0, 0.3, count), rng.normal(0, drift, (count, 3)), strict=True
        )
    ]


WHITENED = Background(SHIPPED.record, fit_whitening(wearers(), SHIPPED.arrays))


def install(folder, name, profile=None, rate_hz=None):
    """With no rate, it is a model as the first three releases made them."""
    record = structs.replace(SHIPPED.record, corpora=(name,))
    if rate_hz:
        record = structs.replace(record, format=SENSOR_FORMAT, origin=Origin(profile, (rate_hz,)))
    folder.mkdir(exist_ok=True)
    path = folder / file_name("beats", Kind.ECG, profile)
    path.write_bytes(Background(record, WHITENED.arrays).to_bytes())
    return path


def chosen(folder, profile, *rates_hz):
    return load_background("beats", Kind.ECG, folder, Origin(profile, rates_hz)).record.corpora[0]


def test_each_sensor_gets_its_own_model_or_the_shipped_one(tmp_path):
    shipped = SHIPPED.record.corpora[0]
    install(tmp_path, "fingers", rate_hz=250)
    install(tmp_path, "straps", "polar-h10", 130)
    assert chosen(tmp_path, "polar-h10", 130) == chosen(tmp_path, None, 130.2) == "straps"
    assert chosen(tmp_path, None, 250) == chosen(tmp_path, "pad", 250) == "fingers"
    assert chosen(tmp_path, "polar-h10", 250) == "straps"
    for origin in (("patch", 130), (None, 128), (None, 250, 130), ("../*", 130)):
        assert chosen(tmp_path, *origin) == shipped
    install(tmp_path, "patches", "patch", 130)
    assert chosen(tmp_path, "patch", 130) == "patches"
    assert chosen(tmp_path, None, 130) == shipped  # It could be either.


def test_a_released_model_still_serves_every_sensor_that_has_none_of_its_own(tmp_path):
    install(tmp_path, "old")
    install(tmp_path, "straps", "polar-h10", 130)
    assert chosen(tmp_path, "patch", 500) == "old"
    assert chosen(tmp_path, "polar-h10", 130) == "straps"


def test_a_damaged_model_stops_no_other_device(tmp_path):
    install(tmp_path, "straps", "polar-h10", 130).write_bytes(b"PK")
    assert chosen(tmp_path, "patch", 130) == SHIPPED.record.corpora[0]
    with pytest.raises(BadInput, match="beats-ecg@polar-h10"):
        chosen(tmp_path, "polar-h10", 130)


def test_no_damage_to_a_model_escapes_as_anything_but_a_clear_error(tmp_path):
    path = tmp_path / file_name("beats", Kind.ECG)
    whole = Background(SHIPPED.record, {"slopes": np.arange(20.0)}).to_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        with suppress(BadInput):
            chosen(tmp_path, None, 130)
    with path.open("wb") as file:
        np.save(file, np.zeros(3))
    with pytest.raises(BadInput, match="cannot read"):
        chosen(tmp_path, None, 130)


@pytest.mark.parametrize(("profile", "own"), [("polar-h10", True), ("patch", False)])
def test_an_earlier_template_is_matched_followed_and_taught_by_its_devices_model(
    tmp_path, profile, own
):
    home = Home.at(tmp_path)
    store, sensor = Local(home).templates, replace(RECORDING.sensor, device=Device("A", profile))
    first, later = ([r.window for r in readings(start_s)] for start_s in (0, 300))
    description = store.store("alice", sensor, Mode.NEW, None, METHOD, first).description
    install(home.backgrounds, "straps", "polar-h10", first[0].rate_hz)
    expected = (WHITENED if own else SHIPPED).digest
    assert store.matcher(store.load(description)).background.digest == expected
    reader, _ = reader_for(store, description, Level.STANDARD, live=False)
    assert reader.enrolled.background.digest == reader._background.digest == expected
    assert store.offer(description, later, LearningDay(1, 0.0, 0.0, 1))
    assert store.enrolments.describe("alice")[0].background == expected
    assert (
        store.store("bob", sensor, Mode.NEW, None, METHOD, first).description.background == expected
    )


def test_whitening_parts_strangers_who_share_a_sensor_and_keeps_each_together():
    whitening = part("whitening", fit_whitening(wearers(60)[:40], SHIPPED.arrays))
    new = np.array([whiten(whitening, wearer.directions) for wearer in wearers(60)[40:]])
    cosines = new[:, 0] @ new[:, 1].T
    assert cosines.diagonal().min() > 0.7 > 0.1 > abs(cosines[np.triu_indices(20, 1)].mean())


def test_size_counts_for_more_only_where_it_is_shown_to_last():
    def extra(people):
        return fit_whitening(people, SHIPPED.arrays)["whitening.slopes"] - SHIPPED.arrays["slopes"]

    assert not extra(wearers(drift=0.5)).any() and not extra(wearers(10)).any()
    scorer, _ = METHOD._scorers_of(matcher(calm := sitting(0, 70)).template, SHIPPED.arrays)
    evidence = METHOD.accumulate(calm)
    louder = evidence + 0.5 * (np.arange(evidence.shape[1]) == evidence.shape[1] - 2)
    change = (scorer.measures(louder) - scorer.measures(evidence)) @ extra(wearers())
    assert (change < -1).all()


def test_racing_hearts_and_the_running_check_are_scored_as_without_it():
    template = matcher(sitting(0, 130)).template | racing.part_of([sitting(50, 130)])
    plain, white = (
        METHOD.scores(template, m.arrays, sitting(99, 130)) for m in (SHIPPED, WHITENED)
    )
    assert np.isfinite(plain[-1]) and white == pytest.approx(plain, nan_ok=True)

    line = {"whitening.intercept": np.array(-100.0)}
    before = [reading.observation for reading in readings(0)]
    wear = Continuity(METHOD, Background(SHIPPED.record, WHITENED.arrays | line), before)
    for reading in readings(20):
        compared = wear.compare(reading)
        wear.admit()
    assert compared.score > 0.5
    assert wear.reference.scores(before)[-1] < 0  # A resume is an attempt, and is the site's.
