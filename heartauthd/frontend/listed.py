"""Sources that a program holds: an array as one, and a list of them as a manifest."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

from heartauthd.common.errors import BadInput
from heartauthd.common.results import Summary
from heartauthd.frontend.opening import SourceChoice
from heartauthd.recordings import Selection
from heartauthd.recordings.arrays import ArraySignal
from heartauthd.signals.samples import Event, Motion, Samples
from heartauthd.sources.source import Recording

if TYPE_CHECKING:
    from heartauthd.lab.evaluation.manifest import Manifest

Row = tuple[object, object, object, SourceChoice]


@dataclass(frozen=True)
class ArrayChoice(SourceChoice):
    array: ArraySignal = field(kw_only=True, repr=False, compare=False)

    def recording(self, enrolled: Sequence[Summary] = ()) -> Recording:
        return self.array.recording()


def manifest_of(name: str, rows: Iterable[Row]) -> "Manifest":
    """From rows of person, session, day and source, as a manifest's file has them."""
    from heartauthd.lab.evaluation.manifest import Entry, Manifest, plain

    people: dict[str, list[Entry]] = {}
    seen: dict[tuple[str, SourceChoice], int] = {}
    for number, (*labels, source) in enumerate(rows, 1):
        # A table that pandas read has NaN in its empty cells.
        person, session, day = ("" if x is None or x != x else str(x) for x in labels)
        where = f"row {number} of the {name}"
        if not plain(person) or "\n" in person:
            raise BadInput(f"{where} needs a person's name, of one line")
        person, session, day = map(plain, (person, session, day))
        if source.is_live or source.is_simulated:
            raise BadInput(f"{where} is {source.text}, and error rates need recordings")
        if (first := seen.setdefault((person, source), number)) != number:
            raise BadInput(f"{where} has the same signal as row {first}")
        listed, path = f"row {number}", Path(source.text).absolute()
        if not isinstance(source, ArrayChoice):
            listed, source = f"{listed}, {source.text}", replace(source, text=str(path))
        entry = Entry(person, session, day, path, listed=listed, opener=partial(_from_zero, source))
        people.setdefault(person, []).append(entry)
    if not people:
        raise BadInput(f"the list of {name} is empty")
    return Manifest(Path(name), people, Selection())


def _from_zero(source: SourceChoice) -> Recording:
    """The source's cut, with its times counted from where that starts, as protocols count them."""
    whole, origin_s = source.recording(), source.start_s or 0.0

    def read(_start_s: float) -> Iterator[Event]:
        for event in whole.events(origin_s, source.duration_s or inf):
            if isinstance(event, Samples | Motion):
                yield replace(event, start_s=event.start_s - origin_s)

    return replace(whole, read=read)
