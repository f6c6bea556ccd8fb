"""A manifest: a CSV of `person,session,day,path` that lists a corpus."""

import io
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import charset_normalizer

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, cells, open_recording
from heartauthd.recordings.text import Line, Text, separator_of, split
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_COLUMNS = ("person", "session", "day", "path")
_ENCODINGS = ["utf_8", "cp1252"]
_MAX_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Entry:
    """`listed` is the path as the manifest has it. With an `opener`, `path` only identifies it."""

    person: str
    session: str
    day: str
    path: Path
    hints: Selection = field(default_factory=Selection)
    listed: str = ""
    opener: Callable[[], Recording] | None = None

    def name_from(self, start_s: float) -> str:
        """Of the probe that starts there. No other in the manifest has the same."""
        return (self.listed or str(self.path)) + (f" from {start_s:g} s" if start_s else "")


@dataclass(frozen=True)
class Manifest:
    """Each person's recordings, in file order; the first is the one to enrol from."""

    path: Path
    people: dict[str, list[Entry]]
    selection: Selection
    ignore_motion: bool = False

    @property
    def name(self) -> str:
        name = self.path.parent.name if self.path.stem == "manifest" else self.path.stem
        return f"{name}@{self.selection.channel}" if self.selection.channel else name

    def key(self, person: str) -> str:
        """The same for one person in every lead, so that folds keep them together."""
        return f"{self.path}\n{person}"

    def only(self, people: Iterable[str]) -> "Manifest":
        """A job on one person is sent this, since thousands of rows take long to send."""
        return replace(self, people={person: self.people[person] for person in people})

    def open(self, entry: Entry) -> Recording:
        """The command line's choices come before a row's."""
        chosen = {key: value for key, value in vars(self.selection).items() if value is not None}
        selection = replace(entry.hints, **chosen)
        recording = entry.opener() if entry.opener else open_recording(entry.path, selection)
        has_motion = recording.sensor.has_motion and not self.ignore_motion
        return replace(recording, sensor=replace(recording.sensor, has_motion=has_motion))

    def files(self) -> set[Path]:
        """A WFDB record is one file, by whichever of its names it is listed."""
        paths = (entry.path.resolve() for entries in self.people.values() for entry in entries)
        return {p.with_suffix("") if p.suffix in (".hea", ".dat") else p for p in paths}

    def first(self) -> Recording:
        return self.open(next(iter(self.people.values()))[0])

    def kind(self) -> Kind:
        return self.first().sensor.kind


def person_of(key: str) -> str:
    return key.rpartition("\n")[2]


def parse_manifest_argument(
    argument: str,
    rate_hz: float | None = None,
    ignore_motion: bool = False,
    signal: Kind | None = None,
    time: str | None = None,
) -> Manifest:
    """`PATH`, or `PATH@CHANNEL` to choose a lead."""
    path, at, channel = argument.rpartition("@")
    if not at or Path(argument).exists():
        path, channel = argument, ""
    selection = Selection(channel or None, rate_hz, signal=signal, time=time)
    return replace(read_manifest(Path(path), selection), ignore_motion=ignore_motion)


def read_manifest(path: Path, selection: Selection | None = None) -> Manifest:
    if path.is_dir():
        path = path / "manifest.csv"
    if not path.is_file():
        raise BadInput(f"the manifest {path} does not exist")
    try:
        limits.check_bytes(path, path.stat().st_size, _MAX_BYTES)
        # Unlike a recording, it has names, which Excel saves in Windows' own encoding.
        decoded = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS).best()
        data = decoded.output() if decoded else path.read_bytes()
        lines = list(Text(str(path), lambda: io.BytesIO(data)).lines())
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
    people: dict[str, list[Entry]] = {}
    seen: dict[Path, int] = {}
    spellings: dict[str, str] = {}
    for number, row in _rows(path, lines):
        person, session, day = (plain(row[key]) for key in ("person", "session", "day"))
        if not person or not row["path"]:
            raise BadInput(f"{path}, line {number}: a row needs a person and a path")
        if (other := spellings.setdefault(person.casefold(), person)) != person:
            raise BadInput(
                f"{path}, line {number}: {person!r} and {other!r} differ only in letter case",
                "Spell one person alike in every row, and give two people clearly different names.",
            )
        if (file := _find(path.parent, row["path"])) is None:
            raise BadInput(f"{path}, line {number}: {row['path']!r} does not exist")
        if (first := seen.setdefault(file.resolve(), number)) != number:
            raise BadInput(f"{path}, line {number}: line {first} lists {row['path']!r} already")
        hints = _hints(path, number, row)
        entry = Entry(person, session, day, file, hints, row["path"])
        people.setdefault(entry.person, []).append(entry)
    if not people:
        raise BadInput(f"{path} lists no recordings")
    return Manifest(path.resolve(), people, selection or Selection())


def plain(name: str) -> str:
    """Names that look alike are alike, whatever their spaces, accents and invisible characters."""
    spaced = " ".join(unicodedata.normalize("NFKC", name).replace("\ufffd", "").split())
    return " ".join("".join(c for c in spaced if unicodedata.category(c)[0] != "C").split())


def _find(folder: Path, listed: str) -> Path | None:
    """A path may have been typed on Windows or macOS, or copied from a web page."""
    tidy = plain(listed).replace("\\", "/")
    for spelling in (listed, listed.replace("\\", "/"), tidy, unicodedata.normalize("NFD", tidy)):
        file = folder / spelling
        if os.path.exists(file) or os.path.exists(f"{file}.hea"):  # noqa: PTH110 (it never raises)
            return file
    return None


def _hints(path: Path, number: int, row: dict[str, str]) -> Selection:
    signal, rate = row.get("signal", "").lower(), row.get("rate", "")
    if signal not in ("", *Kind):
        raise BadInput(f"{path}, line {number}: the signal must be ecg or ppg, not {signal!r}")
    rate_hz = None
    if rate:
        mark = cells.decimal_mark([rate])
        if not cells.is_number(rate) or ("," in rate and not mark):
            raise BadInput(f"{path}, line {number}: write the rate as a plain number, not {rate!r}")
        rate_hz = float(cells.numbers([rate], mark or ".")[0])
        limits.check_rate(f"{path}, line {number},", rate_hz)
    channel, time = row.get("channel") or None, row.get("time_column") or None
    return Selection(channel, rate_hz, signal=Kind(signal) if signal else None, time=time)


def _rows(path: Path, lines: list[Line]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each one's number, and its cells by their headings."""
    for index, (_, header) in enumerate(lines):
        separator = separator_of([header])
        names = [plain(cell).lower().replace(" ", "_") for cell in split([header], separator)[0]]
        if {"person", "path"} <= set(names):
            below = lines[index + 1 :]
            break
    else:
        raise BadInput(f"{path} is not a manifest", f"Its header must be {','.join(_COLUMNS)}.")
    for number, line in below:
        if line == header or line.startswith(("# ", "```")):
            continue
        row = [cell.strip() for cell in split([line], separator)[0]]
        if any(row[len(names) :]):
            raise BadInput(f"{path}, line {number}: more values than headings")
        yield number, dict.fromkeys(_COLUMNS, "") | dict(zip(names, row, strict=False))
