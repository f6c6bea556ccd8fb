import re
import subprocess
import sys
from pathlib import Path

import pytest

from heartauthd import api


def test_the_manuals_example_runs_with_and_without_the_daemon(heartauth, monkeypatch):
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text()
    example = [sys.executable, "-c", re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]]
    monkeypatch.setenv("HEARTAUTH_HOME", str(heartauth.home))
    verdicts = "alice match\nmallory no-match\n"
    assert subprocess.check_output(example, text=True) == f"{verdicts}no daemon is running\n"
    heartauth.start_daemon()
    assert subprocess.check_output(example, text=True) == f"{verdicts}can unlock: False\n"


def test_bad_arguments_are_our_own_errors():
    with pytest.raises(api.BadInput, match="'eeg' is not one of ecg, ppg"):
        api.open_source("sim:a", signal="eeg")
    with pytest.raises(api.BadInput, match="duration_s"):
        api.open_source("sim:a", duration_s=-1)
    with pytest.raises(api.NotEnrolled):
        api.verify("nobody", api.open_source("sim:a"))
