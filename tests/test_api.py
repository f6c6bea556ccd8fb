import asyncio
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from heartauthd import api
from heartauthd.ipc.client import finish
from tests.rigs.hearts import RATE_HZ, ecg_of

MANUAL = (Path(__file__).parents[1] / "docs/python.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


def test_the_manuals_example_runs_with_and_without_the_daemon(heartauth, monkeypatch):
    example = [sys.executable, "-c", EXAMPLES[0]]
    monkeypatch.setenv("HEARTAUTH_HOME", str(heartauth.home))
    verdicts = "alice match\nmallory no-match\n"
    assert subprocess.check_output(example, text=True) == f"{verdicts}no daemon is running\n"
    heartauth.start_daemon()
    assert subprocess.check_output(example, text=True) == f"{verdicts}can unlock: False\n"


async def test_the_manuals_example_goes_from_arrays_to_a_comparison(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[1], names := {})
    assert "spectrum minus beats" in capsys.readouterr().out
    summary = names["result"].summary
    assert [(m["method"], m["undecided"]) for m in summary["methods"]] == [
        ("beats", 0),
        ("spectrum", 0),
    ]
    assert len(Path("scores.csv").read_text().splitlines()) == 1 + 2 * summary["trials"]


async def test_arrays_and_paths_are_sources_inside_a_running_loop(tmp_path):
    samples, path = ecg_of(0, seconds=40), tmp_path / "later.csv"
    api.enrol("alice", api.open_source(samples, signal="ecg", rate_hz=RATE_HZ, duration_s=20))
    later = samples[20 * RATE_HZ :]
    table = np.column_stack([np.arange(len(later)) / RATE_HZ, later])
    np.savetxt(path, table, delimiter=",", header="time,ecg", comments="")
    from_file = api.verify("alice", path)
    from_array = api.verify("alice", api.open_source(later, signal="ecg", rate_hz=RATE_HZ))
    assert from_file.decision is api.Decision.MATCH
    assert from_array.score == pytest.approx(from_file.score, abs=0.01)
    assert api.identify(str(path)).user == "alice" and api.identify("sim:mallory").user is None
    shaken = np.random.default_rng(0).normal(1, 0.3, (len(later), 3))
    moving = api.open_source(later, signal="ecg", rate_hz=RATE_HZ, acceleration_g=shaken)
    assert "motion" in api.verify("alice", moving).reason
    with pytest.raises(api.Unavailable):
        api.status()


def test_an_interrupt_inside_a_loop_ends_the_work_too():
    ended = []

    async def endless():
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    async def cell():
        with pytest.raises(KeyboardInterrupt):
            finish(endless())

    loop = asyncio.new_event_loop()  # As a notebook's, it leaves SIGINT alone.
    loop.run_until_complete(cell())
    loop.close()
    assert ended


@pytest.mark.parametrize(
    ("samples", "options", "said"),
    [
        (np.ones(500), {"signal": None}, "needs rate_hz, and signal"),
        (np.ones(500), {"rate_hz": 5}, "sample rate of 5 Hz"),
        (np.ones((1, 500)), {}, r"shape \(1, 500\).*a row for each sample"),
        ([], {}, r"shape \(0,\)"),
        ([[1, 2], [3]], {}, "not a table of numbers"),
        (np.ones(500, complex), {}, "real numbers"),
        (np.ones(500), {"acceleration_g": np.ones(50)}, "each of the 500 samples"),
    ],
)
def test_a_bad_array_is_refused_at_once(samples, options, said):
    with pytest.raises(api.BadInput, match=said):
        api.open_source(samples, **{"signal": "ecg", "rate_hz": 250} | options)


@pytest.mark.parametrize(
    ("recordings", "said"),
    [
        ([], "is empty"),
        ([("a", "x.csv")], r"rows of \(person, session, day, source\)"),
        ([("a", 1, 1, np.ones(500))], r"open_source\(samples"),
        ([("a", 1, 1, "sim:a")], "error rates need recordings"),
        ([("a", 1, 1, "x.csv"), ("a", 2, 2, "x.csv")], "row 2 .* same signal as row 1"),
    ],
)
def test_bad_rows_are_refused(recordings, said):
    with pytest.raises(api.BadInput, match=said):
        api.evaluate(recordings, "same-day")


def test_it_loads_nothing_of_the_command_line():
    code = "import sys, heartauthd.api; print({'heartauthd.cli', 'typer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True) == "set()\n"


def test_bad_arguments_are_our_own_errors():
    with pytest.raises(api.BadInput, match="'eeg' is not one of ecg, ppg"):
        api.open_source("sim:a", signal="eeg")
    with pytest.raises(api.BadInput, match="duration_s"):
        api.open_source("sim:a", duration_s=-1)
    with pytest.raises(api.BadInput, match="coefficients must be a whole number from 1 to 20"):
        api.evaluate("manifest.csv", "same-day", coefficients=0)
    with pytest.raises(api.NotEnrolled):
        api.verify("nobody", api.open_source("sim:a"))
