"""Sets the date of the programs under test, and of nothing else."""

_STARTUP = """
import pathlib, time
_time, _offset = time.time, pathlib.Path(__file__).with_name("offset")
time.time = lambda: _time() + float(_offset.read_text())
"""


class Date:
    def __init__(self, folder):
        (folder / "sitecustomize.py").write_text(_STARTUP)
        self._folder, self.environment = folder, {"PYTHONPATH": str(folder)}
        self.move(0)

    def move(self, by_s):
        (draft := self._folder / "draft").write_text(str(by_s))
        draft.replace(self._folder / "offset")
