from types import SimpleNamespace

from heartauthd.cli import terminal
from tests.rigs.programs import eventually


def test_a_pipe_hears_of_each_stage_then_of_its_pace_and_never_waits_long(monkeypatch):
    clock, lines = SimpleNamespace(now=100), []
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(terminal, "note", lines.append)
    with terminal.job_progress() as on_progress:
        for clock.now, stage, done in [
            (100, "reading", 0),
            (101, "reading", 4),
            (102, "fitting", 0),
            (104, "fitting", 1),
            (112, "fitting", 2),
        ]:
            on_progress(stage, done, 4)
        clock.now = 130
        eventually(lambda: len(lines) == 4)
    assert lines == [
        "reading: 0 of 4",
        "fitting: 0 of 4",
        "fitting: 2 of 4, about 10 seconds left",
        "fitting: 2 of 4, 28 seconds so far",
    ]
