"""Which column is the clock, and what a garbled or jumping time does to it."""

from datetime import datetime, timedelta
from itertools import permutations

import numpy as np
import pytest

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, open_recording

ROWS = np.arange(1500)
WAVE = np.rint(500 + 400 * np.sin(ROWS / 7)).astype(int)
UNIX_S, MS = 1.6e9 + ROWS / 100, 5000 + 10 * ROWS
COUNTERS = {
    "samples": ROWS,
    "samples, in a byte": ROWS % 256,
    "packets": ROWS // 4,
    "packets, in a byte": ROWS // 4 % 256,
    "slow ticks": 4017 + ROWS // 10 * 16,
    "bytes": 4 * ROWS,
}


def opened(folder, *columns, top="", **flags):
    rows = (",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    (path := folder / "log.csv").write_text(top + "".join(rows))
    return open_recording(path, Selection(signal=Kind.PPG, **flags))


def runs(recording):
    return [(round(b.start_s, 1), len(b.values), round(b.rate_hz)) for b in recording.events()]


@pytest.mark.parametrize("counter", COUNTERS)
def test_unix_time_beats_a_counter_in_any_order(tmp_path, counter):
    for columns in permutations([COUNTERS[counter], WAVE, UNIX_S]):
        assert runs(opened(tmp_path, *columns)) == [(0, 1500, 100)]


@pytest.mark.parametrize("top", ["packet,raw,x\n", "x,raw,millis\n", "x,raw,uptime [ms]\n"])
def test_a_heading_settles_which_is_the_clock(tmp_path, top):
    assert runs(opened(tmp_path, 4 * ROWS, WAVE, MS, top=top)) == [(0, 1500, 100)]


@pytest.mark.parametrize(
    ("columns", "top", "message"),
    [
        ([4 * ROWS, WAVE, MS], "", "column 1 gives 250 Hz, and column 3 gives 100 Hz"),
        ([128 * ROWS, WAVE, UNIX_S], "timestamp,ppg,unix\n", "unclear"),
        ([4 * ROWS, WAVE], "# fs: 100\n", "gives 250 Hz, and the file states 100 Hz"),
        ([ROWS // 4, WAVE], "", "may be a counter"),
        ([120 * ROWS, WAVE], "", "may be a counter"),
        ([4 * ROWS, WAVE], "bytes_count,ppg\n", "may be a counter"),
        ([np.cumsum(WAVE * ROWS % 19), WAVE], "distance,ppg\n", "may be a counter"),
    ],
)
def test_a_doubtful_clock_is_a_question_that_the_rate_answers(tmp_path, columns, top, message):
    with pytest.raises(BadInput, match=f"{message}.*--time"):
        opened(tmp_path, *columns, top=top)
    assert runs(opened(tmp_path, *columns, top=top, time="none", rate_hz=100)) == [(0, 1500, 100)]


def test_either_flag_chooses_between_two_clocks(tmp_path):
    columns, top = (4 * ROWS, WAVE, MS), "a,ppg,b\n"
    for flags, rate_hz in [({"time": "1"}, 250), ({"time": "B"}, 100), ({"rate_hz": 100}, 100)]:
        assert runs(opened(tmp_path, *columns, top=top, **flags)) == [(0, 1500, rate_hz)]
    with pytest.raises(BadInput, match=r"no column 'c' for --time. It has: 1 \(a\)"):
        opened(tmp_path, *columns, top=top, time="c")
    with pytest.raises(BadInput, match="holds times"):
        opened(tmp_path, *columns, top=top, time="ppg")


def test_a_counter_does_not_stand_in_for_a_clock_that_is_too_slow(tmp_path):
    with pytest.raises(BadInput, match="sample rate of 10 Hz"):
        opened(tmp_path, 4 * ROWS, WAVE, 1.6e9 + ROWS / 10)


def test_unix_time_that_jitters_back_and_forth_still_beats_a_counter(tmp_path):
    times_s = UNIX_S + np.random.default_rng(0).normal(0, 0.005, len(ROWS))
    assert runs(opened(tmp_path, 4 * ROWS, WAVE, times_s)) == [(0, 1500, 100)]


def test_a_rate_that_overrules_unnamed_times_says_so(tmp_path):
    assert "times were not used" in opened(tmp_path, UNIX_S, WAVE, rate_hz=200).describe()


def test_a_counter_does_not_stand_in_for_a_garbled_clock(tmp_path):
    with pytest.raises(BadInput, match=r"line 10: 'ovf' is not a number.*--time"):
        opened(tmp_path, 4 * ROWS, WAVE, np.where(ROWS % 10 == 9, "ovf", UNIX_S.astype(str)))


def test_a_counter_that_wraps_shows_lost_samples(tmp_path):
    kept = np.r_[:700, 710:1500]
    recording = opened(tmp_path, kept % 256, WAVE[kept], rate_hz=100)
    assert runs(recording) == [(0, 700, 100), (7.1, 790, 100)]


def test_a_garbled_count_costs_only_its_row(tmp_path):
    counts = np.where(ROWS == 700, "?", (ROWS % 256).astype(str))
    assert runs(opened(tmp_path, counts, WAVE, rate_hz=100)) == [(0, 700, 100), (7, 799, 100)]


def test_dates_that_lost_their_seconds_are_not_read_as_seconds(tmp_path):
    stamps = [f"1/2/2020 12:{n // 1500:02}" for n in range(7500)]
    assert "25 Hz" in opened(tmp_path, stamps, np.resize(WAVE, 7500)).describe()


def dated(times_s):
    moments = (datetime(2020, 1, 2) + timedelta(seconds=at) for at in times_s)
    return [moment.strftime("%d/%m/%Y %H:%M:%S.%f") for moment in moments]


FORMS = {
    "seconds": lambda times_s: times_s,
    "bursts": lambda times_s: np.rint(times_s * 100).astype(int) // 10 * 100,
    "dates": dated,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wrong", [[0], [700], [700, 701], [1499]])
def test_a_garbled_time_costs_only_its_row(tmp_path, form, wrong):
    times_s = ROWS / 100
    times_s[wrong] += 4e9
    recording = opened(tmp_path, FORMS[form](times_s), WAVE)
    blocks = list(recording.events())
    assert np.concatenate([b.values[:, 0] for b in blocks]).tolist() == [*np.delete(WAVE, wrong)]
    assert blocks[-1].end_s < 15.2 and "garbled" in recording.describe()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("jump_s", "gap_s"), [(89_999, 89_999), (3 * 86400, 1), (1.6e9, 1)])
def test_a_jump_forward_is_a_gap(tmp_path, form, jump_s, gap_s):
    recording = opened(tmp_path, FORMS[form](ROWS / 100 + jump_s * (ROWS >= 700)), WAVE)
    assert runs(recording) == [(0, 700, 100), (pytest.approx(7 + gap_s, abs=0.2), 800, 100)]
    assert ("1 jump" in recording.describe()) == (gap_s == 1)


@pytest.mark.parametrize("form", ["%H:%M:%S.%f", "%I:%M:%S.%f %p", "%M:%S.%f"])
@pytest.mark.parametrize(("gap_s", "expected"), [(0, [(0, 1500)]), (900, [(0, 700), (907, 800)])])
def test_times_without_a_date_pass_midnight_and_the_hour(tmp_path, form, gap_s, expected):
    began = datetime(2020, 1, 1, 23, 59, 50)
    times_s = ROWS / 100 + gap_s * (ROWS >= 700)
    stamps = [(began + timedelta(seconds=at)).strftime(form) for at in times_s]
    recording = opened(tmp_path, stamps, WAVE)
    assert runs(recording) == [(*run, 100) for run in expected]
    assert "restart" not in recording.describe()


@pytest.mark.parametrize("tags", [("PI", "PR", "AX"), ("ppg",) * 5 + ("temp",), (1, 2, 3)])
def test_rows_of_mixed_streams_are_not_read_as_one(tmp_path, tags):
    words = np.resize(tags, len(ROWS))
    values = WAVE + 9000 * np.unique(words, return_inverse=True)[1]
    with pytest.raises(BadInput, match=r"mixes several streams, which column 2.*DataParser"):
        opened(tmp_path, MS, words, values)
    assert runs(opened(tmp_path, MS, words, WAVE)) == [(0, 1500, 100)]
