"""Finds the rows of a manifest in a folder: a public corpus as it was downloaded, or a pattern."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.manifest import Entry, plain
from heartauthd.recordings import Selection, e4, open_recording

_FIELDS = ("person", "session", "day")
_WILDCARDS = {"**/": "(?:[^/]+/)*", "*": "[^/]*", "?": "[^/]"}
_ECG_ID_DATE = re.compile(rb"ECG date: *(\d\d)\.(\d\d)\.(\d{4})")
_CAPNOBASE_HZ = 300.0
_GIVE_A_PATTERN = (
    "For your own recordings, say where they lie, as in --pattern '{person}/{day}/*.csv'."
)


@dataclass(frozen=True)
class Layout:
    """`files` matches the end of a recording's path, and its groups are the row's fields.

    `adjusted` applies what else is known of the corpus, and may drop the entry. A person's
    `sessions` come in that order.
    """

    title: str
    files: str
    adjusted: Callable[[Entry], Entry | None] = lambda entry: entry
    sessions: tuple[str, ...] = ()


def _mit_bih(entry: Entry) -> Entry | None:
    """Other corpora number their records alike. Records 201 and 202 are of one man."""
    if not re.match(rb"\d+ 2 360\b", _start_of(entry.path)):
        return None
    return replace(entry, person="201" if entry.session == "202" else entry.session)


def _capnobase(entry: Entry) -> Entry:
    """Each case has an ECG too. A table's rate, the same for all, is in another file."""
    rate_hz = None if entry.path.suffix == ".mat" else _CAPNOBASE_HZ
    return replace(entry, session="1", hints=Selection(rate_hz=rate_hz, signal=Kind.PPG))


def _wrist_days(entry: Entry) -> Entry | None:
    """A session that lost its link has two parts. In one, the dock still covered the sensor."""
    session = entry.session.lower() + entry.path.name.removeprefix(entry.person)
    return None if (entry.person, session) == ("f07", "stress") else replace(entry, session=session)


CORPORA = (
    Layout("ECG-ID", r"(?P<person>Person_\d+)/(?P<session>rec_\d+)\.hea"),
    Layout("MIT-BIH", r"(?P<session>[12]\d\d)\.hea", _mit_bih),
    Layout("CapnoBase", r"(?P<person>\d{4})_8min(_signal\.csv|_signal\.tab|\.mat)", _capnobase),
    Layout(
        "the E4 stress and exercise sessions",
        r"(?P<session>STRESS|AEROBIC|ANAEROBIC)/(?P<person>[Sf]\d\d)(_[ab])?",
        _wrist_days,
        sessions=("stress", "aerobic", "anaerobic"),
    ),
    Layout("Stress-Predict", r"Raw_data/(?P<person>S\d\d)"),
    Layout("the nurses' E4 sessions", r"(?P<person>[0-9A-Z]{2})_(?P<session>1\d{9})(\.zip)?"),
)


def find_corpus(folder: Path) -> tuple[str, list[Entry]]:
    """Its title and its recordings. A session that was downloaded in two forms counts once."""
    paths, found = list(_walk(folder)), {}
    for layout in CORPORA:
        files = re.compile(rf"/{layout.files}$")
        entries = [_entry(path, match) for path in paths if (match := files.search(str(path)))]
        adjusted = sorted(filter(None, map(layout.adjusted, entries)), key=_form)
        sessions = {(entry.person, entry.session): entry for entry in reversed(adjusted)}
        if sessions:
            found[layout.title] = in_order(list(sessions.values()), layout.sessions)
    if len(found) > 1:
        raise BadInput(f"{folder} holds {' and '.join(found)}", "Name the folder of one of them.")
    if not found:
        is_packed = any(path.suffix == ".zip" for path in paths)
        remedy = f"If it is a download, unpack it. {_GIVE_A_PATTERN}" if is_packed else ""
        cause = f"{folder} is not laid out as a corpus that heartauth knows"
        raise BadInput(cause, remedy or _GIVE_A_PATTERN)
    return found.popitem()


def find_by_pattern(folder: Path, pattern: str) -> list[Entry]:
    files, root, entries = _compiled(pattern), Path(os.path.realpath(folder)), []
    for path in _walk(folder):
        is_samples = path.suffix in (".dat", ".mat") and path.with_suffix(".hea").exists()
        if match := files.fullmatch(str(path.relative_to(root))):
            entries.append(_entry(path.with_suffix(".hea") if is_samples else path, match))
    if not entries:
        raise BadInput(f"nothing in {folder} matches {pattern!r}", "A pattern starts inside it.")
    return list({entry.path: entry for entry in entries}.values())


def checked(entry: Entry, flags: Selection) -> Entry:
    """With the user's flags, and with the day that the file states. Raises unless it opens."""
    if re.search("[\n\r\udc80-\udcff]", str(entry.path)) or not entry.person:
        raise BadInput(f"a manifest cannot hold the name {str(entry.path)!r}")
    hints = replace(entry.hints, **{name: flag for name, flag in vars(flags).items() if flag})
    open_recording(entry.path, hints)
    return replace(entry, hints=hints, day=entry.day or _stated_day(entry.path))


def as_csv(entries: Sequence[Entry], folder: Path) -> bytes:
    """A manifest to be saved in that folder. Optional columns that no row needs are left out."""
    rows = []
    for entry in entries:
        hints, path = entry.hints, os.path.relpath(entry.path, folder.resolve())
        row = {field: _inert(getattr(entry, field), "'") for field in _FIELDS}
        row["path"] = _inert(path, "./")
        rate = hints.rate_hz and f"{hints.rate_hz:.10g}"
        row |= {"signal": hints.signal or "", "channel": hints.channel or "", "rate": rate or ""}
        rows.append(row | {"time_column": hints.time or ""})
    columns = [name for name in rows[0] if name in _FIELDS or any(row[name] for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _inert(cell: str, guard: str) -> str:
    """So that no spreadsheet takes it for a formula, and no reader for a comment."""
    return guard + cell if cell.startswith(tuple("=+-@#` ")) else cell


def _compiled(pattern: str) -> re.Pattern[str]:
    parts, seen = [], set()
    for token in re.findall(r"\{[^{}/]*\}|\*\*/|.", pattern.removeprefix("./").rstrip("/")):
        field = token[1:-1]
        if len(token) == 1 or token in _WILDCARDS:
            parts.append(_WILDCARDS.get(token, re.escape(token)))
        elif field not in _FIELDS:
            remedy = "It may have {person}, {session}, {day}, * and **/."
            raise BadInput(f"the pattern has the unknown field {token}", remedy)
        else:
            parts.append(f"(?P={field})" if field in seen else f"(?P<{field}>[^/]+?)")
            seen.add(field)
    if "person" not in seen:
        raise BadInput("the pattern does not say where {person} is", _GIVE_A_PATTERN)
    return re.compile("".join(parts))


def _walk(folder: Path) -> Iterator[Path]:
    """All that is in it, but for hidden files. Links are followed, each to a folder only once."""
    if not folder.is_dir():
        remedy = "Unpack the download first." if folder.is_file() else ""
        raise BadInput(f"{folder} is not a folder", remedy)
    seen = set()
    for parent, folders, files in os.walk(os.path.realpath(folder), followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(parent, name) for name in folders + sorted(files) if name[0] != ".")


def _entry(path: Path, match: re.Match[str]) -> Entry:
    person, session, day = (plain(match.groupdict().get(field, "")) for field in _FIELDS)
    return Entry(person, session or plain(path.stem), day, path)


def _form(entry: Entry) -> bool:
    """A table comes before a MATLAB file of the same case, which is loaded whole."""
    return entry.path.suffix == ".mat"


def in_order(entries: list[Entry], sessions: Sequence[str] = ()) -> list[Entry]:
    def key(entry: Entry) -> tuple[object, ...]:
        rank = [not entry.session.startswith(session) for session in sessions]
        return _natural(entry.person), _natural(entry.day), rank, _natural(entry.session)

    return sorted(entries, key=key)


def _natural(name: str) -> list[object]:
    """By this, `rec_2` comes before `rec_10`."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def _stated_day(path: Path) -> str:
    if path.is_dir() or path.suffix.lower() == ".zip":
        return e4.day_of(path)
    if path.name.lower() == "bvp.csv":
        return e4.day_of(path.parent)
    date = _ECG_ID_DATE.search(_start_of(path)) if path.suffix == ".hea" else None
    return b"-".join(reversed(date.groups())).decode() if date else ""


def _start_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from error
